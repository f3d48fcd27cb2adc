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

from torchlmk.space.parameters import ParameterSpace, checked_square
from torchlmk.space.vectors import MEMORY_BUDGET

#: The cuts of this many cycles are kept, within these limits. Fewer than the least that helps are not kept at all.
_CYCLES, _USUAL, _MOST, _LEAST = 3, 32, 96, 4
#: Limits the leverage of nearly opposite cuts, which a nonlinear model does not bear out. A move that a trial
#: will check can afford more.
RIDGE, CHECKED_RIDGE = 0.01, 1e-3
#: A wholly doubtful cut loses this share of its depth.
SETBACK = 0.7


def capacity(space: ParameterSpace, count: int, budget: int = MEMORY_BUDGET) -> int:
    """How many cuts are kept for `count` equations, within a `budget` of bytes."""
    kept = min(max(_USUAL, min(_CYCLES * count, _MOST)), budget // (space.size * space.dtype.itemsize) - 1)
    # Few unknowns are pinned down by few cuts, and older ones only carry the errors of their linearization.
    return max(_LEAST, min(kept, 2 * space.size)) if kept >= _LEAST else 0


class Cuts(NamedTuple):
    """The half-spaces `normals` @ (z − `anchor`) ≥ `gaps`, whose normals are covectors of unit length in the metric.

    `normals` is a ring with one spare row. A new cut is written there, so the former `Cuts` stay valid without a copy.
    """

    normals: Tensor
    gaps: np.ndarray
    depths: np.ndarray  # the gaps when the cuts were made
    doubts: np.ndarray  # from 0 to 1: how far a nonlinear model may belie each
    gram: np.ndarray
    anchor: Tensor
    size: int  # the rows of the full ring
    added: int = 0

    @classmethod
    def none(cls, point: Tensor, capacity: int) -> "Cuts":
        return cls(
            point.new_empty(0, len(point)), np.zeros(0), np.zeros(0), np.zeros(0), np.zeros((0, 0)), point, capacity + 1
        )

    def with_cut(self, covector: Tensor, vector: Tensor, point: Tensor, depth: float, doubt: float = 0.0) -> "Cuts":
        """Add ⟨covector, z − point⟩ ≥ depth, with `vector` the covector in the metric. `point` is the new anchor."""
        slot, used = self.added % self.size, min(self.added + 1, self.size)
        normals = self.normals
        if len(normals) < self.size:
            normals = point.new_empty(self.size, len(point))
            normals[: len(self.normals)] = self.normals
        normals[slot] = covector
        products = (torch.stack([vector, point - self.anchor]) @ normals[:used].T).cpu().double().numpy()
        length = math.sqrt(checked_square(products[0, slot]))
        if not length:
            return self
        normals[slot] /= length
        gaps, gram, known = np.zeros(used), np.zeros((used, used)), len(self.gaps)
        gaps[:known], gram[:known, :known] = self.gaps - products[1, :known], self.gram
        gram[slot] = gram[:, slot] = products[0] / length
        gaps[slot], gram[slot, slot] = depth / length, 1.0
        depths, doubts = np.resize(self.depths, used), np.resize(self.doubts, used)
        depths[slot], doubts[slot] = gaps[slot], doubt
        return Cuts(normals, gaps, depths, doubts, gram, point, self.size, self.added + 1)

    def in_metric(self, space: ParameterSpace) -> "Cuts":
        """The same half-spaces, for projections in the diagonal metric of `space`."""
        normals = self.normals[: len(self.gaps)]
        weights = space.inverse_gram(torch.ones_like(self.anchor))
        rows = [(part * weights) @ normals.T for part in normals.split(_LEAST)]
        return self._replace(gram=torch.cat(rows).cpu().double().numpy()) if len(normals) else self

    def distance(self, point: Tensor) -> float:
        """How far `point` lies outside the half-space that it misses most."""
        reached = (self.normals[: len(self.gaps)] @ (point - self.anchor)).cpu().numpy()
        return float((self.gaps - reached)[self._live].max(initial=0.0))

    def projection(
        self, space: ParameterSpace, held: Tensor | None, ridge: float, nonlinearity: float = 0.0
    ) -> Tensor | None:
        """The move from the anchor into all half-spaces, if it can be computed.

        With a `nonlinearity` of up to 1, doubtful cuts are set back, and all but the newest give way to the others.
        """
        live, weights, doubts = self._live, np.zeros(len(self.gaps)), nonlinearity * self.doubts
        gaps = self.gaps - SETBACK * doubts * self.depths
        doubts[(self.added - 1) % self.size] = 0.0
        lengths = np.sqrt(self.gram.diagonal()[live])
        gram = self.gram[live][:, live] / lengths / lengths[:, None] + np.diag(ridge + doubts[live] ** 2)
        root, info = dpotrf(gram, overwrite_a=True)
        if info:
            return None
        try:
            weights[live] = nnls(root, dtrtrs(root, gaps[live] / lengths, trans=1)[0])[0] / lengths
        except (RuntimeError, ValueError):
            return None
        if not weights.sum() < torch.finfo(self.anchor.dtype).max:
            return None
        covector = torch.zeros_like(self.anchor)
        for slot in np.flatnonzero(weights):
            covector.add_(self.normals[slot], alpha=weights[slot])
        return space.inverse_gram(covector, held)

    def stored(self) -> "Cuts":
        """With a copy of the rows in use, which later steps do not overwrite."""
        normals = torch.zeros_like(self.normals[: len(self.gaps)])
        normals[self._live] = self.normals[self._live]
        return self._replace(normals=normals)

    @property
    def _live(self) -> np.ndarray:
        slots = np.arange(len(self.gaps))
        return slots[slots != self.added % self.size]
