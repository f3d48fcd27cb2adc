"""The discrepancy principle for Gaussian noise: how far above its level a residual may lie, by the χ² distribution."""

import math
from functools import lru_cache

from scipy.special import chdtri

#: The τ of the paper's experiments.
PAPER_TAU = 2.0
#: The significance level of every statistical test: the chance that noise alone fails it. A convention.
FALSE_ALARM = 0.005
#: The fewest entries from which a noise level is estimated. With 16, its standard error is 18%.
LEAST_ROWS = 16
#: The fewest residual degrees of freedom behind a variance estimate. Fewer may all hold signal. Empirical.
LEAST_DIRECTIONS = 8
#: A given standard deviation is called too low if the data rule out this multiple of it. A convention.
TOO_LOW = 1.15
#: The least factor between τ·δ and the quantile of the noise, since steps approach δ from above. Empirical.
_LEAST_MARGIN = 1.05


@lru_cache(maxsize=64)
def tau_for(entries: int, count: int) -> float:
    """The τ that Gaussian noise in `entries` numbers seldom exceeds, in any of `count` equations."""
    entries = max(entries, 1)
    return _LEAST_MARGIN * math.sqrt(chdtri(entries, FALSE_ALARM / count) / entries)


def scatter(entries: int) -> float:
    """The relative standard deviation of the norm of Gaussian noise."""
    return 1 / math.sqrt(2 * max(entries, 1))


def most_misfit(residual_dof: float) -> float:
    """The ‖r/σ‖² that noise with so many degrees of freedom seldom exceeds, unless σ is too low."""
    return TOO_LOW**2 * float(chdtri(max(residual_dof, 1.0), FALSE_ALARM))


def check_rows(rows: list[int], where: str) -> None:
    if sum(rows) < LEAST_ROWS:
        raise ValueError(
            f"delta='auto' needs at least {LEAST_ROWS} numbers {where} to tell noise from signal, got "
            f"{' + '.join(map(str, rows))}. Give delta or noise_std, or join the equations into larger ones."
        )
