"""What δ is for an equation, and how far above it a residual may still be noise."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri
from torch import Tensor

#: The paper's τ.
PAPER_TAU = 2.0
#: `delta="auto"` needs this many numbers.
LEAST_ROWS = 16
#: A given standard deviation is called too low if the data rule out this multiple of it.
TOO_LOW = 1.15
#: A floor of noise takes this many directions. Fewer may all hold signal, unless A does not reach them at all.
LEAST_DIRECTIONS = 8
#: The chance that noise alone lifts some equation of a cycle above its threshold.
FALSE_ALARM = 0.005
#: Steps approach δ from above, so a threshold keeps this distance from it.
_LEAST_MARGIN = 1.05
#: A residual whose entries are more alike than this, at some distance, is not noise.
_MOST_CORRELATION = 0.3


@lru_cache(maxsize=64)
def tau_for(entries: int, count: int) -> float:
    """The τ that Gaussian noise in `entries` numbers seldom exceeds, in any of `count` equations."""
    entries = max(entries, 1)
    return _LEAST_MARGIN * math.sqrt(chdtri(entries, FALSE_ALARM / count) / entries)


def scatter(entries: int) -> float:
    """The relative standard deviation of the norm of Gaussian noise."""
    return 1 / math.sqrt(2 * max(entries, 1))


def most_misfit(spare: float) -> float:
    """The ‖r/σ‖² that `spare` directions of noise seldom exceed, unless σ is too low."""
    return TOO_LOW**2 * float(chdtri(max(spare, 1.0), FALSE_ALARM))


def check_rows(rows: list[int], where: str) -> None:
    if sum(rows) < LEAST_ROWS:
        raise ValueError(
            f"delta='auto' needs at least {LEAST_ROWS} numbers {where} to tell noise from signal, got "
            f"{' + '.join(map(str, rows))}. Give delta or noise_std, or join the equations into larger ones."
        )


class Level(NamedTuple):
    """What the data say about the noise, in the scaled residual."""

    variance: float = 1.0  # the one that the weight rests on
    found: float | None = None  # None if the data do not show it
    is_too_low: bool = False  # whether they rule out the given one


class Likeness(NamedTuple):
    """How much of the residuals' energy is alike between entries that lie some fixed distance apart.

    Every distance is tried, so the order of the axes does not matter.
    """

    alike: float = 0.0
    energy: float = 0.0

    def joined_by(self, residual: Tensor) -> "Likeness":
        values = residual.detach().cpu().double().numpy()
        if len(values) < LEAST_ROWS or not values.any():
            return self
        products = np.fft.irfft(abs(np.fft.rfft(values, 2 * len(values))) ** 2)[: len(values)]
        by_chance = (math.sqrt(2 * math.log(len(values))) + 0.5) * products[0] / math.sqrt(np.count_nonzero(values))
        most = float(products[1:].max())
        return Likeness(self.alike + (most if most > by_chance else 0.0), self.energy + float(products[0]))

    def share(self, fitted_share: float = 0.0) -> float:
        """0 for mere noise. A fit that has spent `fitted_share` of the degrees of freedom has correlated it."""
        return self.alike / self.energy if self.alike > (_MOST_CORRELATION + fitted_share) * self.energy else 0.0
