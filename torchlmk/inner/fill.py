"""What a sparse Cholesky factor would cost, found before any of it is formed."""

import numpy as np
import scipy.sparse as sp

from torchlmk.devices import MEMORY_BUDGET

#: A value and its index.
_MOST_ENTRIES = MEMORY_BUDGET // 16
#: The operations for each entry of the Jacobian that take about as long as a solve by L-BFGS; and so few that they
#: never matter, as they take a second. Empirical.
_WORK_PER_ENTRY, _LITTLE_WORK = 5000, 1e9
#: The graph of a mesh or a chain hardly grows as it is eliminated. One whose edges grow by this factor has no small
#: separators, and would be slow to play out. Empirical.
_MOST_GROWTH = 4


def can_afford_factor(jacobian: sp.csr_array) -> bool:
    """Of AᵀA, for an A with the entries of this one.

    It plays the elimination on the graph alone, by multiple minimum degree (Liu, 1985), until the answer is sure.
    """
    entries = sp.csr_array((np.ones(jacobian.nnz, bool), jacobian.indices, jacobian.indptr), jacobian.shape)
    random, size = np.random.default_rng(0), entries.shape[1]
    room, work = float(_MOST_ENTRIES), max(_WORK_PER_ENTRY * entries.nnz, _LITTLE_WORK)
    graph, sizes = (entries.T @ entries + sp.identity(size, bool, "csr")).tocsr(), np.ones(size)
    most_edges = _MOST_GROWTH * graph.nnz
    while (left := sizes.sum()) ** 2 / 2 > room or left**3 / 3 > work:
        # Unknowns with the same neighbours, as the coordinates of a point have, become one node.
        hashes = graph @ random.integers(2**40, size=len(sizes))
        _, kept, nodes = np.unique(hashes, return_index=True, return_inverse=True)
        graph, sizes = graph[kept][:, kept], np.bincount(nodes, sizes)
        if graph.nnz > most_edges:
            return False
        degrees = graph @ sizes
        keys = degrees + random.random(len(sizes))
        is_pivot = keys == np.minimum.reduceat(keys[graph.indices], graph.indptr[:-1])
        is_pivot &= degrees <= 2 * np.quantile(degrees, 0.25)
        counts, lengths = sizes[is_pivot], degrees[is_pivot] - sizes[is_pivot] / 2
        room, work = room - counts @ lengths, work - counts @ (lengths**2 + counts**2 / 12)
        if room < 0 or work < 0:
            return False
        rest = graph[np.flatnonzero(~is_pivot)]
        coupling = rest[:, np.flatnonzero(is_pivot)]
        graph, sizes = (rest[:, np.flatnonzero(~is_pivot)] + coupling @ coupling.T).tocsr(), sizes[~is_pivot]
    return True
