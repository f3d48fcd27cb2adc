"""Conjugate gradients on all equations together, for a linear model whose projections have begun to idle.

Cuts gain where the equations tell much the same. Where each sees what the others miss, as the coils of an MRI scanner
do, or once the residual lies in weak directions, they undo each other. So the iterate rests during a cycle, which sums
the gradients. The change in that sum gives the minimum along the last step, with no product A v and no line search.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchlmk.optim.auto.best import Best
from torchlmk.optim.auto.cuts import capacity
from torchlmk.optim.visit import Visit
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.vectors import dot, norm

#: Extrapolation may cost this share of a gradient's digits.
_WEAR = 1 / 3


class Krylov(NamedTuple):
    """The point of least misfit over the steps so far. Gradients are those of half the squared misfit."""

    point: Tensor
    gradient: Tensor
    length: float  # of the step to the trial; or that it should have had, once that is known
    steps: list[Tensor]  # the latest ones, conjugate to each other and of unit curvature
    changes: list[Tensor]  # of the gradient along them
    amplified: float = 1.0  # the factor on rounding errors in `gradient`, which is extrapolated
    reach: float = 0.0  # the longest way to a minimum so far. No trial goes further, since a run may be ended there

    def extended(self, point: Tensor, gradient: Tensor, kept: int) -> "Krylov | None":
        """By the step to `point`, which has this `gradient`. None if there is no minimum along that step."""
        step, change = point - self.point, gradient - self.gradient
        # Bounds and rounding bend a step, so it is made conjugate once more.
        overlaps = _products(self.changes, step)
        step, change = _less(step, self.steps, overlaps), _less(change, self.changes, overlaps)
        rise, curvature, square = _products([self.gradient, change, step], step)
        if not (0 < curvature < math.inf and 0 < abs(rise) < math.inf):
            return None
        share, root = -rise / curvature, math.sqrt(curvature)
        return Krylov(
            self.point.add(step, alpha=share),
            self.gradient.add(change, alpha=share),
            self.length * abs(share),
            [*self.steps, step.div_(root)][-kept:],
            [*self.changes, change.div_(root)][-kept:],
            abs(1 - share) * self.amplified + abs(share),
            max(self.reach, abs(share) * math.sqrt(square)),
        )

    def is_worn(self, space: ParameterSpace) -> bool:
        """Whether the next cycle must evaluate the gradient afresh."""
        return self.amplified > space.eps**-_WEAR

    def with_trial(self, space: ParameterSpace) -> tuple["Krylov", Tensor]:
        """And the point at which to evaluate the next gradient."""
        if self.is_worn(space):
            return self, space.clamp(self.point.clone())
        descent = -space.inverse_gram(self.gradient, space.held(self.point, self.gradient))
        direction = _less(descent, self.steps, _products(self.changes, descent))
        size = norm(direction)
        length = self.reach / size if self.length * size > self.reach > 0 else self.length
        return self._replace(length=length), space.clamp(direction.mul_(length).add_(self.point))


class Conjugate(NamedTuple):
    origin: Tensor  # the iterate at which they began
    krylov: Krylov | None = None
    gradient: Tensor | None = None  # over this cycle's equations so far

    def gather(self, visit: Visit, unit: float) -> "Conjugate":
        """Add the equation of `visit`, divided by `unit`."""
        own = visit.jacobian.gradient * (visit.equation.norm / unit / unit)
        return self._replace(gradient=own if self.gradient is None else own.add_(self.gradient))

    def advance(self, space: ParameterSpace, point: Tensor, misfit: float) -> Krylov | None:
        """After a cycle at `point`. None if the gradients show no way down."""
        if self.gradient is None:
            return None
        if self.krylov is not None:
            if self.krylov.is_worn(space):
                return self.krylov._replace(point=point, gradient=self.gradient, amplified=1.0)
            # A step and its change take the memory of two cuts.
            if (extended := self.krylov.extended(point, self.gradient, capacity(space) // 2)) is not None:
                return extended
        slope = dot(self.gradient, space.inverse_gram(self.gradient, space.held(point, self.gradient)))
        if not 0 < slope < math.inf:
            return None
        reach = 0.0 if self.krylov is None else self.krylov.reach
        return Krylov(point, self.gradient, misfit * misfit / slope, [], [], reach=reach)

    def has_strayed(self, best: Best) -> bool:
        """Whether x travels again. Near the level, that is fitting noise."""
        return self.krylov is not None and not best.has_settled(self.krylov.point)


def _products(vectors: list[Tensor], other: Tensor) -> list[float]:
    return torch.stack([vector @ other for vector in vectors]).tolist() if vectors else []


def _less(vector: Tensor, parts: list[Tensor], weights: list[float]) -> Tensor:
    """In place."""
    for part, weight in zip(parts, weights, strict=True):
        vector.sub_(part, alpha=weight)
    return vector
