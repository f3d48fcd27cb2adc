"""What δ is for an equation, and how far above it a residual may still be noise."""

import math
from collections.abc import Iterable
from functools import lru_cache

import numpy as np
from scipy.special import chdtri
from torch import Tensor

#: The paper's τ.
PAPER_TAU = 2.0
#: `delta="auto"` needs this many numbers.
LEAST_ROWS = 16
#: A given standard deviation is called too low if the data rule out this multiple of it.
TOO_LOW = 1.15
#: A level is ruled out by this many standard deviations of its estimate.
_DEVIATIONS = 3
#: The chance that noise alone lifts some equation of a cycle above its threshold.
FALSE_ALARM = 0.005
#: Steps approach δ from above, so a threshold keeps this distance from it.
_LEAST_MARGIN = 1.05
#: A residual whose entries are more alike than this, at some distance, is not noise.
_MOST_CORRELATION = 0.3


@lru_cache(maxsize=64)
def tau_for(entries: int, count: int, chance: float = FALSE_ALARM) -> float:
    """The τ that Gaussian noise in `entries` numbers seldom exceeds, in any of `count` equations."""
    entries = max(entries, 1)
    return _LEAST_MARGIN * math.sqrt(chdtri(entries, chance / count) / entries)


def scatter(entries: int) -> float:
    """The relative standard deviation of the norm of Gaussian noise."""
    return 1 / math.sqrt(2 * max(entries, 1))


def tolerated_excess(spare: int) -> float:
    """The factor by which a level found from `spare` entries may exceed the given one, with that not called too low."""
    return TOO_LOW * (1 + _DEVIATIONS * scatter(spare))


def check_rows(rows: list[int], where: str) -> None:
    if sum(rows) < LEAST_ROWS:
        raise ValueError(
            f"delta='auto' needs at least {LEAST_ROWS} numbers {where} to tell noise from signal, got "
            f"{' + '.join(map(str, rows))}. Give delta or noise_std, or join the equations into larger ones."
        )


def correlated_share(residuals: Iterable[Tensor], fitted_share: float = 0.0) -> float:
    """The share of the residuals' energy that is alike between entries some fixed distance apart; 0 for mere noise.

    Every distance is tried, so the order of the axes does not matter. A fit that has spent `fitted_share` of the
    entries' degrees of freedom has filtered the noise, and so has correlated it.
    """
    alike = energy = 0.0
    for residual in residuals:
        values = residual.detach().cpu().double().numpy()
        if len(values) < LEAST_ROWS or not values.any():
            continue
        products = np.fft.irfft(abs(np.fft.rfft(values, 2 * len(values))) ** 2)[: len(values)]
        by_chance = (math.sqrt(2 * math.log(len(values))) + 0.5) * products[0] / math.sqrt(np.count_nonzero(values))
        alike, energy = alike + products[1:].max() * (products[1:].max() > by_chance), energy + products[0]
    return alike / energy if alike > (_MOST_CORRELATION + fitted_share) * energy else 0.0
