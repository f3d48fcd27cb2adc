"""Factorizations of symmetric positive definite matrices that share one sparsity pattern."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpbtrf, dpbtrs
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu
from threadpoolctl import ThreadpoolController

from torchlmk.errors import DomainError
from torchlmk.fem.condensation import Condensation, Inverse, red_unknowns

# Beyond this half-bandwidth, the band holds so many zeros that SuperLU is faster and smaller.
WIDEST_BAND = 200


@functools.cache
def _blas_pools() -> list[Any]:
    return ThreadpoolController().select(internal_api="openblas").lib_controllers


def _on_one_thread(routine: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Call a SciPy routine without waking OpenBLAS's threads, which would compete with torch's for the cores."""
    pools = [(pool, count) for pool in _blas_pools() if (count := pool.get_num_threads()) > 1]
    for pool, _ in pools:
        pool.set_num_threads(1)
    try:
        return routine(*args, **kwargs)
    finally:
        for pool, count in pools:
            pool.set_num_threads(count)


def _not_positive_definite() -> DomainError:
    return DomainError(
        "the sparse matrix is not positive definite; keep its coefficients positive (bounds=, or solve for their "
        "logarithm) and fix enough unknowns to make the solution unique"
    )


def _cholesky(band: np.ndarray) -> Inverse:
    """Factorize in place the matrix whose column j, from the diagonal down, is `band[j]`."""
    factor, failed = _on_one_thread(dpbtrf, band.T, lower=1, overwrite_ab=1)
    if failed:
        raise _not_positive_definite()
    return lambda rhs: _on_one_thread(dpbtrs, factor, rhs, lower=1, overwrite_b=1)[0] if rhs.size else rhs


class Factorizer:
    """Orders the free unknowns of a symmetric CSR pattern once, then factorizes any values on it."""

    def __init__(self, pattern: sp.csr_array, fixed: np.ndarray) -> None:
        free = np.setdiff1d(np.arange(pattern.shape[0]), fixed)
        if not free.size:
            raise ValueError(f"all {pattern.shape[0]} unknowns are fixed; leave at least one free")
        # Numbering the entries from 1 tracks where each one goes; 0 would be taken for a gap.
        numbered = sp.csr_array((np.arange(1, pattern.nnz + 1), pattern.indices, pattern.indptr), shape=pattern.shape)
        reordered = free[reverse_cuthill_mckee(numbered[free][:, free], symmetric_mode=True)]
        candidates = [(order, numbered[order][:, order].tocoo()) for order in (free, reordered)]
        widths = [int((block.row - block.col).max(initial=0)) for _, block in candidates]
        self.bandwidth = min(widths)
        self.banded = self.bandwidth <= WIDEST_BAND
        self.order, block = candidates[widths.index(self.bandwidth)]
        self.condensation: Condensation | None = None
        if self.banded:
            if block.diagonal().all() and (red := red_unknowns(block)).any():
                condensed = Condensation(block, red, self.order, pattern.shape[0])
                if condensed.num_black * condensed.bandwidth**2 < 0.7 * free.size * self.bandwidth**2:
                    self.condensation = condensed
            lower = block.row >= block.col
            self.entries = block.data[lower] - 1
            self.slots = block.col[lower].astype(np.int64) * self.bandwidth + block.row[lower]
        else:
            block = block.tocsc()
            self.entries = block.data - 1
            self.indices, self.indptr = block.indices.astype(np.intc), block.indptr.astype(np.intc)

    def __call__(self, values: np.ndarray) -> Inverse:
        """Factorize, and return the map from right-hand sides to solutions that vanish on the fixed unknowns."""
        if self.condensation is not None:
            if not values.take(self.condensation.diagonal).min() > 0:
                raise _not_positive_definite()
            return self.condensation.factorize(values, _cholesky)
        solve_free = (self._banded if self.banded else self._superlu)(values.take(self.entries))

        def inverse(rhs: np.ndarray) -> np.ndarray:
            solution = np.zeros(rhs.shape)
            solution[self.order] = solve_free(rhs.take(self.order, axis=0))
            return solution

        return inverse

    def _banded(self, values: np.ndarray) -> Inverse:
        band = np.zeros(self.order.size * (self.bandwidth + 1))
        band[self.slots] = values
        return _cholesky(band.reshape(self.order.size, -1))

    def _superlu(self, values: np.ndarray) -> Inverse:
        matrix = sp.csc_array((values, self.indices, self.indptr), shape=(self.order.size,) * 2)
        try:
            factor = _on_one_thread(
                splu, matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
            )
        except RuntimeError as error:
            if "singular" not in str(error):
                raise
            raise _not_positive_definite() from None
        # With pivots taken from the diagonal, their signs are those of the eigenvalues.
        if not (np.array_equal(factor.perm_r, factor.perm_c) and (factor.U.diagonal() > 0).all()):
            raise _not_positive_definite()
        return lambda rhs: _on_one_thread(factor.solve, rhs)
