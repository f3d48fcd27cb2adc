"""The matrix AᵀA of a large fit, dense or sparse, for columns of unit length, and the solves with it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp
import torch
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torchlmk.derivatives.sparsity import LONGEST_ROW

Solve = Callable[[np.ndarray], np.ndarray]
#: A singular value within this many roundings of 0 counts as 0.
_ROUNDINGS = 30
#: And so does an eigenvalue that the rounding errors of AᵀA and of its factor would hide. Empirical.
_LEAST_RIDGE = 1e-13
#: An unknown is shared if it meets as many others as this many of the longest rows have. Empirical.
_SHARED = 8


def ridge_for(eps: float) -> float:
    """What is added to the diagonal, for an A of this relative precision, so that a free gauge can be factored."""
    return max((_ROUNDINGS * eps) ** 2, _LEAST_RIDGE)


class Factorizer:
    """LDLᵀ by QDLDL. It keeps the ordering for as long as the matrices have one pattern, and is never stored."""

    def __init__(self) -> None:
        self._solver: Any = None
        self._pattern: tuple[np.ndarray, ...] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return Factorizer, ()

    def factored(self, upper: sp.csc_matrix) -> Any:
        """It replaces the last one."""
        pattern = upper.indptr, upper.indices
        if self._pattern and all(map(np.array_equal, pattern, self._pattern)):
            self._solver.update(upper, upper=True)
        else:
            self._solver, self._pattern = qdldl.Solver(upper, upper=True), pattern
        return self._solver


class SparseNormal(NamedTuple):
    """The upper triangle in compressed columns, so that each column ends with its diagonal entry."""

    columns: np.ndarray  # the norms of A's
    values: np.ndarray
    indices: np.ndarray
    pointers: np.ndarray
    factorizer: Factorizer

    @classmethod
    def of(cls, jacobian: sp.csr_array, factorizer: Factorizer) -> "SparseNormal":
        size = jacobian.shape[1]
        columns = np.sqrt(np.bincount(jacobian.indices, jacobian.data**2, size))
        scaled = sp.csr_array(
            (jacobian.data * unit_scaling(columns)[jacobian.indices], jacobian.indices, jacobian.indptr), jacobian.shape
        )
        # It is symmetric, so its rows serve as columns. QDLDL does not need them sorted.
        whole = scaled.T.tocsr() @ scaled
        above = np.flatnonzero(whole.indices < np.arange(size, dtype=np.int32).repeat(np.diff(whole.indptr)))
        pointers, diagonal = above.searchsorted(whole.indptr), np.arange(size)
        values = np.insert(whole.data[above], pointers[1:], columns > 0)
        indices = np.insert(whole.indices[above], pointers[1:], diagonal)
        return cls(columns, values, indices, (pointers + np.arange(size + 1)).astype(indices.dtype), factorizer)

    def product(self, vector: np.ndarray) -> np.ndarray:
        upper = self._with(self.values)
        return upper @ vector + upper.T @ vector - (self.columns > 0) * vector

    @property
    def is_global_fit(self) -> bool:
        """Whether a few shared unknowns are all that ties many small groups together."""
        upper = self._with(np.ones(len(self.values), bool))
        is_own = np.diff(self.pointers) + np.bincount(self.indices) <= _SHARED * LONGEST_ROW
        own = np.flatnonzero(is_own)
        groups = connected_components(upper[own][:, own], directed=False)[1]
        return bool(len(is_own) / 2 < len(own) < len(is_own) and np.bincount(groups).max() <= LONGEST_ROW)

    def factor(self, shift: np.ndarray | float, is_free: np.ndarray) -> Any:
        """With a `shift` on the diagonal, and the identity for unknowns that are not free. It holds until the next."""
        values = self.values * (is_free.all() or is_free[self.indices] & is_free.repeat(np.diff(self.pointers)))
        values[self.pointers[1:] - 1] += np.where(is_free, shift, 1.0)
        return self.factorizer.factored(self._with(values))

    def inverse(self, shift: np.ndarray | float, is_free: np.ndarray) -> Solve:
        factor = self.factor(shift, is_free)
        return lambda vector: factor.solve(vector * is_free)

    def _with(self, values: np.ndarray) -> sp.csc_matrix:
        return sp.csc_matrix((values, self.indices, self.pointers), (len(self.columns),) * 2)


class DenseNormal(NamedTuple):
    columns: np.ndarray  # the norms of A's
    values: np.ndarray

    @classmethod
    def of(cls, normal: Tensor) -> "DenseNormal":
        columns = normal.diagonal().sqrt().cpu().numpy()
        return cls(columns, normal.cpu().numpy() * np.outer(*[unit_scaling(columns)] * 2))

    def product(self, vector: np.ndarray) -> np.ndarray:
        return self.values @ vector

    def inverse(self, shift: np.ndarray | float, is_free: np.ndarray) -> Solve:
        matrix = self.values * is_free * is_free[:, None]
        # Cholesky's rounding errors are about n·eps, and this keeps them from making the matrix indefinite.
        matrix.flat[:: len(matrix) + 1] += np.where(is_free, shift, 1.0) + len(matrix) * torch.finfo(torch.double).eps
        factor = cho_factor(matrix.T, overwrite_a=True, check_finite=False)
        return lambda vector: cho_solve(factor, vector * is_free, check_finite=False)


Normal = SparseNormal | DenseNormal


def unit_scaling(columns: np.ndarray) -> np.ndarray:
    """The step in each unknown that changes the residual by 1; and 0 for one that no datum sees."""
    return np.divide(1, columns, out=np.zeros_like(columns), where=columns > 0)
