"""Intervals from the profile likelihood, as by MINOS (James and Roos, 1975): each end takes refits of the rest."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, least_squares

from torchlmk.inner.linear import Box

#: How often the distance is doubled before a side counts as open. It is then a billion standard errors.
_MOST_DOUBLINGS = 30
#: The relative accuracy of an end's distance from the answer.
_ACCURACY = 1e-3


class Profile(NamedTuple):
    """Of a fit whose minimum is at `point`. The squares of the residual are −2·log likelihood, but for a constant."""

    residual: Callable[[np.ndarray], np.ndarray]  # not finite where a model fails
    jacobian: Callable[[np.ndarray], np.ndarray]
    point: np.ndarray
    box: Box

    def ends(self, stds: np.ndarray, sigmas: float) -> np.ndarray:
        """The lower and the upper ones, where the misfit has risen by `sigmas`². The `stds` only set the first step."""
        least = float(np.square(self.residual(self.point)).sum())
        steps = sigmas * np.where(stds > 0, stds, abs(self.point) + (self.point == 0))
        return np.array([[self._end(j, side * h, least, sigmas) for j, h in enumerate(steps)] for side in (-1, 1)])

    def _end(self, index: int, step: float, least: float, sigmas: float) -> float:
        limit, origin, inside = self.box[int(step > 0)][index], self.point[index], self.point

        def excess(value: float) -> float:
            """On the scale of the signed root, which is about linear. A point outside a model's domain is beyond."""
            nonlocal inside
            start = inside.copy()
            start[index] = value
            point, misfit = self._refit(start, index)
            root = min(math.sqrt(max(misfit - least, 0.0)), 10 * sigmas)
            inside = point if root < sigmas else inside
            return root - sigmas

        for doublings in range(_MOST_DOUBLINGS):
            if (near := inside[index]) == limit:
                return limit
            far = float(np.clip(origin + step * 2**doublings, self.box.low[index], self.box.high[index]))
            if excess(far) >= 0:
                return brentq(excess, near, far, xtol=_ACCURACY * abs(near - origin or step / 10))
        return limit

    def _refit(self, start: np.ndarray, index: int) -> tuple[np.ndarray, float]:
        """Of all other unknowns."""
        is_free, residual = self.box.low < self.box.high, self.residual(start)
        is_free[index] = False
        if not (is_free.any() and np.isfinite(residual).all()):
            return start, float(np.nan_to_num(residual @ residual, nan=math.inf))

        def whole(free: np.ndarray) -> np.ndarray:
            point = start.copy()
            point[is_free] = free
            return point

        found = least_squares(
            lambda free: self.residual(whole(free)),
            start[is_free],
            lambda free: self.jacobian(whole(free))[:, is_free],
            (self.box.low[is_free], self.box.high[is_free]),
            x_scale="jac",
        )
        return whole(found.x), 2 * found.cost
