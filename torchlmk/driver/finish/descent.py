"""One safeguarded Gauss-Newton step on the objective of the finish."""

import math
from collections.abc import Callable

from torch import Tensor

from torchlmk.derivatives.stack import Stack
from torchlmk.driver.finish.objective import Objective, Place
from torchlmk.inner.ritz import Quadratic
from torchlmk.rules.damping import ACCEPTED, MAX_TRIALS, next_alpha, stretch_for
from torchlmk.space.vectors import dot

#: A Krylov space is large enough once the rest of the whole space could add only this share to the decrease,
_FORCING = 0.1
#: or once a further step, times their number, adds only this share (Nash and Sofer's rule).
_DIMINISHING = 0.15


class Descent:
    """`tolerance` is the decrease that is not worth a step. `evaluate` gives ‖r‖² at a point, or infinity."""

    def __init__(
        self, objective: Objective, stack: Stack, place: Place, tolerance: float, evaluate: Callable[[Tensor], float]
    ) -> None:
        self._objective, self._place, self._tolerance, self._evaluate = objective, place, tolerance, evaluate
        self._eps, self._is_cheap = stack.eps, stack.is_explicit
        self._value = objective.value(place, stack.misfit)
        operator, self.held, self._gradient = objective.linearize(stack, place)
        self.model = Quadratic(operator, self.held, self._gradient)

    def plan(self, alpha: float) -> float | None:
        """Solve for a step with the damping `alpha`, or less if that gains too little; None if no step gains enough."""
        self._deepen(alpha)
        if self.decrease(alpha) > self._tolerance:
            return alpha
        self._deepen(0.0)
        possible = self.decrease(0.0)
        if possible <= self._tolerance:
            return None
        while self.decrease(alpha) < min(self._tolerance, possible / 2):
            alpha /= 10
        return alpha

    def decrease(self, alpha: float) -> float:
        return self.model.fit(self._objective.weight + alpha).decrease(alpha)

    def take(self, alpha: float, least: float) -> tuple[Place, float, float] | None:
        """The first trial that is accepted, the next α and the decrease; None if none gains more than `least`."""
        for _ in range(MAX_TRIALS):
            fit, target = self.model.fit(self._objective.weight + alpha), self._target(alpha)
            if fit.decrease(alpha) <= least:
                break
            predicted = fit.decrease(alpha, dot(self._gradient, self._change(target)))
            actual = self._value - self._value_at(target) if predicted > 0 else -math.inf
            gain = actual / predicted if predicted > 0 else -1.0
            if gain >= ACCEPTED:
                target, actual = self._stretched(alpha, gain, target, actual)
                return target, next_alpha(alpha, fit, gain), actual
            alpha = next_alpha(alpha, fit, gain)
        return None

    def polish(self) -> Place:
        """The end of a step whose decrease is too small to see, unless it visibly does harm."""
        target = self._target(0.0)
        return target if self._value_at(target) <= self._value + 4 * self._tolerance else self._place

    def _stretched(self, alpha: float, gain: float, target: Place, decrease: float) -> tuple[Place, float]:
        if (stretch := stretch_for(gain)) is None:
            return target, decrease
        further = self._target(alpha, stretch)
        more = self._value - self._value_at(further)
        return (further, more) if more > decrease else (target, decrease)

    def _target(self, alpha: float, stretch: float = 1.0) -> Place:
        covector = self._objective.space.scale_by_lr(self.model.covector(self._objective.weight + alpha))
        return self._objective.moved(self._place, stretch * covector, self.held)

    def _change(self, target: Place) -> Tensor:
        return self._place.offset - target.offset if self._objective.is_clipped else self._place.point - target.point

    def _value_at(self, target: Place) -> float:
        return self._objective.value(target, self._evaluate(target.point))

    def _deepen(self, alpha: float) -> None:
        model, shift = self.model, self._objective.weight + alpha
        while model.can_grow:
            decrease, steps = self.decrease(alpha), model.steps
            if model.defect(shift) <= math.sqrt(self._eps) * model.length:
                return
            if not self._is_cheap and model.is_within(shift, max(_FORCING * decrease, self._tolerance - decrease)):
                return
            model.grow()
            added = (self.decrease(alpha) - decrease) * model.steps / (model.steps - steps or 1)
            # That nothing is left of a least-squares problem takes an accurate solve to show.
            scale = max(decrease, self._tolerance) if self._objective.weight else decrease
            if not self._is_cheap and scale >= self._tolerance and added <= _DIMINISHING * scale:
                return
