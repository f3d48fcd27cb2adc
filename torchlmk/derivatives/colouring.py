"""A sparse derivative from a few products: columns that share no row share one (Curtis, Powell and Reid, 1974)."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from torchlmk.derivatives.jacobian import Jacobian
from torchlmk.derivatives.sparsity import entries_of, has_short_rows, whole_jvp

#: The bits of a word. So many products for each step would cost about as much as steps without the matrix.
_MOST_COLOURS = 64


class Pattern(NamedTuple):
    """Of one equation, in compressed rows."""

    pointers: np.ndarray
    indices: np.ndarray
    columns: np.ndarray  # that have an entry
    colours: np.ndarray  # of those

    def matrix(self, values: np.ndarray, size: int) -> sp.csr_array:
        return sp.csr_array((values, self.indices, self.pointers), (len(self.pointers) - 1, size))


def sparse_jacobian(jacobian: Jacobian, known: Pattern | None) -> tuple[Pattern, sp.csr_array] | None:
    """With the rows of all ranks. A `known` pattern grows if it no longer holds. None if A is not sparse."""
    is_known = known is not None and len(known.pointers) == jacobian.rows + 1
    if known is not None and is_known and (matrix := _checked(jacobian, known)) is not None:
        return known, matrix
    entries = entries_of(jacobian)
    if known is not None and is_known:
        entries = entries + known.matrix(np.ones(len(known.indices), bool), jacobian.space.size)
    if (pattern := _coloured(entries)) is None or (matrix := _checked(jacobian, pattern)) is None:
        return None
    return pattern, matrix


def stacked_jacobian(equations: Iterable[tuple[Jacobian, float]]) -> sp.csr_array | None:
    """Of all, each divided by its scale. None at the first that is not sparse."""
    parts = []
    for jacobian, scale in equations:
        if not has_short_rows(jacobian) or (found := sparse_jacobian(jacobian, None)) is None:
            return None
        parts.append(found[1] / scale)
    return sp.vstack(parts, "csr")


def _coloured(entries: sp.csr_array) -> Pattern | None:
    """Greedily, the longest columns first (Welsh and Powell, 1967)."""
    by_column = entries.tocsc()
    lengths, pointers = np.diff(by_column.indptr), by_column.indptr.tolist()
    columns = np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)]
    used_in_row, colours = np.zeros(entries.shape[0], np.uint64), []
    for column in columns.tolist():
        rows = by_column.indices[pointers[column] : pointers[column + 1]]
        used = used_in_row[rows]
        taken = int(np.bitwise_or.reduce(used))
        colours.append((~taken & (taken + 1)).bit_length() - 1)
        if colours[-1] == _MOST_COLOURS:
            return None
        used_in_row[rows] = used | np.uint64(1 << colours[-1])
    return Pattern(
        entries.indptr.astype(np.int32), entries.indices.astype(np.int32), columns, np.array(colours, np.int8)
    )


def _checked(jacobian: Jacobian, pattern: Pattern) -> sp.csr_array | None:
    """The matrix, if a random product agrees with it."""
    size, values = jacobian.space.size, np.empty(len(pattern.indices))
    colours = np.full(size, -1, np.int8)
    colours[pattern.columns] = pattern.colours
    rows, of_entries = np.arange(jacobian.rows).repeat(np.diff(pattern.pointers)), colours[pattern.indices]
    # As many products at once as take the memory of the matrix, so that its entries are written in their order.
    count, width = int(colours.max()) + 1, len(values) // jacobian.rows + 1
    for first in range(0, count, width):
        last = min(first + width, count)
        images = np.stack([whole_jvp(jacobian, (colours == one).astype(float)) for one in range(first, last)])
        np.copyto(values, images[(of_entries - first) % len(images), rows], where=of_entries >= first)
    matrix, lengths = pattern.matrix(values, size), np.sqrt(np.bincount(pattern.indices, values**2, size))
    lengths[lengths == 0] = np.median(lengths[lengths > 0]) if lengths.any() else 1.0
    direction = np.random.default_rng(jacobian.seed).standard_normal(size) / lengths
    image = whole_jvp(jacobian, direction)
    is_right = np.linalg.norm(matrix @ direction - image) <= jacobian.product_eps**0.5 * np.linalg.norm(image)
    return matrix if is_right else None
