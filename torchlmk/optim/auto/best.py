"""The iterate to go back to when a run cannot reach its noise level."""

import math
from typing import NamedTuple

from torch import Tensor

from torchlmk.space.vectors import norm

#: Going this share of the whole way further, without halving the misfit, is fitting noise.
_STRAYING = 0.25
#: An iterate that has gone less than this share has settled.
_SETTLED = 0.1


class Best(NamedTuple):
    """The iterate of least misfit, and the one at the corner of the L-curve. While a run improves they are one."""

    closest: Tensor | None = None
    misfit: float = math.inf
    corner: Tensor | None = None
    merit: float = math.inf
    corner_misfit: float = math.inf
    first: Tensor | None = None
    first_misfit: float = math.inf

    def offered(self, point: Tensor, misfit: float) -> "Best":
        if self.first is None:
            return Best(point, misfit, first=point, first_misfit=misfit)
        best = self._replace(closest=point, misfit=misfit) if misfit < self.misfit else self
        merit = math.sqrt(misfit) * norm(point - self.first)
        # A curve that has not yet fallen steeply has no corner.
        if misfit < self.first_misfit / 2 and (merit < self.merit or misfit < self.corner_misfit / 2):
            best = best._replace(corner=point, merit=merit, corner_misfit=misfit)
        return best

    def unless_strayed(self, point: Tensor) -> Tensor:
        """`point`; or the corner, if `point` has moved far from it for little gain."""
        has_strayed = _STRAYING < self._share_beyond(self.corner, point) < math.inf
        return self.corner if has_strayed and self.corner is not None else point

    def has_settled(self, point: Tensor, since: Tensor | None = None) -> bool:
        """Since an earlier iterate, or else since the corner."""
        return self._share_beyond(self.corner if since is None else since, point) < _SETTLED

    def _share_beyond(self, earlier: Tensor | None, point: Tensor) -> float:
        """The way from `earlier` to `point`, over that to `earlier`; infinite if there is none."""
        if earlier is None or self.first is None or not (way := norm(earlier - self.first)):
            return math.inf
        return norm(point - earlier) / way
