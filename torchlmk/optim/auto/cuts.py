"""`alpha="auto"` keeps what recent steps have achieved, which saves most of the cycles where equations are alike.

A step h aimed at the noise level is a projection: for a linear model, every solution lies in the half-space
<h, z − (x + h)> ≥ 0. The next equation's step may leave that half-space again. Projecting its end point onto the
intersection of the recent half-spaces moves it no further from any solution, and takes no derivative.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import solve_triangular
from scipy.optimize import nnls
from torch import Tensor

from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.vectors import MEMORY_BUDGET, dot

MOST_CUTS = 32


def capacity(space: ParameterSpace) -> int:
    """How many cuts are kept: an eighth of the memory budget, and none if that is too few to help."""
    count = min(MOST_CUTS, MEMORY_BUDGET // 8 // (space.size * space.dtype.itemsize))
    return count if count >= 4 else 0


class Cuts(NamedTuple):
    """Half-spaces `normals` @ z ≥ `levels`, oldest first. The normals are covectors of unit length in the metric."""

    normals: Tensor
    levels: Tensor
    gram: Tensor

    @classmethod
    def none(cls, like: Tensor) -> "Cuts":
        return cls(
            like.new_zeros(0, len(like)), torch.zeros(0, dtype=torch.float64), torch.zeros(0, 0, dtype=torch.float64)
        )

    def with_step(
        self, space: ParameterSpace, step: Tensor, covector: Tensor, end: Tensor, nonlinearity: float
    ) -> "Cuts":
        """Add the cut of a `step` to `end`, moved back by a tenth of its length and by its observed `nonlinearity`."""
        length = abs(dot(step, covector)) ** 0.5
        if not 0 < length < np.inf:
            return self
        first = max(0, len(self.levels) + 1 - capacity(space))
        normals = torch.cat([self.normals[first:], covector[None] / length])
        gram = np.empty((len(normals), len(normals)))
        gram[:-1, :-1] = self.gram.cpu().numpy()[first:, first:]
        gram[-1] = gram[:, -1] = (normals @ step).cpu().numpy() / length
        levels = np.append(
            self.levels.cpu().numpy()[first:], dot(covector, end) / length - (0.1 + nonlinearity) * length
        )
        return Cuts(normals, torch.from_numpy(levels), torch.from_numpy(gram))

    def is_left(self, point: Tensor, least: float) -> bool:
        """Whether `point` lies outside some half-space by more than `least`."""
        return bool(self._violations(point).max(initial=0.0) > least)

    def projection(self, space: ParameterSpace, point: Tensor, held: Tensor | None) -> Tensor | None:
        """The move from `point` into all half-spaces, if it can be computed."""
        violations = self._violations(point)
        # The ridge limits the leverage of nearly opposite cuts, which a nonlinear model does not bear out.
        gram = self.gram.cpu().numpy() + 1e-3 * np.eye(len(violations))
        try:
            root = np.linalg.cholesky(gram)
            weights = nnls(root.T, solve_triangular(root, violations, lower=True, check_finite=False))[0]
        except (np.linalg.LinAlgError, RuntimeError):
            return None
        return space.inverse_gram(torch.from_numpy(weights).to(point) @ self.normals, held)

    def _violations(self, point: Tensor) -> np.ndarray:
        return self.levels.cpu().numpy() - (self.normals @ point).cpu().numpy()
