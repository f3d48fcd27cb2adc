"""A sparse symmetric matrix with differentiable products and solves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchlmk.fem.functions import Multiply, Solve, to_array
from torchlmk.fem.kernels import Kernels


def _indices(name: str, values: ArrayLike, size: int) -> np.ndarray:
    indices = np.asarray(values).ravel()
    if indices.size and indices.dtype.kind not in "iu":
        raise TypeError(f"{name} must hold integer indices, got dtype {indices.dtype}")
    outside = indices[(indices < 0) | (indices >= size)]
    if outside.size:
        raise ValueError(f"{name} must lie in 0..{size - 1}, got {outside[0]}")
    return indices.astype(np.int64)


class SymmetricMatrix:
    """A sparse symmetric matrix K(c) = Σ c_k K_k, with products and solves that are differentiable to any order.

    The object holds the K_k; each call takes the coefficients c as a tensor. The work is done in float64 on the CPU,
    and results have the dtype and device of the inputs.

    Args:
        rows: The row of each entry. List both triangles: the matrix is the symmetric part of what is listed, and
            repeated entries are added.
        columns: The column of each entry.
        size: The number of rows and of columns.
        weights: A SciPy sparse matrix such that the entries are `weights @ c`. By default c is the entries themselves.
        fixed: Unknowns that `solve` holds at zero, such as Dirichlet nodes or a ground.

    Attributes:
        size: The number of rows and of columns.
        num_coefficients: The length of c.
    """

    def __init__(
        self, rows: ArrayLike, columns: ArrayLike, size: int, *, weights: Any = None, fixed: ArrayLike = ()
    ) -> None:
        rows, columns = _indices("rows", rows, size), _indices("columns", columns, size)
        weights = sp.csr_array(sp.identity(rows.size) if weights is None else weights, dtype=np.float64)
        if not rows.size == columns.size == weights.shape[0]:
            raise ValueError(
                "rows, columns and weights must have one row for each entry, "
                f"got {rows.size}, {columns.size} and {weights.shape[0]}"
            )
        listed = np.flatnonzero(np.diff(weights.indptr))
        rows, columns = rows[listed], columns[listed]
        keys, slots = np.unique(np.concatenate([rows * size + columns, columns * size + rows]), return_inverse=True)
        halves = sp.csr_array((np.full(slots.size, 0.5), (slots, np.tile(listed, 2))), (keys.size, weights.shape[0]))
        pattern = sp.csr_array((np.ones(keys.size), np.divmod(keys, size)), shape=(size, size))
        self.size: int = size
        self.num_coefficients: int = weights.shape[1]
        self.kernels = Kernels(pattern, halves @ weights, _indices("fixed", fixed, size))

    @classmethod
    def from_matrices(cls, matrices: Sequence[Any]) -> "SymmetricMatrix":
        """Σ c_k·matrices[k], for square SciPy sparse matrices. Smaller ones fill the upper left corner."""
        parts = [sp.coo_array(matrix) for matrix in matrices]
        if not parts or any(part.shape[0] != part.shape[1] for part in parts):
            raise ValueError(f"expected one or more square matrices, got shapes {[part.shape for part in parts]}")
        return cls(
            np.concatenate([part.row for part in parts]),
            np.concatenate([part.col for part in parts]),
            max(part.shape[0] for part in parts),
            weights=sp.block_diag([sp.coo_array(part.data[:, None]) for part in parts]),
        )

    @classmethod
    def sum(cls, terms: Sequence["SymmetricMatrix"], *, offsets: Sequence[int] | None = None) -> "SymmetricMatrix":
        """The sum of the terms, whose coefficients are theirs, concatenated. Unknowns fixed in a term stay fixed.

        Args:
            terms: Matrices of any sizes.
            offsets: The index of each term's first unknown in the sum; by default 0.
        """
        offsets = [0] * len(terms) if offsets is None else offsets
        if not terms or len(offsets) != len(terms):
            raise ValueError(f"expected one or more terms with an offset each, got {len(terms)} and {len(offsets)}")
        placed = [(term.kernels, offset) for term, offset in zip(terms, offsets, strict=True)]
        return cls(
            np.concatenate([kernels.rows + offset for kernels, offset in placed]),
            np.concatenate([kernels.columns + offset for kernels, offset in placed]),
            max(kernels.pattern.shape[0] + offset for kernels, offset in placed),
            weights=sp.block_diag([kernels.weights for kernels, _ in placed]),
            fixed=np.concatenate([kernels.fixed + offset for kernels, offset in placed]),
        )

    def with_fixed(self, fixed: ArrayLike) -> "SymmetricMatrix":
        """The same matrix, with these unknowns (and no others) held at zero by `solve`."""
        return self._derived(self.kernels.weights, _indices("fixed", fixed, self.size))

    def with_coefficients(self, mapping: Any) -> "SymmetricMatrix":
        """The matrix p → K(mapping @ p), for a SciPy sparse `mapping` such as an interpolation from a coarser mesh."""
        if mapping.shape[0] != self.num_coefficients:
            raise ValueError(f"mapping must have {self.num_coefficients} rows, got shape {mapping.shape}")
        return self._derived(self.kernels.weights @ sp.csr_array(mapping), self.kernels.fixed)

    def solve(self, coefficients: Tensor, rhs: Tensor) -> Tensor:
        """Solve K(c) u = rhs in the free rows, with u = 0 on the fixed unknowns.

        K(c) is factorized once. Every derivative of the result reuses the factor, as do later calls with equal c.

        Args:
            coefficients: c, of shape (num_coefficients,).
            rhs: Shape (size,), or (size, k) for k right-hand sides.

        Raises:
            DomainError: If c is not finite, or K(c) is not positive definite on the free unknowns.
        """
        coefficients, rhs = self._checked(coefficients, rhs)
        _, inverse = self.kernels.factorize(to_array(coefficients))
        return Solve.apply(coefficients, rhs, self.kernels, inverse)

    def multiply(self, coefficients: Tensor, vectors: Tensor) -> Tensor:
        """K(c) @ vectors, for shape (size,) or (size, k). Fixed unknowns take part like all others."""
        return Multiply.apply(*self._checked(coefficients, vectors), self.kernels)

    def to_scipy(self, coefficients: Tensor | ArrayLike) -> sp.csr_array:
        """K(c) as a SciPy matrix, fixed unknowns included."""
        if not isinstance(coefficients, Tensor):
            coefficients = torch.tensor(np.array(coefficients, dtype=np.float64))
        coefficients, _ = self._checked(coefficients, coefficients.new_empty(self.size))
        return self.kernels.assemble(to_array(coefficients)).copy()

    def _derived(self, weights: sp.csr_array, fixed: np.ndarray) -> "SymmetricMatrix":
        derived = object.__new__(type(self))
        derived.size, derived.num_coefficients = self.size, weights.shape[1]
        derived.kernels = Kernels(self.kernels.pattern, weights, fixed)
        return derived

    def _checked(self, coefficients: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
        for tensor in (coefficients, vectors):
            if not (isinstance(tensor, Tensor) and tensor.is_floating_point()):
                found = tensor.dtype if isinstance(tensor, Tensor) else type(tensor).__name__
                raise TypeError(f"coefficients and vectors must be real floating-point tensors, got {found}")
        if coefficients.shape != (self.num_coefficients,):
            raise ValueError(f"expected {self.num_coefficients} coefficients, got shape {tuple(coefficients.shape)}")
        if vectors.ndim not in (1, 2) or vectors.shape[0] != self.size:
            raise ValueError(f"expected shape ({self.size},) or ({self.size}, k), got {tuple(vectors.shape)}")
        if coefficients.dtype is not vectors.dtype:
            dtype = torch.promote_types(coefficients.dtype, vectors.dtype)
            return coefficients.to(dtype), vectors.to(dtype)
        return coefficients, vectors
