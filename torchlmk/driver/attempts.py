"""Further attempts for a nonlinear run that has stalled, perhaps in a local minimum."""

from typing import NamedTuple

from torch import Tensor

from torchlmk.driver.finish.state import State
from torchlmk.rules.stopping import Verdict

#: Two attempts that end within this share of each other's misfit have found the same minimum, or as good a one.
_ALIKE = 0.02


class Tactic(NamedTuple):
    away: float = 0.0  # it starts on the other side of x0, by this share of the way that the best attempt went
    is_careful: bool = False  # checked steps in place of projections
    is_joint: bool = False  # no sweeps at all


#: In turn. Each finds minima that the others miss, and the cheap ones come first.
TACTICS = Tactic(), Tactic(away=0.25), Tactic(is_careful=True), Tactic(is_joint=True), Tactic(away=0.5)


class Ending(NamedTuple):
    point: Tensor
    misfit: float
    verdict: Verdict
    weight: float | None = None
    finish: State | None = None


class Attempts(NamedTuple):
    ended: int = 0
    best: Ending | None = None
    is_over: bool = False

    @property
    def tactic(self) -> Tactic:
        """Of the next attempt."""
        return TACTICS[self.ended % len(TACTICS)]

    def start(self, centre: Tensor) -> Tensor:
        assert self.best is not None
        return centre + self.tactic.away * (centre - self.best.point)

    def skipped(self) -> "Attempts":
        return self._replace(ended=self.ended + 1, is_over=self.ended + 1 == len(TACTICS))

    def after(self, ending: Ending, is_noise: bool) -> "Attempts":
        """`is_noise` says that the residual looks like noise, so that agreement is no shared trap."""
        if self.best is None:
            return Attempts(1, ending)
        is_alike = abs(ending.misfit - self.best.misfit) <= _ALIKE * self.best.misfit
        best = ending if ending.misfit < self.best.misfit and not is_alike else self.best
        return Attempts(self.ended + 1, best, True) if is_alike and is_noise else self.skipped()._replace(best=best)
