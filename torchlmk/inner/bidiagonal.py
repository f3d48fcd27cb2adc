"""Golub-Kahan bidiagonalization, from which every Krylov method here but plain CG is made."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchlmk.derivatives.operator import Operator
from torchlmk.devices import memory_budget
from torchlmk.space.parameters import checked_square
from torchlmk.space.vectors import dot, without

_CHUNK = 16
_LEAST_VECTORS = 8


class Bidiagonalization:
    """A V = U B, with `diagonal` and `subdiagonal` those of B, and V orthonormal in the metric.

    It starts from a unit vector `left` of rows, with `product` = Aᵀ`left`. V is kept as Euclidean covectors, within the
    memory budget, and is reorthogonalized.
    """

    def __init__(
        self, operator: Operator, active: Tensor | None, left: Tensor, product: Tensor, max_steps: int | None
    ) -> None:
        self._operator, self._active = operator, active
        space = operator.space
        self._rank_bound = min(operator.rows, space.size)
        affordable = max(_LEAST_VECTORS, memory_budget(space.device) // (space.size * space.dtype.itemsize))
        self._limit = min(max_steps or affordable, self._rank_bound)
        self._chunks: list[Tensor] = []
        self.diagonal: list[float] = []
        self.subdiagonal: list[float] = []
        self.steps = 0
        self._largest = 0.0
        self._left = left
        self._right: Tensor | None = None
        self._append(product)
        #: The length of the covector that it started from.
        self.first_length = self.diagonal[0]
        #: Whether the Krylov space holds the exact solution.
        self.complete = self.first_length**2 == 0

    @property
    def can_grow(self) -> bool:
        return not self.complete and self.steps < self._limit

    def extend(
        self, is_enough: Callable[[], bool] = lambda: False, is_solved: Callable[[], bool] = lambda: False
    ) -> None:
        """Take steps until a test holds: `is_enough` is asked after A v, `is_solved` after the next A* w."""
        operator = self._operator
        while self.can_grow:
            if self._right is None:
                self._append(operator.vjp(self._left))
                self.complete = self.diagonal[-1] <= 2 * operator.eps * self._largest
                if self.complete or is_solved():
                    return
            assert self._right is not None
            image = operator.jvp(self._right)
            left = torch.sub(image, self._left, alpha=self.diagonal[-1])
            del image
            size = checked_square(operator.norm_of(left))
            self.subdiagonal.append(size)
            self.steps += 1
            self._largest = max(self._largest, size)
            self.complete = size <= 2 * operator.eps * self.diagonal[-1] or self.steps == self._rank_bound
            self._left, self._right = left.div_(size or 1.0), None
            if is_enough():
                return

    def matrix(self) -> np.ndarray:
        """B, with one row more than columns."""
        matrix, index = np.zeros((self.steps + 1, self.steps)), np.arange(self.steps)
        matrix[index, index], matrix[index + 1, index] = self.diagonal[: self.steps], self.subdiagonal
        return matrix

    def combine(self, coordinates: list[float]) -> Tensor:
        """V y, as a covector."""
        weights = self._chunks[0].new_tensor(coordinates).split(_CHUNK)
        covector = weights[0] @ self._chunks[0][: len(weights[0])]
        for part, chunk in zip(weights[1:], self._chunks[1:], strict=False):
            covector.addmv_(chunk[: len(part)].T, part)
        return covector

    def products(self, vector: Tensor) -> np.ndarray:
        """The inner product of each column of V with `vector`."""
        rows = [
            chunk[: self.steps - start]
            for start, chunk in zip(range(0, self.steps, _CHUNK), self._chunks, strict=False)
        ]
        return np.concatenate([np.zeros(0), *((part @ vector).cpu().numpy() for part in rows)])

    def to_vector(self, covector: Tensor) -> Tensor:
        space = self._operator.space
        return covector if space.euclidean else space.inverse_gram(covector, self._active)

    def _append(self, product: Tensor) -> None:
        count = len(self.diagonal)
        if count % _CHUNK == 0:
            self._chunks.append(product.new_empty(min(_CHUNK, self._limit - count), len(product)))
        covector = self._chunks[-1][count % _CHUNK].copy_(product)
        without(covector, self._active, out=covector)
        if count:
            covector.sub_(self._chunks[(count - 1) // _CHUNK][(count - 1) % _CHUNK], alpha=self.subdiagonal[-1])
        vector = self.to_vector(covector)
        size = math.sqrt(checked_square(dot(covector, vector)))
        # The recurrence alone keeps the first few vectors orthogonal, unless it has all but broken down.
        is_orthogonal = not count or (count <= 2 and min(size, *self.subdiagonal) > 1e-2 * self._largest)
        for _ in range(0 if is_orthogonal else 2):
            for start, chunk in zip(range(0, count, _CHUNK), self._chunks, strict=False):
                earlier = chunk[: count - start]
                covector.addmv_(earlier.T, earlier @ vector, alpha=-1)
            vector = self.to_vector(covector)
            former, size = size, math.sqrt(abs(dot(covector, vector)))
            # A second pass is needed only if the first removed much.
            if size > 0.7 * former:
                break
        self._largest = max(self._largest, size)
        self.diagonal.append(size)
        covector.div_(size or 1.0)
        self._right = covector if vector is covector else vector.div_(size or 1.0)
