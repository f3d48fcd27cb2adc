"""Half-spaces that hold the solutions, and the projection onto all of them.

Each visit shows on which side of a plane the solutions of its equation lie. The next equation's step may cross that
plane again. Projecting onto the intersection of the recent half-spaces moves no further from any solution of a linear
model, and takes no pass.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg.lapack import dpotrf, dtrtrs
from scipy.optimize import nnls
from torch import Tensor

from torchlmk.devices import as_array, memory_budget
from torchlmk.space.parameters import ParameterSpace, checked_square

#: The most cuts that are kept, and the fewest that help. Empirical.
MOST, _LEAST = 96, 4
#: The cycles for which those of a nonlinear model are kept, and the fewest steps. Empirical.
_CYCLES, USUAL = 3, 32
#: The projections in a row in which a cut may be inactive before it is dropped. Empirical.
_MOST_INACTIVE = 8
#: A nonlinear model's cut loses the first share of its depth, and the second too if it is wholly doubtful. Empirical.
SHORTFALL, SETBACK = 0.05, 0.665
#: The ridge on the cuts' Gram matrix, for a linear model and a nonlinear one. It limits the leverage of nearly opposite
#: cuts. Empirical.
RIDGE, NONLINEAR_RIDGE = 1e-3, 0.01
#: A linear model's cuts are exact but for the noise, whose share of ‖r‖² adds to the ridge with this weight. Empirical.
NOISE_RIDGE = 0.5
#: What is known of a cut: its gap, and that when it was made; how far a nonlinear model may belie it, and the share of
#: noise in it, both from 0 to 1; and how many cuts there had been when it was made, and when it was last needed.
_GAP, _DEPTH, _DOUBT, _NOISE, _MADE, _NEEDED, _FACTS = range(7)


def capacity(space: ParameterSpace, share: float = 1.0) -> int:
    """How many cuts are kept, within this `share` of the memory budget."""
    kept = min(MOST, int(share * memory_budget(space.device)) // (space.size * space.dtype.itemsize) - 1)
    # Few unknowns are pinned down by few cuts, and older ones only carry the errors of their linearization.
    return max(_LEAST, min(kept, 2 * space.size)) if kept >= _LEAST else 0


def lifetime(count: int, nonlinearity: float) -> float:
    """For how many steps a cut is trusted, with `count` equations. Those of a linear model never go out of date."""
    return max(USUAL, _CYCLES * count) / nonlinearity if nonlinearity else math.inf


class Cuts(NamedTuple):
    """The half-spaces `normals[rows]` @ (z − `anchor`) ≥ gaps, oldest first. The normals are covectors.

    A new cut is written to a row that is not in use, so the former `Cuts` stay valid without a copy.
    """

    normals: Tensor
    rows: np.ndarray
    facts: np.ndarray
    gram: np.ndarray
    anchor: Tensor
    capacity: int
    added: int = 0

    @classmethod
    def none(cls, point: Tensor, capacity: int) -> "Cuts":
        normals = point.new_empty(0, len(point))
        return cls(normals, np.zeros(0, int), np.zeros((0, _FACTS)), np.zeros((0, 0)), point, capacity)

    def with_cut(
        self, covector: Tensor, vector: Tensor, point: Tensor, depth: float, doubt: float = 0.0, noise: float = 0.0
    ) -> "Cuts":
        """Add ⟨covector, z − point⟩ ≥ depth, with `vector` the covector in the metric. `point` is the new anchor."""
        normals, taken = self.normals, set(self.rows.tolist())
        if len(normals) <= self.capacity:
            normals = point.new_empty(self.capacity + 1, len(point))
            normals[: len(self.normals)] = self.normals
        row = next(row for row in range(len(normals)) if row not in taken)
        normals[row] = covector
        rows = normals[: max(taken | {row}) + 1]
        products, reached = torch.stack([rows @ vector, rows @ (point - self.anchor)]).cpu().numpy()
        if not checked_square(float(products[row])):
            return self
        old = self._only(slice(1, None)) if len(taken) == self.capacity else self
        facts, gram = np.empty((len(old.gram) + 1, _FACTS)), np.empty((len(old.gram) + 1,) * 2)
        facts[:-1], facts[-1] = old.facts, (depth, depth, doubt, noise, self.added, self.added)
        facts[:-1, _GAP] -= reached[old.rows]
        used = np.concatenate([old.rows, [row]])
        gram[:-1, :-1] = old.gram
        gram[-1] = gram[:, -1] = products[used]
        return Cuts(normals, used, facts, gram, point, self.capacity, self.added + 1)

    def pruned(self, weights: np.ndarray, lifetime: float) -> "Cuts":
        """After a projection with these `weights`: without the cuts that have been inactive, or are past their time."""
        facts = self.facts.copy()
        facts[weights > 0, _NEEDED] = self.added
        is_kept = (facts[:, _NEEDED] > self.added - _MOST_INACTIVE) & (facts[:, _MADE] > self.added - lifetime)
        cuts = self._replace(facts=facts)
        return cuts if is_kept.all() else cuts._only(is_kept)

    def in_metric(self, space: ParameterSpace) -> "Cuts":
        """The same half-spaces, for projections in the diagonal metric of `space`."""
        if not len(self.rows):
            return self
        normals, weights = self._in_use, space.inverse_gram(torch.ones_like(self.anchor))
        gram = as_array(torch.cat([(part * weights) @ normals.T for part in normals.split(_LEAST)]))
        return self._replace(gram=gram[self.rows][:, self.rows])

    def distance(self, point: Tensor) -> float:
        """How far `point` lies outside the half-space that it misses most."""
        reached = (self._in_use @ (point - self.anchor)).cpu().numpy()
        return float(((self.facts[:, _GAP] - reached[self.rows]) / np.sqrt(self.gram.diagonal())).max(initial=0.0))

    def weights(self, nonlinearity: float = 0.0) -> np.ndarray | None:
        """Of the normals, in the move from the anchor into all half-spaces; if they can be computed.

        With a `nonlinearity` of up to 1, doubtful cuts are set back, and all but the newest give way to the others.
        """
        doubts, lengths = nonlinearity * self.facts[:, _DOUBT], np.sqrt(self.gram.diagonal())
        gaps = self.facts[:, _GAP] - (SHORTFALL * nonlinearity + SETBACK * doubts) * self.facts[:, _DEPTH]
        doubts[-1] = 0.0
        ridge = nonlinearity * NONLINEAR_RIDGE + (1 - nonlinearity) * (RIDGE + NOISE_RIDGE * self.facts[:, _NOISE])
        root, info = dpotrf(self.gram / lengths / lengths[:, None] + np.diag(ridge + doubts**2), overwrite_a=True)
        if info:
            return None
        try:
            weights = nnls(root, dtrtrs(root, gaps / lengths, trans=1)[0])[0] / lengths
        except (RuntimeError, ValueError):
            return None
        return weights if weights.sum() < torch.finfo(self.anchor.dtype).max else None

    def combined(self, weights: np.ndarray) -> Tensor:
        covector = torch.zeros_like(self.anchor)
        for row, weight in zip(self.rows.tolist(), weights.tolist(), strict=True):
            if weight:
                covector.add_(self.normals[row], alpha=weight)
        return covector

    def stored(self) -> "Cuts":
        """With a copy of the rows in use, which later steps do not overwrite."""
        normals = torch.zeros_like(self._in_use)
        normals[self.rows] = self.normals[self.rows]
        return self._replace(normals=normals)

    @property
    def _in_use(self) -> Tensor:
        return self.normals[: self.rows.max(initial=-1) + 1]

    def _only(self, kept: np.ndarray | slice) -> "Cuts":
        return self._replace(rows=self.rows[kept], facts=self.facts[kept], gram=self.gram[kept][:, kept])
