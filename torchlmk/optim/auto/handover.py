"""When the sweeps give way to full-batch steps, and where those start."""

import math
from typing import NamedTuple

from torchlmk.curvature.model import matrix_price
from torchlmk.objective.discrepancy import PAPER_TAU
from torchlmk.objective.noise import constraints_of
from torchlmk.objective.scaling import is_partly_flat
from torchlmk.optim.auto.cycle import Cycle, is_level_open
from torchlmk.optim.full_batch.levenberg_marquardt import can_afford_jacobian
from torchlmk.rules import stopping
from torchlmk.rules.record import Finding, Kind
from torchlmk.rules.stagnation import Trend
from torchlmk.rules.stopping import Verdict
from torchlmk.space.vectors import squared

#: The cycles of sweeps after which Levenberg-Marquardt steps with the whole Jacobian are quicker. Empirical.
_SLOW_CYCLES = 20
#: The cycles of sweeps that have no level to aim at. They suffice to find a scaling and a basin. Empirical.
_CYCLES_WITHOUT_LEVEL = 6
#: The ‖r/σ‖ below which even a perfect fit would move x by less than a tenth of its standard error.
_NEGLIGIBLE_RESIDUAL = 0.1


class Handover(NamedTuple):
    """The sweeps at the end of a `cycle`."""

    cycle: Cycle
    trend: Trend
    are_repeatable: bool  # whether the equations may be taken to stay the same
    is_restart: bool

    @property
    def is_possible(self) -> bool:
        """Whether full-batch steps can follow. Unasked, they would slow down a large network that still learns."""
        cycle, problem = self.cycle, self.cycle.problem
        can_move = any(step.finding != Finding.FLAT for step in cycle.steps if not step.loped)
        if problem.has_finish:
            # Where every derivative vanishes, there is still x0 or an earlier solution to go back to.
            return can_move or self._may_discard_sweeps or self.is_restart
        is_known = self.are_repeatable and len(problem.entries) == len(cycle.steps) and not cycle.is_loss
        return (
            can_move
            and is_known
            and not problem.regularizer.has_level_sets
            and (self._is_small or not problem.is_network)
        )

    @property
    def is_near_enough(self) -> bool:
        """Whether the equations meet the discrepancy principle together, which is all that a finish needs."""
        problem = self.cycle.problem
        return (
            problem.has_finish and not problem.regularizer.has_level_sets and self._is_within(self.cycle.residual, 1.0)
        )

    @property
    def has_stagnated(self) -> bool:
        """Or whether full-batch steps would now be quicker."""
        cycle, problem, trend, count = self.cycle, self.cycle.problem, self.trend, len(self.cycle.steps)
        is_possible = self.is_possible and not problem.regularizer.has_level_sets and not problem.is_network
        if self._may_discard_sweeps and not self._has_aim:
            return True
        if count == 1 and not (cycle.has_level or is_possible):
            # A network that falls steadily towards its least-squares solution may take its time.
            return False
        if count == 1 and cycle.steps[0].kind is Kind.CHECKED and not cycle.steps[0].inner_steps:
            # Its steps have the whole Jacobian already.
            return trend.has_stagnated(count)
        if is_possible and self._is_level_open:
            return trend.cycles >= _CYCLES_WITHOUT_LEVEL
        if is_possible and problem.has_finish and not cycle.has_level and self._has_paid_for_matrix:
            return True
        # The Jacobian takes a pass for each unknown or row. Without a finish, sweeps of two passes get half as many.
        price = sum(min(rows, problem.space.size) for rows in problem.entries.values()) / count
        is_slow = trend.cycles >= max(_SLOW_CYCLES, 0 if problem.has_finish else price / 4)
        return trend.has_stagnated(count) or (is_slow and is_possible and self._is_small)

    @property
    def starts_at_centre(self) -> bool:
        """Whether the finish starts at x0: sweeps that never came near their level may have left its basin."""
        least = math.inf if self.trend.closest is None else self.trend.closest.residual
        return self._may_discard_sweeps and not (self._has_aim and self._is_within(least, PAPER_TAU))

    def leaves_more_to_find(self, verdict: Verdict) -> bool:
        """Whether sweeps that have come near enough, or converged, leave anything to a finish."""
        cycle, problem = self.cycle, self.cycle.problem
        # A restart's answer must be checked, and compared with the earlier one.
        if not problem.has_finish or self.is_restart or not problem.regularizer.is_default:
            return problem.has_finish
        if problem.regularizer.facts or constraints_of(problem.options):
            return True
        if verdict == stopping.LEAST_SQUARES:
            return self._is_small
        if self._is_level_open:
            return True
        if not any(step.threshold > 0 for step in cycle.steps):
            return False
        misfit = problem.objective(cycle.norms).noise.misfit_of(cycle.norms)
        return self.trend.cycles > 0 or math.sqrt(misfit) > _NEGLIGIBLE_RESIDUAL

    @property
    def _has_paid_for_matrix(self) -> bool:
        """Whether sweeps towards a large least-squares solution have taken about as many passes as A*A would."""
        problem, steps = self.cycle.problem, self.cycle.steps
        passes = self.trend.cycles * sum(step.forward_passes + step.derivative_passes for step in steps) / len(steps)
        is_tall = sum(entries := list(problem.entries.values())) >= problem.space.size
        return is_tall and not self._is_small and passes >= matrix_price(problem.space, entries)

    @property
    def _is_level_open(self) -> bool:
        return is_level_open(self.cycle.problem.options, self.cycle.problem.regularizer)

    @property
    def _is_small(self) -> bool:
        return can_afford_jacobian(self.cycle.problem.regularizer, list(self.cycle.problem.entries.values()))

    @property
    def _may_discard_sweeps(self) -> bool:
        """Whether a finish with the whole Jacobian can do without what the sweeps have found."""
        problem = self.cycle.problem
        needs_them = problem.regularizer.has_level_sets or (problem.is_network and not is_partly_flat(problem.space))
        return problem.has_finish and self._is_small and not (self.is_restart or needs_them)

    @property
    def _has_aim(self) -> bool:
        """Without a level, sweeps fit each equation's noise, unless they are trust-region steps on a single one.

        Beside a regularized block, they use flat unknowns, such as the place of a peak, to fit what belongs to that.
        """
        cycle = self.cycle
        is_descent = len(cycle.steps) == 1 and cycle.steps[0].kind is not Kind.PROJECTION
        return (cycle.has_level or is_descent) and not (self._is_level_open or is_partly_flat(cycle.problem.space))

    def _is_within(self, residual: float, factor: float) -> bool:
        """Whether a cycle's `residual` is at most this `factor` above the thresholds."""
        steps = self.cycle.steps
        return all(step.threshold > 0 for step in steps) and squared(residual / factor) < len(steps)
