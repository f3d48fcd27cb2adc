"""A model of A*A: the matrix itself, or one that is diagonal in a basis which suits each block.

That basis is the entries themselves, or the cosines on a grid under a slowly varying envelope E. The model is then
E·Cᵀ·diag(symbol)·C·E, for the cosine transform C. Solvers work on the *coefficients* C·E·x, where every operator is a
tensor: a vector for a diagonal one, and else a matrix.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchlmk.curvature.cosine import cosine_transform
from torchlmk.devices import MEMORY_BUDGET, alike, moved, widest_dtype
from torchlmk.space.conjugate import Map
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.vectors import join

#: The matrices of the size of A*A that a solve holds at once: itself, the penalties', their sum, and its factor.
_MATRICES = 4
#: A correlation far below rounding, whose square is still a normal number.
_NEGLIGIBLE = 1e-30
#: An operator on one block: the block's index, a factor, and a diagonal that broadcasts to its shape or else
#: `as_block_matrix`.
Part = tuple[int, float, Tensor]


def matrix_price(space: ParameterSpace, entries: list[int]) -> float:
    """The passes that A*A takes through each equation, on average; infinite if it does not fit in memory."""
    size = space.size
    fits = 8 * size * max(_MATRICES * size, 2 * max(entries)) <= MEMORY_BUDGET
    return sum(min(rows, size) for rows in entries) / len(entries) if fits else math.inf


class Basis(NamedTuple):
    """Of one block."""

    dims: tuple[int, ...] = ()  # along which it has cosines
    envelope: Tensor | None = None


class Curvature(NamedTuple):
    values: Tensor  # the symbols of all blocks; or A*A, in double precision on the CPU
    bases: tuple[Basis, ...]
    unseen: Tensor | None = None  # from 0 to 1: where the data see far less than cosines without an envelope say

    @classmethod
    def of_matrix(cls, normal: Tensor, space: ParameterSpace) -> "Curvature":
        return cls(normal, (Basis(),) * len(space.blocks))

    @property
    def is_dense(self) -> bool:
        return self.values.ndim == 2

    @property
    def diagonal(self) -> Tensor:
        return self.values.diagonal() if self.is_dense else self.values

    def precise(self, vector: Tensor) -> Tensor:
        """In the precision that solves with this model need."""
        return vector.to(widest_dtype(vector.device)) if self.is_dense else vector

    def coefficients(self, vector: Tensor, space: ParameterSpace) -> Tensor:
        return alike(join([_analysed(part, basis, 1) for part, basis in self._by_block(vector, space)]), self.values)

    def dual_coefficients(self, covector: Tensor, space: ParameterSpace) -> Tensor:
        """Those of a gradient. This is the transpose of `vector`."""
        return alike(join([_analysed(part, basis, -1) for part, basis in self._by_block(covector, space)]), self.values)

    def vector(self, coefficients: Tensor, space: ParameterSpace) -> Tensor:
        """The inverse of `coefficients`."""
        pieces = []
        for piece, (dims, envelope) in self._by_block(coefficients, space):
            piece = cosine_transform(piece, dims, is_inverse=True)
            pieces.append(piece if envelope is None else piece / envelope)
        dtype = widest_dtype(space.device) if self.is_dense else space.dtype
        return moved(join(pieces), space.device, dtype)

    def sum_of(self, parts: Iterable[Part], space: ParameterSpace) -> Tensor:
        total = torch.zeros_like(self.values)
        diagonals = space.split(total.diagonal() if self.is_dense else total)
        for index, factor, part in parts:
            if part.ndim <= diagonals[index].ndim:
                diagonals[index].add_(part.to(total), alpha=factor)
            else:
                own = space.slice_of(index)
                total[own, own].add_(part.view(part.shape[-2:]), alpha=factor)
        return total

    def _by_block(self, vector: Tensor, space: ParameterSpace) -> Iterable[tuple[Tensor, Basis]]:
        return zip(space.split(vector), self.bases, strict=True)


def as_block_matrix(matrix: Tensor, shape: torch.Size) -> Tensor:
    """With more axes than a diagonal for a block of that `shape` can have."""
    return matrix.view(*[1] * len(shape), *matrix.shape)


def product(operator: Tensor, coefficients: Tensor) -> Tensor:
    """With one vector, or with each row of several."""
    return coefficients @ operator if operator.ndim == 2 else coefficients * operator


def inverse_of(operator: Tensor) -> Map:
    """Of a positive semidefinite one, which it overwrites. The map takes one vector, or rows of them."""
    diagonal = operator.diagonal() if operator.ndim == 2 else operator
    diagonal.masked_fill_(diagonal <= 0, 1.0)
    if operator.ndim == 1:
        return operator.reciprocal_().mul
    # Cholesky's rounding errors are about n·eps times the diagonal, and this keeps them from making it indefinite.
    diagonal.mul_(1 + 4 * len(diagonal) * torch.finfo(operator.dtype).eps)
    # Entries far from the diagonal would decay into subnormal numbers, which are many times slower.
    operator.addr_(roots := diagonal.sqrt(), roots, alpha=_NEGLIGIBLE)
    factor = torch.linalg.cholesky(operator)

    def solve(rows: Tensor) -> Tensor:
        # `cholesky_solve` would copy the factor each time.
        halfway = torch.linalg.solve_triangular(factor, rows.view(-1, len(factor)).T, upper=False)
        return torch.linalg.solve_triangular(factor.T, halfway, upper=True).T.reshape(rows.shape)

    return solve


def _analysed(piece: Tensor, basis: Basis, power: int) -> Tensor:
    if basis.envelope is not None:
        piece = piece * basis.envelope if power > 0 else piece / basis.envelope
    return cosine_transform(piece, basis.dims)
