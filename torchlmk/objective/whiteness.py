"""Whether residuals are white noise, by their autocorrelation."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchlmk.devices import as_array
from torchlmk.objective.discrepancy import LEAST_ROWS

#: The largest autocorrelation, at any lag, of residuals that pass for white. Empirical.
_MOST_CORRELATION = 0.3


class Autocorrelation(NamedTuple):
    """Summed over the equations. Every lag is tried, so the order of the data's axes does not matter."""

    peak: float = 0.0  # the largest autocovariance at a lag above 0, where that is more than chance
    energy: float = 0.0  # that at the lag 0

    def including(self, residual: Tensor) -> "Autocorrelation":
        values = as_array(residual)
        if len(values) < LEAST_ROWS or not values.any():
            return self
        products = np.fft.irfft(abs(np.fft.rfft(values, 2 * len(values))) ** 2)[: len(values)]
        by_chance = (math.sqrt(2 * math.log(len(values))) + 0.5) * products[0] / math.sqrt(np.count_nonzero(values))
        most = float(products[1:].max())
        return Autocorrelation(self.peak + (most if most > by_chance else 0.0), self.energy + float(products[0]))

    def share(self, fitted_share: float = 0.0) -> float:
        """0 for white noise. A fit that has spent `fitted_share` of the degrees of freedom has correlated it."""
        return self.peak / self.energy if self.peak > (_MOST_CORRELATION + fitted_share) * self.energy else 0.0
