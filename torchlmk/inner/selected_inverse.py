"""The diagonal of a sparse matrix's inverse, by the recurrence of Takahashi, Fagan and Chen (1973)."""

from itertools import pairwise

import numpy as np
import scipy.sparse as sp


def diagonal_of_inverse(lower: sp.csc_matrix, pivots: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Of the matrix that is (I + lower)·diag(pivots)·(I + lower)ᵀ once its rows and columns are in this `order`.

    A column's entries lie among its parent's in the elimination tree, as does its block of the inverse.
    """
    size, pointers, lower = len(pivots), lower.indptr.tolist(), lower.sorted_indices()
    parents = [int(lower.indices[start]) if start < end else size for start, end in pairwise(pointers)]
    children: list[list[int]] = [[] for _ in range(size + 1)]
    descendants = [1] * (size + 1)
    for column, parent in enumerate(parents):
        children[parent].append(column)
        descendants[parent] += descendants[column]

    diagonal, pending = np.empty(size), [(root, np.zeros(0, int), np.zeros((0, 0))) for root in children[size]]
    while pending:
        column, rows_above, block_above = pending.pop()
        own = slice(pointers[column], pointers[column + 1])
        rows, values = lower.indices[own], lower.data[own]
        block = np.empty((len(rows) + 1,) * 2)
        places = rows_above.searchsorted(rows)
        block[1:, 1:] = block_above if len(rows) == len(rows_above) else block_above[places[:, None], places]
        block[0, 1:] = block[1:, 0] = -(block[1:, 1:] @ values)
        block[0, 0] = diagonal[order[column]] = 1 / pivots[column] - values @ block[0, 1:]
        # With the largest subtree last, few blocks are alive at once.
        rows = np.append(column, rows)
        pending += [
            (child, rows, block) for child in sorted(children[column], key=descendants.__getitem__, reverse=True)
        ]
    return diagonal
