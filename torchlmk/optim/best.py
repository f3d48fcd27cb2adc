"""The iterate to return when a run cannot reach its noise level."""

import math
from typing import NamedTuple

from torch import Tensor

from torchlmk.linalg.vectors import norm

#: So few unknowns cannot absorb much noise, and their least-squares solution is the best one.
_FEW_UNKNOWNS = 32


class Best(NamedTuple):
    """The iterate of least misfit, and the one at the corner of the L-curve. While a run improves they are one."""

    closest: Tensor | None = None
    misfit: float = math.inf
    corner: Tensor | None = None
    merit: float = math.inf
    corner_misfit: float = math.inf

    def offered(self, point: Tensor, misfit: float) -> "Best":
        best = self._replace(closest=point, misfit=misfit) if misfit < self.misfit else self
        merit = math.sqrt(misfit) * norm(point)
        if merit < self.merit or misfit < self.corner_misfit / 2 or not self.merit:
            best = best._replace(corner=point, merit=merit, corner_misfit=misfit)
        return best

    def unless_strayed(self, point: Tensor) -> Tensor:
        """`point`; or the corner, if `point` has moved far from it without halving its misfit, and so fits noise."""
        if self.corner is None or len(point) <= _FEW_UNKNOWNS:
            return point
        return self.corner if norm(point - self.corner) > 0.25 * norm(self.corner) > 0 else point
