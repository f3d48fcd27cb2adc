"""Where a derivative has entries, found from products alone, by group testing.

A row that meets just one unknown of a group gives that unknown's index as the ratio of two products, and a third
confirms it. What is known is subtracted, and further groups are tried until random products are explained.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
import torch

from torchlmk.derivatives.adjoint import Adjoint
from torchlmk.derivatives.jacobian import Jacobian
from torchlmk.devices import MEMORY_BUDGET, alike, as_array, moved
from torchlmk.space.parameters import ParameterSpace

#: The most entries that a row may have on average. The search takes about twenty products for each.
LONGEST_ROW = 32
#: A value and its index.
_BYTES_PER_ENTRY = 12
#: The rows whose entries one backward pass counts.
_SAMPLED_ROWS = 8
#: The backward passes that give the lengths of the columns, to a factor of a few.
_COLUMN_PROBES = 4
#: The random products that must be explained. Among many rows in single precision, one would be so by chance.
_WITNESSES = 3
#: So few rows take fewer passes one by one than in groups. Empirical.
_FEW_ROWS = 16
#: And so many are worth that once a group resolves under an eighth of them, as where rounding spoils the ratios.
#: Empirical.
_MOST_SINGLE_ROWS = 128
#: The random groups in all, and those in a row that may find nothing. Empirical.
_MOST_GROUPS, _MOST_VAIN_GROUPS = 8 * LONGEST_ROW, 8
#: The largest share of the unknowns in one of them, and the most by which it changes from one to the next. Empirical.
_MOST_SHARE, _SHARE_STEP = 0.7, 3.0


def has_short_rows(adjoint: Adjoint) -> bool:
    """By one backward pass from a few rows. Gaps, whose residual is zero, would look short in any model."""
    random, is_gap = np.random.default_rng(0), adjoint.ranks.stack(adjoint.unit == 0).cpu().numpy()
    rows = np.arange(len(is_gap)) if is_gap.all() else np.flatnonzero(~is_gap)
    rows = random.choice(rows, min(len(rows), _SAMPLED_ROWS), replace=False)
    length = np.count_nonzero(_sum_of_rows(adjoint, rows, random.uniform(1, 2, len(rows)))) / len(rows)
    return bool(length <= LONGEST_ROW and _BYTES_PER_ENTRY * length * adjoint.rows <= MEMORY_BUDGET)


def whole_jvp(jacobian: Jacobian, direction: np.ndarray) -> np.ndarray:
    """A v with the rows of all ranks, which therefore all come to the same decisions."""
    space = jacobian.space
    image = jacobian.jvp(moved(torch.from_numpy(direction), space.device, space.dtype))
    whole = as_array(jacobian.ranks.stack(image))
    if not np.isfinite(whole).all():
        raise FloatingPointError("The derivative is not finite")
    return whole


def entries_of(jacobian: Jacobian) -> sp.csr_array:
    """As True. Rows that are too long for the search are left unfinished."""
    search = _Search(jacobian)
    for group in _groups_by_axis(jacobian.space, search.candidates):
        if len(search.open_rows) > _FEW_ROWS:
            search.test(group)
    share, in_vain = _MOST_SHARE, 0
    for _ in range(_MOST_GROUPS):
        is_hopeless = in_vain == _MOST_VAIN_GROUPS or 2 * LONGEST_ROW * share < 1 or search.is_too_large
        if len(search.open_rows) <= _FEW_ROWS or is_hopeless:
            break
        found, missed = search.test(search.random_group(share))
        # A row most often meets just one unknown if it meets one on average, and so none with the chance 1/e.
        met = -math.log(max(missed, 1e-9))
        share = min(share / min(max(met, 1 / _SHARE_STEP), _SHARE_STEP), _MOST_SHARE)
        in_vain = 0 if found else in_vain + 1
        if 8 * found < len(search.open_rows) <= _MOST_SINGLE_ROWS and share > _MOST_SHARE / _SHARE_STEP:
            break
    if len(search.open_rows) <= _MOST_SINGLE_ROWS:
        search.read_open_rows()
    return search.entries()


class _Search:
    """On A with columns of about unit length, so that no unit decides what is negligible."""

    def __init__(self, jacobian: Jacobian) -> None:
        self._jacobian, self._random = jacobian, np.random.default_rng(0)
        # Signs alone would cancel in a column with two equal entries.
        weights = self._random.standard_normal((_COLUMN_PROBES, jacobian.rows))
        columns = np.linalg.norm([_sum_of_rows(jacobian, np.arange(jacobian.rows), one) for one in weights], axis=0) / 2
        self.candidates = np.flatnonzero(columns)
        self._scaling = np.divide(1, columns, out=np.zeros_like(columns), where=columns > 0)
        self._known = self._additions = sp.csr_array((jacobian.rows, len(columns)))
        self._witnesses = np.stack([self._weights(len(columns)) for _ in range(_WITNESSES)], 1)
        self._unexplained = np.stack([whole_jvp(jacobian, one * self._scaling) for one in self._witnesses.T], 1)
        # The ratio of two products has about half of their digits to spare, even after cancellation.
        self._base = max(round(jacobian.product_eps**-0.4), 2)
        sizes = abs(self._unexplained).max(1)
        self._negligible = jacobian.product_eps**0.75 * (sizes + math.sqrt(np.mean(sizes**2)))
        self.open_rows = np.flatnonzero(sizes > self._negligible)

    @property
    def is_too_large(self) -> bool:
        return bool(_BYTES_PER_ENTRY * self._known.nnz > MEMORY_BUDGET)

    def random_group(self, share: float) -> np.ndarray:
        return self._random.choice(self.candidates, math.ceil(share * len(self.candidates)), replace=False)

    def test(self, group: np.ndarray) -> tuple[int, float]:
        """How many entries it has found, and the share of the open rows that meet no unknown of the `group`."""
        rows, weights = self.open_rows, self._weights(len(group))
        known = self._known[rows]

        def within(entries: np.ndarray) -> np.ndarray:
            return np.bincount(group, entries, len(self._scaling))

        def product(factors: np.ndarray | float) -> np.ndarray:
            direction = within(weights * factors)
            return whole_jvp(self._jacobian, direction * self._scaling)[rows] - known @ direction

        plain = product(1.0)
        # Where nothing is subtracted, even a negligible entry is exact. It may not stay negligible.
        is_met = abs(plain) > self._negligible[rows] / 2 * (known @ within(weights) != 0)
        is_single, places = is_met.copy(), np.zeros(len(rows), int)
        if len(group) > 1 and is_met.any():
            plain[~is_met], unit = math.inf, 1
            while unit < len(group):
                digits = (product(np.arange(len(group)) // unit % self._base) / plain).clip(-1, self._base)
                is_single &= abs(digits - digits.round()) < 0.25
                places, unit = places + unit * digits.round().astype(int), unit * self._base
            marks, places = self._random.uniform(-1, 1, len(group)), places.clip(0, len(group) - 1)
            is_single &= abs(product(marks) / plain - marks[places]) < 1 / self._base
        places = places[is_single]
        self._add(rows[is_single], group[places], plain[is_single] / weights[places])
        return len(places), 1 - is_met.mean()

    def read_open_rows(self) -> None:
        for row in self.open_rows[:, None]:
            left = _sum_of_rows(self._jacobian, row, np.ones(1)) * self._scaling - self._known[row].toarray()[0]
            columns = np.flatnonzero(left)
            self._add(row.repeat(len(columns)), columns, left[columns])

    def entries(self) -> sp.csr_array:
        """An entry that a row has seemed to have by chance was found again with the other sign, and has cancelled."""
        return abs(self._known) > self._additions / self._base

    def _add(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        added = sp.csr_array((values, (rows, columns)), self._known.shape)
        self._known, self._additions = self._known + added, self._additions + abs(added)
        self._unexplained -= added @ self._witnesses
        is_open = abs(self._unexplained[self.open_rows]).max(1) > self._negligible[self.open_rows]
        self.open_rows = self.open_rows[is_open]

    def _weights(self, count: int) -> np.ndarray:
        return self._random.uniform(1, 2, count) * self._random.choice([-1, 1], count)


def _groups_by_axis(space: ParameterSpace, candidates: np.ndarray) -> Iterator[np.ndarray]:
    """A row often meets one item of a tensor, such as a point. A group has the same coordinate of all its items."""
    if len(candidates) <= LONGEST_ROW:
        yield from candidates[:, None]
        return
    labels, first = [], 0
    for block in space.blocks:
        shape = [1 if size == max(block.shape) > LONGEST_ROW else size for size in block.shape]
        shape = shape if math.prod(shape) <= LONGEST_ROW else [1] * len(shape)
        labels.append(np.broadcast_to(first + np.arange(math.prod(shape)).reshape(shape), block.shape).flatten())
        first += math.prod(shape)
    own = np.concatenate(labels)[candidates]
    if len(distinct := np.unique(own)) <= 2 * LONGEST_ROW:
        yield from (candidates[own == label] for label in distinct)


def _sum_of_rows(adjoint: Adjoint, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`rows` count those of all ranks."""
    whole = np.zeros(adjoint.rows)
    whole[rows] = weights
    own = torch.from_numpy(whole[adjoint.equation.first_row :][: len(adjoint.unit)])
    return as_array(adjoint.vjp(alike(own, adjoint.unit)))
