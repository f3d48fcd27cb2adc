"""Further attempts, for a finish that may have ended in a local minimum or on a saddle."""

from enum import IntEnum
from typing import NamedTuple

from torch import Tensor

from torchlmk.optim.joint.phase import Ending
from torchlmk.rules.noise import PAPER_TAU
from torchlmk.rules.status import Status
from torchlmk.rules.summary import Aim
from torchlmk.space.vectors import random_signs

#: Two attempts that end within this share of each other's misfit have found the same minimum, or as good a one.
_ALIKE = 0.02
#: Unknowns that the derivative does not tell apart are parted by this share of their size.
_NUDGE = 0.1


class Steps(IntEnum):
    PROJECTIONS = 0
    CHECKED = 1
    JOINT = 2


#: In turn: the steps to begin with, and how far beyond x0, as a share of the way that the best attempt went the other
#: way. With None, only the unknown that has strayed furthest goes back to x0. Each finds minima that the others miss.
TACTICS = (
    (Steps.PROJECTIONS, 0.0),
    (Steps.JOINT, None),
    (Steps.CHECKED, 0.0),
    (Steps.PROJECTIONS, 0.25),
    (Steps.PROJECTIONS, 0.5),
)


class Attempts(NamedTuple):
    best: Ending | None = None
    tried: int = 0  # of the tactics
    has_nudged: bool = False

    def after(
        self, ending: Ending | None, centre: Tensor, is_bent: bool
    ) -> tuple["Attempts", tuple[Steps, Tensor] | None]:
        """And how the next one begins, if there is to be one. `ending` is None if the model has failed for good."""
        former = self.best
        is_alike = bool(ending and former and abs(ending.misfit - former.misfit) <= _ALIKE * former.misfit)
        best = ending if ending and (not former or (ending.misfit < former.misfit and not is_alike)) else former
        assert best is not None
        attempts = self._replace(best=best)
        if not (is_bent or best.has_bent or self.tried) or not best.is_steady:
            return attempts, None
        if best.unseen is not None and not self.has_nudged:
            # Steps keep a symmetry of the start, such as two equal terms, and so can end on a saddle.
            signs = random_signs(len(centre), 0, centre) * centre.new_tensor(range(len(centre))).add(1).div(len(centre))
            nudged = best.point * (1 + _NUDGE * signs * best.unseen.to(centre))
            return attempts._replace(has_nudged=True), (Steps.JOINT, nudged)
        if not _may_be_trapped(best) or (is_alike and best.is_noise and self.tried > 1) or self.tried == len(TACTICS):
            return attempts, None
        steps, away = TACTICS[self.tried]
        ways = ((best.point - centre) / centre.where(centre != 0, best.point)).abs().nan_to_num()
        start = best.point.where(ways < ways.max(), centre) if away is None else centre + away * (centre - best.point)
        return attempts._replace(tried=self.tried + 1), (steps, start)


def _may_be_trapped(ending: Ending) -> bool:
    """A residual near the given level speaks of that level, and not of a poor start."""
    summary = ending.summary
    is_near = summary.aim is Aim.GIVEN and summary.level.is_too_low and (summary.level.found or 0.0) <= PAPER_TAU**2
    return ending.verdict.status is Status.STALLED and not is_near
