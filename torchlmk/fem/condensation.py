"""Red-black elimination, which halves a banded system on a grid without widening its band.

No two red unknowns are coupled, so each follows from its black neighbours: u = P·u_black + f_red/diagonal. What is
left to factorize is the Schur complement PᵀKP.
"""

import copy
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

Inverse = Callable[[np.ndarray], np.ndarray]


def red_unknowns(block: sp.coo_array) -> np.ndarray:
    """A mask of one colour, in those parts of the pattern that two colours can tell apart."""
    coupled = block.row != block.col
    rows, columns = block.row[coupled], block.col[coupled]
    size = block.shape[0]
    # In two crosswise connected copies of the graph, only an odd cycle leads from a node to its twin.
    crossed = sp.coo_array((np.ones(rows.size), (rows, columns + size)), shape=(2 * size, 2 * size))
    labels, twins = connected_components(crossed, connection="weak")[1].reshape(2, size)
    return labels > twins


class Condensation:
    """The elimination of the `red` unknowns of `block`, whose data number the matrix's entries from 1.

    The block has all its diagonal entries, and its unknowns are `order` among the matrix's `size`.
    """

    def __init__(self, block: sp.coo_array, red: np.ndarray, order: np.ndarray, size: int) -> None:
        rows, columns, entries = block.row, block.col, block.data - 1
        rank = np.cumsum(~red) - 1
        self.num_black, self.diagonal = int(rank[-1]) + 1, block.diagonal() - 1
        self.red, self.red_diagonal = order[red], self.diagonal[red]

        # P is −entry/diagonal in a red row, and diagonal/diagonal in a black one.
        kept = np.flatnonzero(np.where(red[rows], rows != columns, rows == columns))
        numbered = sp.csr_array((kept + 1, (order[rows[kept]], rank[columns[kept]])), shape=(size, self.num_black))
        kept = numbered.data - 1
        self.numerators, self.denominators = entries[kept], self.diagonal[rows[kept]]
        self.signs = np.where(red[rows[kept]], -1.0, 1.0)
        self.prolongation, self.restriction = numbered, numbered.T

        # The red rows of KP vanish, so PᵀKP is the black rows of KP: pair each such entry of K with a row of P.
        numbered = sp.csr_array((np.arange(1, kept.size + 1), numbered.indices, numbered.indptr), shape=numbered.shape)
        black = np.flatnonzero(~red[rows])
        pairs = numbered[order[columns[black]]].tocoo()
        pair_rows = rank[rows[black[pairs.row]]]
        lower = pair_rows >= pairs.col
        self.left, self.right = entries[black[pairs.row[lower]]], pairs.data[lower] - 1
        self.bandwidth = int((pair_rows - pairs.col).max())
        self.slots = pairs.col[lower].astype(np.int64) * self.bandwidth + pair_rows[lower]

    def factorize(self, values: np.ndarray, cholesky: Callable[[np.ndarray], Inverse]) -> Inverse:
        """The inverse of a matrix with a positive diagonal, given the `cholesky` of a band with a row per unknown."""
        prolongation, restriction = copy.copy(self.prolongation), copy.copy(self.restriction)
        shares = self.signs * values.take(self.numerators) / values.take(self.denominators)
        prolongation.data = restriction.data = shares
        products = values.take(self.left) * shares.take(self.right)
        band = np.bincount(self.slots, products, minlength=self.num_black * (self.bandwidth + 1))
        solve_black = cholesky(band.reshape(self.num_black, -1))
        direct = np.zeros(prolongation.shape[0])
        direct[self.red] = 1 / values.take(self.red_diagonal)
        return lambda rhs: prolongation @ solve_black(restriction @ rhs) + (direct * rhs.T).T
