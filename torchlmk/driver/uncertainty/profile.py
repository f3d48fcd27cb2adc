"""Intervals from the profile likelihood, as by MINOS (James and Roos, 1975): each end takes refits of the rest."""

import math
from collections.abc import Callable
from functools import cache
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
    lower_floors: Callable[[], bool]  # of counts, if the last residual has needed that
    point: np.ndarray
    box: Box

    def ends(self, stds: np.ndarray, sigmas: float) -> np.ndarray:
        """The lower and the upper ones, where the misfit has risen by `sigmas`². The `stds` only set the first step."""
        steps = sigmas * np.where(stds > 0, stds, abs(self.point) + (self.point == 0))
        return np.array([[self._exact_end(j, side * h, sigmas) for j, h in enumerate(steps)] for side in (-1, 1)])

    def _exact_end(self, index: int, step: float, sigmas: float) -> float:
        while True:
            end, refit = self._end(index, step, sigmas)
            self.residual(refit)
            if not self.lower_floors():
                return end

    def _end(self, index: int, step: float, sigmas: float) -> tuple[float, np.ndarray]:
        """With the last refit that was near it, or inside."""
        limit, origin, inside = self.box[int(step > 0)][index], self.point[index], self.point
        least = self._refit(self.point, None)[1]

        @cache
        def excess(value: float) -> float:
            """On the scale of the signed root, which is about linear. A point outside a model's domain is beyond."""
            nonlocal inside
            if value == origin:
                return -sigmas
            start = inside.copy()
            start[index] = value
            point, misfit = self._refit(start, index)
            root = min(math.sqrt(max(misfit - least, 0.0)), 10 * sigmas)
            inside = point if root < 2 * sigmas else inside
            return 0.0 if math.isclose(root, sigmas, rel_tol=_ACCURACY) else root - sigmas

        near = origin
        for doublings in range(_MOST_DOUBLINGS):
            if near == limit:
                break
            far = float(np.clip(origin + step * 2**doublings, self.box.low[index], self.box.high[index]))
            if excess(far) >= 0:
                return brentq(excess, near, far, xtol=_ACCURACY * abs(near - origin or step / 10)), inside
            near = far
        return limit, inside

    def _refit(self, start: np.ndarray, index: int | None) -> tuple[np.ndarray, float]:
        """Of all unknowns but that with this `index`."""
        is_free, residual = self.box.low < self.box.high, self.residual(start)
        is_free &= np.arange(len(start)) != index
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
            ftol=_ACCURACY / 10 / max(residual @ residual, 1.0),
        )
        return whole(found.x), 2 * found.cost
