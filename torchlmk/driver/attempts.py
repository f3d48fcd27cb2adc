"""Further attempts from x0, for a nonlinear run that has stalled: with checked sweeps, then with joint steps alone."""

from typing import NamedTuple

from torch import Tensor

from torchlmk.rules.stopping import Verdict

_MOST = 3
#: Two attempts that end within this share of each other's misfit have found the same minimum, or as good a one.
_ALIKE = 0.02


class Ending(NamedTuple):
    point: Tensor
    misfit: float
    verdict: Verdict
    weight: float | None = None
    noise_std: list[float] | None = None


class Attempts(NamedTuple):
    ended: int = 0
    best: Ending | None = None
    is_over: bool = False

    @property
    def is_joint(self) -> bool:
        """Whether the next attempt goes without sweeps."""
        return self.ended == _MOST - 1

    def after(self, ending: Ending) -> "Attempts":
        if self.best is None:
            return Attempts(1, ending)
        is_alike = abs(ending.misfit - self.best.misfit) <= _ALIKE * self.best.misfit
        best = ending if ending.misfit < self.best.misfit and not is_alike else self.best
        return Attempts(self.ended + 1, best, is_alike or self.ended + 1 == _MOST)
