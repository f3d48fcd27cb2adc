"""The NumPy side of a symmetric sparse matrix K(c) that is linear in its coefficients c."""

import copy
from typing import Any

import numpy as np
import scipy.sparse as sp

from torchlmk.errors import DomainError
from torchlmk.fem.factorization import Factorizer, Inverse


class Kernels:
    """Products and solves with K(c), whose values on the CSR `pattern` are `weights @ c`."""

    def __init__(self, pattern: sp.csr_array, weights: sp.csr_array, fixed: np.ndarray) -> None:
        self.pattern, self.weights, self.fixed = pattern, weights, fixed
        self.weights_transposed = weights.T
        self.rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
        self.columns = pattern.indices.astype(np.intp)
        self._factorizer: Factorizer | None = None
        self._latest: tuple[np.ndarray, sp.csr_array, Inverse] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_latest": None}

    def assemble(self, coefficients: np.ndarray) -> sp.csr_array:
        """K(c), sharing the pattern's index arrays."""
        matrix = copy.copy(self.pattern)  # Skips the checks of SciPy's constructor.
        matrix.data = self.weights @ coefficients
        return matrix

    def factorize(self, coefficients: np.ndarray) -> tuple[sp.csr_array, Inverse]:
        """K(c), and its inverse on the free unknowns. The latest pair is reused while c has the same values."""
        latest = self._latest
        if latest is not None and np.array_equal(latest[0], coefficients):
            return latest[1:]
        if not np.isfinite(coefficients).all():
            bad = coefficients[~np.isfinite(coefficients)][0]
            raise DomainError(f"the coefficients of a sparse matrix must be finite, got {bad}")
        if self._factorizer is None:
            self._factorizer = Factorizer(self.pattern, self.fixed)
        latest = self._latest = None  # Frees the old factor before the new one is made.
        matrix = self.assemble(coefficients)
        inverse = self._factorizer(matrix.data)
        self._latest = (coefficients.copy(), matrix, inverse)
        return matrix, inverse

    def contract(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The gradient with respect to c of Σ left ∘ (K(c) right)."""
        left, right = left.take(self.rows, axis=0), right.take(self.columns, axis=0)
        return self.weights_transposed @ (left * right if left.ndim == 1 else np.einsum("ek,ek->e", left, right))
