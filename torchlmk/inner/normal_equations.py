"""A linearized fit by its normal equations, for Levenberg-Marquardt steps on too many unknowns for an SVD."""

import math

import numpy as np

from torchlmk.inner.linear import Box, Minimizer
from torchlmk.inner.normal import Normal, ridge_for, unit_scaling
from torchlmk.inner.solution import StepMeasures

#: Within bounds: the most Newton steps, each with a factor of its own, and the most halvings of one. Empirical.
_MOST_STEPS, _MOST_HALVINGS = 20, 40
#: They end once one adds less than this share of the reduction. Empirical.
_LEAST_SHARE = 1e-3


class NormalEquations:
    """The function ‖r + A(z − point)‖² within a `box`, from AᵀA and the `gradient` Aᵀr.

    It has the methods of `Linear`, whose weight must be 0 here. Steps are measured relative to the `scaling`.
    """

    def __init__(
        self, normal: Normal, gradient: np.ndarray, scaling: np.ndarray, point: np.ndarray, box: Box, eps: float
    ) -> None:
        self._normal, self._gradient, self._scaling, self.point, self._box = normal, gradient, scaling, point, box
        self._units, self._ridge = unit_scaling(normal.columns), ridge_for(eps)
        self._is_free = (box.low < box.high) & (normal.columns > 0)

    def gradient_at(self, target: np.ndarray) -> np.ndarray:
        columns = self._normal.columns
        return self._gradient + columns * self._normal.product(columns * (target - self.point))

    def penalty_rise(self, target: np.ndarray, weight: float) -> float:
        return 0.0

    def reduction(self, target: np.ndarray, weight: float) -> float:
        return -float((target - self.point) @ (self._gradient + self.gradient_at(target)))

    def measures(self, target: np.ndarray, weight: float) -> StepMeasures:
        step = target - self.point
        return StepMeasures(-float(step @ self._gradient), float(np.square(step / self._scaling).sum()), math.nan)

    def slope_squared(self, weight: float) -> float:
        return float(np.square(self._gradient * self._scaling)[self._is_free].sum())

    def newton_decrement(self, gradient: np.ndarray, weight: float) -> float:
        return -float(gradient @ self._newton_step(gradient, 0.0, self._is_free))

    def minimizer(self, weight: float, alpha: float = 0.0, anchor: np.ndarray | None = None) -> Minimizer:
        """By projected Newton steps (Bertsekas, 1982), of which the first is exact unless it meets a bound."""
        anchor, (low, high) = self.point if anchor is None else anchor, self._box

        def value(target: np.ndarray) -> float:
            return alpha * float(np.square((target - anchor) / self._scaling).sum()) - self.reduction(target, 0.0)

        target, is_free, reduction = self.point, self._is_free, 0.0
        for _ in range(_MOST_STEPS if alpha < math.inf else 0):
            gradient = self.gradient_at(target) + alpha * (target - anchor) / self._scaling / self._scaling
            is_free = self._is_free & ~(((target <= low) & (gradient > 0)) | ((target >= high) & (gradient < 0)))
            step = self._newton_step(gradient, alpha, is_free)
            if np.array_equal(is_free, self._is_free) and ((low <= target + step) & (target + step <= high)).all():
                return Minimizer(target + step, float(is_free.sum()))
            before, trials = value(target), ((target + step / 2**k).clip(low, high) for k in range(_MOST_HALVINGS))
            target = next((trial for trial in trials if value(trial) < before), target)
            reduction += (last := before - value(target))
            if last <= _LEAST_SHARE * reduction:
                break
        return Minimizer(target, float(is_free.sum()))

    def _newton_step(self, gradient: np.ndarray, alpha: float, is_free: np.ndarray) -> np.ndarray:
        inverse = self._normal.inverse(alpha * (self._units / self._scaling) ** 2 + self._ridge, is_free)
        step = inverse(-gradient * self._units)
        # Along a free gauge the gradient is rounding noise, which the ridge alone would make into a long step.
        return (step - self._ridge * inverse(step)) * self._units
