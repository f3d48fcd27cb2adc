"""What follows when no step of the finish is worth taking: another weight, other units or scales, or a verdict."""

import math

import torch
from scipy.special import chdtri
from torch import Tensor

from torchlmk.derivatives.operator import View
from torchlmk.derivatives.stack import Stack
from torchlmk.driver.finish import verdicts
from torchlmk.driver.finish.accuracy import Accuracy
from torchlmk.driver.finish.site import Site
from torchlmk.driver.finish.state import MOST_REVERSALS, Aim, Level, State
from torchlmk.rules.determined import is_determined
from torchlmk.rules.noise import LEAST_ROWS, TOO_LOW, tau_for
from torchlmk.rules.stopping import ROUNDING_LEVEL, Verdict, is_nearly_exact, stationary_within
from torchlmk.rules.units import is_neglecting, units_from_columns
from torchlmk.rules.weight import weigh
from torchlmk.space.vectors import norm, without

#: A least-squares solution is claimed within this share of a standard error.
_PROMISED = 0.1
#: Trials cannot confirm a decrease of fewer than this many times the resolution.
_RESOLUTIONS = 100
#: The weight is chosen again if the misfit misses the expected one by this many times the tolerance.
_SURPRISE = 10
#: The chance that the right level is ruled out.
_FALSE_ALARM = 0.002


class Conclusion:
    """At the `point` of `stack`, where a step in the entries not `held` predicts a decrease of `shortfall`."""

    def __init__(
        self, site: Site, stack: Stack, point: Tensor, centre: Tensor, held: Tensor | None, shortfall: float
    ) -> None:
        self._site, self._stack, self._space, self._accuracy = site, stack, stack.space, Accuracy(stack, point, centre)
        self._point, self._centre, self._held, self._shortfall = point, centre, held, shortfall

    def of(self, state: State) -> tuple[State, Verdict]:
        """The verdict is `Verdict()` if the run goes on, from the state returned."""
        if state.weight:
            return self._regularized(state)
        return self._weighted(state) if state.aim in (Aim.GIVEN, Aim.FOUND) else self._plain(state)

    def _regularized(self, state: State) -> tuple[State, Verdict]:
        stack, surprise = self._stack, _SURPRISE * self._accuracy.tolerance(state)
        if state.expected is not None and abs(stack.misfit - state.expected) > surprise:
            return state._replace(needs_weight=True), Verdict()
        if (rescaled := self._with_own_levels(state)) is not None:
            return rescaled._replace(weight=0.0, needs_weight=True), Verdict()
        if state.aim is not Aim.RESORT and not self._space.has_priors and self._is_determined(state):
            return state.in_column_units(stack)._replace(weight=0.0, covector=None), Verdict()
        is_minimum = self._shortfall <= state.level.variance * max(state.dof, 1.0)
        state = verdicts.with_outliers_set_aside(state, stack)
        return state, verdicts.estimate(state, stack, is_minimum)

    def _weighted(self, state: State) -> tuple[State, Verdict]:
        """Least squares with a noise level."""
        stack, variance = self._stack, state.level.variance
        if (rescaled := self._with_own_levels(state)) is not None:
            return rescaled, Verdict()
        free = int(without(stack.columns, self._held).count_nonzero())
        spare = sum(stack.entries) - free
        is_too_low = state.aim is Aim.GIVEN and stack.misfit > TOO_LOW**2 * chdtri(max(spare, 1), _FALSE_ALARM)
        level = Level(variance, stack.misfit / spare if spare > 0 else None, is_too_low)
        state = verdicts.with_outliers_set_aside(state._replace(level=level, dof=free), stack)
        promised = _PROMISED**2 * max(state.level.found or 0.0, variance)
        is_minimum = self._shortfall <= max(promised, _RESOLUTIONS * self._accuracy.resolution)
        return state, verdicts.estimate(state, stack, is_minimum)

    def _plain(self, state: State) -> tuple[State, Verdict]:
        """Least squares to working precision."""
        stack, point, rounding = self._stack, self._point, self._accuracy.rounding
        size = math.sqrt(stack.misfit)
        if not size or is_nearly_exact(stack.eps, rounding / size):
            return state, ROUNDING_LEVEL

        def gain(target: Tensor) -> float:
            return size - math.sqrt(self._site.misfit_at(target))

        gradient, least = without(stack.gradient, self._held) / size, stationary_within(stack.eps, rounding / size)
        is_stationary = not is_neglecting(self._space, point, gradient, stack.columns, size, least, gain)
        self._site.return_to(point, stack)
        if not is_stationary and not state.has_column_units and self._space.euclidean:
            return state.in_column_units(stack), Verdict()
        # A derivative that is wrong predicts nothing either, but leaves a gradient that matters.
        is_small = norm(gradient * point) <= least * (size + rounding / stack.eps)
        is_small &= self._shortfall == 0 or bool(point.any())
        return state, verdicts.least_squares(state, stack, is_stationary and is_small)

    def _is_determined(self, state: State) -> bool:
        stack, point, held, variance = self._stack, self._point, self._held, state.level.variance
        # A metric that couples the unknowns has a say in those that the data do not see.
        if not self._space.diagonal and not stack.columns.all():
            return False

        def dof_from_zero() -> float:
            if not self._centre.any():
                return state.dof
            operator = View(stack, self._space.in_units(units_from_columns(stack.columns, 1.0), alone=True))
            return weigh(operator, held, stack.residual - stack.push(without(point, held)), stack.probe, variance).dof

        sizes = torch.maximum(point.abs(), (point - self._centre).abs())
        return is_determined(stack, held, sizes, variance, state.dof, state.krylov_steps, dof_from_zero)

    def _with_own_levels(self, state: State) -> State | None:
        """Where the level is to be found, give equations with clearly more or less noise than the rest their own."""
        stack, count = self._stack, len(self._stack.norms)
        if state.aim is not Aim.FOUND or state.reversals >= MOST_REVERSALS or min(stack.entries) < LEAST_ROWS:
            return None
        pairs = zip(stack.norms, state.scales, stack.entries, strict=True)
        levels = [size / scale / math.sqrt(entries) for size, scale, entries in pairs]
        if not min(levels) > 0 or max(levels) <= (TOO_LOW * tau_for(min(stack.entries), count)) ** 2 * min(levels):
            return None
        mean = math.sqrt(stack.misfit / sum(stack.entries))
        scales = [scale * level / mean for scale, level in zip(state.scales, levels, strict=True)]
        self._site.rescale(scales)
        return state._replace(scales=scales, reversals=state.reversals + 1, alpha=0.0)
