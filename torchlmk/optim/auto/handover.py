"""When the sweeps give way to joint steps, and where those start."""

import math
from typing import Any, NamedTuple

from torchlmk.optim.auto.cycle import Cycle
from torchlmk.optim.joint.dense import can_afford_matrix
from torchlmk.rules import stopping
from torchlmk.rules.course import Course
from torchlmk.rules.noise import PAPER_TAU
from torchlmk.rules.record import Finding, Kind, squared
from torchlmk.rules.stopping import Verdict
from torchlmk.rules.summary import Summary
from torchlmk.rules.units import has_numbers_beside_fields
from torchlmk.space.parameters import ParameterSpace

#: Sweeps that have taken so many cycles are slower than joint steps with a matrix. With neither a matrix nor a level to
#: aim at, they take the second number, which is enough to find the units and a basin.
_SLOW_CYCLES, _AIMLESS_CYCLES = 20, 6


def is_level_open(options: dict[str, Any], space: ParameterSpace) -> bool:
    """Whether the finish is to find the noise level, so that the sweeps have none to aim at."""
    delta, stds = options["delta"], options["noise_std"]
    return bool(options["finish"] and (delta == "auto" or (not (delta or stds) and space.has_priors)))


class Handover(NamedTuple):
    """The sweeps at the end of a `cycle`."""

    cycle: Cycle
    course: Course
    entries: dict[int, int]  # of each equation that has been visited
    has_steady_equations: bool
    is_first_attempt: bool

    @property
    def may_join(self) -> bool:
        """Whether joint steps can follow. Unasked, they would slow down a large network that still learns."""
        cycle = self.cycle
        can_move = any(step.finding != Finding.FLAT for step in cycle.steps if not step.loped)
        if cycle.finishes:
            # Where every derivative vanishes, there is still x0 or an earlier attempt to go back to.
            return can_move or self._may_restart or not self.is_first_attempt
        is_known = self.has_steady_equations and len(self.entries) == len(cycle.steps) and not cycle.is_loss
        return can_move and is_known and not (cycle.space.level_sets or (cycle.is_network and not self._is_small))

    @property
    def is_fitted(self) -> bool:
        """Whether the equations are at their level together, which is all that a finish needs."""
        cycle = self.cycle
        return cycle.finishes and not cycle.space.level_sets and self._is_within(cycle.misfit, 1.0)

    @property
    def is_idle(self) -> bool:
        cycle, course, count = self.cycle, self.course, len(self.cycle.steps)
        may_join = self.may_join and not (cycle.is_network or cycle.space.level_sets)
        if self._may_restart and not self._has_aim:
            return True
        if count == 1 and not (cycle.has_level or may_join):
            # A network that falls steadily towards its least-squares solution may take its time.
            return False
        if count == 1 and cycle.steps[0].kind is Kind.CHECKED and not cycle.steps[0].inner_steps:
            # Its steps have the whole matrix already.
            return course.is_idle(count)
        if may_join and is_level_open(cycle.options, cycle.space):
            return course.cycles >= _AIMLESS_CYCLES
        # Each cycle takes two passes at least, and the matrix one for each unknown or row.
        price = sum(min(rows, cycle.space.size) for rows in self.entries.values()) / count
        is_slow = course.cycles >= max(_SLOW_CYCLES, 0 if cycle.finishes else price / 4)
        return course.is_idle(count) or (is_slow and may_join and self._is_small)

    @property
    def restarts(self) -> bool:
        """Whether the finish starts at x0: idle sweeps that never came near their level may have left its basin."""
        least = math.inf if self.course.closest is None else self.course.closest.misfit
        return self._may_restart and not (self._has_aim and self._is_within(least, PAPER_TAU))

    def has_more_to_find(self, verdict: Verdict) -> bool:
        """Whether sweeps that have converged leave anything to a finish."""
        cycle = self.cycle
        if not cycle.finishes or cycle.space.has_priors:
            return cycle.finishes
        if verdict == stopping.LEAST_SQUARES:
            return self._is_small
        if is_level_open(cycle.options, cycle.space):
            return True
        # Not if no step was needed, and even a perfect fit would lie within a tenth of a standard error.
        is_noisy = any(step.threshold > 0 for step in cycle.steps)
        return is_noisy and (self.course.cycles > 0 or math.sqrt(self.summary.misfit_of(cycle.norms)) > 0.1)

    @property
    def summary(self) -> Summary:
        """What the joint steps are after."""
        cycle = self.cycle
        entries = [self.entries[index] for index in range(len(cycle.steps))]
        return Summary.first(cycle.options, cycle.space, entries, cycle.norms)

    @property
    def _is_small(self) -> bool:
        return can_afford_matrix(self.cycle.space, list(self.entries.values()))

    @property
    def _may_restart(self) -> bool:
        """Whether a finish with the whole matrix can do without what the sweeps have found."""
        cycle = self.cycle
        is_exempt = cycle.space.level_sets or (cycle.is_network and not has_numbers_beside_fields(cycle.space))
        return cycle.finishes and self.is_first_attempt and self._is_small and not is_exempt

    @property
    def _has_aim(self) -> bool:
        """Without a level, sweeps fit each equation's noise, unless they are checked steps on a single one. Beside a
        field, they use single numbers, such as the place of a peak, to fit what belongs to the field."""
        cycle = self.cycle
        is_descent = len(cycle.steps) == 1 and cycle.steps[0].kind is not Kind.PROJECTION
        is_misled = is_level_open(cycle.options, cycle.space) or has_numbers_beside_fields(cycle.space)
        return (cycle.has_level or is_descent) and not is_misled

    def _is_within(self, misfit: float, factor: float) -> bool:
        """Whether a cycle's `misfit` is at most this `factor` above the level."""
        steps = self.cycle.steps
        return all(step.threshold > 0 for step in steps) and squared(misfit / factor) < len(steps)
