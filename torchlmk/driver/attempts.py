"""Further attempts for a nonlinear run that has stalled, perhaps in a local minimum."""

from typing import NamedTuple

from torch import Tensor

from torchlmk.driver.finish.state import State
from torchlmk.rules.stopping import Verdict

#: After the first: checked sweeps from x0; joint steps from x0; and sweeps from the other side of x0.
_JOINT, _OPPOSITE = 2, 3
#: Two attempts that end within this share of each other's misfit have found the same minimum, or as good a one.
_ALIKE = 0.02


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
    def is_careful(self) -> bool:
        return 0 < self.ended < _OPPOSITE

    @property
    def is_joint(self) -> bool:
        """Whether the next attempt goes without sweeps."""
        return self.ended == _JOINT

    def start(self, centre: Tensor) -> Tensor:
        """Of the next attempt."""
        return centre if self.ended < _OPPOSITE or self.best is None else centre + (centre - self.best.point) / 2

    def after(self, ending: Ending, is_noise: bool) -> "Attempts":
        """`is_noise` says that the residual looks like noise, so that agreement is no shared trap."""
        if self.best is None:
            return Attempts(1, ending)
        is_alike = abs(ending.misfit - self.best.misfit) <= _ALIKE * self.best.misfit
        best = ending if ending.misfit < self.best.misfit and not is_alike else self.best
        return Attempts(self.ended + 1, best, (is_alike and is_noise) or self.ended == _OPPOSITE)
