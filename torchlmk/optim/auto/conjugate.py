"""Conjugate gradients on all equations together, for a linear model whose projections have begun to idle.

Cuts gain where the equations tell much the same. Where each sees what the others miss, as the coils of an MRI scanner
do, or once the residual lies in weak directions, they undo each other. So the iterate rests during a cycle, which sums
the gradients. The change in that sum gives the minimum along the last step, with no product A v and no line search.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchlmk.optim.auto.cuts import capacity
from torchlmk.optim.visit import Visit
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.vectors import dot

#: A step that fits noise gains about one entry's share of the misfit. So many steps below so many shares end it.
_IDLE_STEPS, NOISE_SHARES = 3, 8


class Krylov(NamedTuple):
    """The point of least misfit over the steps so far. Gradients are those of half the squared misfit."""

    point: Tensor
    gradient: Tensor
    length: float  # that the last step should have had
    steps: list[Tensor]  # the latest ones, conjugate to each other and of unit curvature
    changes: list[Tensor]  # of the gradient along them
    idle: int = 0  # the steps in a row that have gained no more than noise would give

    def extended(self, point: Tensor, gradient: Tensor, kept: int, least_gain: float) -> "Krylov | None":
        """By the step to `point`, which has this `gradient`. None if that step does not lead down."""
        step, change = point - self.point, gradient - self.gradient
        # Bounds and rounding bend a step, so it is made conjugate once more.
        overlaps = _products(self.changes, step)
        step, change = _less(step, self.steps, overlaps), _less(change, self.changes, overlaps)
        rise, curvature = _products([self.gradient, change], step)
        if not rise < 0 < curvature:
            return None
        share, root = -rise / curvature, math.sqrt(curvature)
        return Krylov(
            self.point.add(step, alpha=share),
            self.gradient.add(change, alpha=share),
            self.length * share,
            [*self.steps, step.div_(root)][-kept:],
            [*self.changes, change.div_(root)][-kept:],
            self.idle + 1 if -rise * share < least_gain else 0,
        )

    def trial(self, space: ParameterSpace) -> Tensor:
        descent = -space.inverse_gram(self.gradient, space.held(self.point, self.gradient))
        direction = _less(descent, self.steps, _products(self.changes, descent))
        return space.clamp(direction.mul_(self.length).add_(self.point))


class Conjugate(NamedTuple):
    krylov: Krylov | None = None
    gradient: Tensor | None = None  # over this cycle's equations so far
    entries: int = 0

    def gather(self, visit: Visit, unit: float) -> "Conjugate":
        """Add the equation of `visit`, divided by `unit`."""
        own = visit.jacobian.gradient * (visit.equation.norm / unit / unit)
        total = own if self.gradient is None else own.add_(self.gradient)
        return Conjugate(self.krylov, total, self.entries + visit.entries)

    def advance(self, space: ParameterSpace, point: Tensor, misfit: float) -> Krylov | None:
        """After a cycle at `point`. None if there is no way down, or only one that fits noise."""
        if self.gradient is None:
            return None
        square = misfit * misfit
        if self.krylov is None:
            slope = dot(self.gradient, space.inverse_gram(self.gradient, space.held(point, self.gradient)))
            return Krylov(point, self.gradient, square / slope, [], []) if 0 < slope < math.inf else None
        # A step and its change take the memory of two cuts.
        krylov = self.krylov.extended(point, self.gradient, capacity(space) // 2, NOISE_SHARES * square / self.entries)
        return krylov if krylov is not None and krylov.idle < _IDLE_STEPS else None


def _products(vectors: list[Tensor], other: Tensor) -> list[float]:
    return torch.stack([vector @ other for vector in vectors]).tolist() if vectors else []


def _less(vector: Tensor, parts: list[Tensor], weights: list[float]) -> Tensor:
    """In place."""
    for part, weight in zip(parts, weights, strict=True):
        vector.sub_(part, alpha=weight)
    return vector
