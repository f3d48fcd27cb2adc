"""The noise level that one equation shows, for sweeps with `delta="auto"` that no finish follows.

Along an eigenvector of A A* with the eigenvalue θ, white noise has the same variance σ² for every θ, while the signal
of an unknown that is no rougher than white noise falls at least like θ. The variance is fitted by maximum likelihood,
as σ² plus powers of θ. Neither the order nor the shape of the rows enters.
"""

import math
from functools import cached_property

import numpy as np
from scipy.optimize import minimize
from scipy.special import chdtri
from torch import Tensor

from torchlmk.derivatives.operator import Operator
from torchlmk.inner.ritz import Measure, Quadrature
from torchlmk.rules.noise import AMBIGUOUS, LEAST_DIRECTIONS

#: The powers of θ: noise, a white unknown, and two smoother ones.
_POWERS = np.array([0.0, 1.0, 2.0, 3.5])
#: Twice the logarithm of the likelihood ratio that rules a level out: three standard deviations.
_SIGNIFICANT = 9.0
#: Where the data do not show their noise, it is taken to hold at most this share of their energy.
_MOST_ASSUMED = 0.01
#: The chance of three standard deviations.
_UNLIKELY = 0.002
#: A level is known if this share of it is ruled out.
_UNCERTAIN = 0.5
#: The logarithms of the components stay this close to that of the mean energy.
_RANGE = 150.0
#: The Krylov spaces grow until a bound on what they miss is this share of σ² for each degree of freedom,
_ACCURACY = 0.3
#: and far less, by this power of their share, within the first steps, where single directions decide.
_EARLY, _EARLY_STEPS = 4, 24
#: They resolve the spectrum this far below the eigenvalue at which noise takes over,
_DEPTH = 2.0
#: and down to the weight of least risk, if each degree of freedom costs this many σ².
_PRICE = 8.0


def noise_in(operator: Operator, held: Tensor | None, residual: Tensor, probe: Tensor) -> "NoiseFit":
    """By Krylov spaces from the `residual`, and from a `probe` of random signs that counts the directions."""
    data, signs = Quadrature(operator, held, residual), Quadrature(operator, held, probe)
    while True:
        # Random signs can all but miss a direction, which would then seem to cost nothing.
        energies, counts = data.energies(), signs.counts().counting_at_least(data.values)
        noise = NoiseFit(energies, counts)
        depth = min(_least_risk(energies, counts, noise.assumed), noise.decisive / _DEPTH)
        reach = _ACCURACY * max(1.0, counts.taken_by(np.array([depth]))[0])
        reach *= min(1.0, max(data.steps, signs.steps) / _EARLY_STEPS) ** _EARLY
        runs = (data, noise.assumed * reach), (signs, reach)
        if not any(run.can_grow and not run.is_within(depth, tolerance) for run, tolerance in runs):
            return noise
        data.grow()
        signs.grow()


def _least_risk(energies: Measure, counts: Measure, variance: float) -> float:
    values = np.concatenate([energies.values, counts.values])
    if not len(values := values[values > 0]):
        return 1.0
    high, low = math.log10(values.max()) + 3, math.log10(values.min()) - 6
    weights = np.logspace(high, low, math.ceil(20 * (high - low)))
    return float(weights[np.argmin(energies.left_by(weights, 2) + _PRICE * variance * counts.taken_by(weights))])


class NoiseFit:
    """From the `energies` of the data and the `counts` of directions."""

    def __init__(self, energies: Measure, counts: Measure) -> None:
        self._unit = energies.amounts.sum() / max(counts.amounts.sum(), 1.0) or 1.0
        self._top = max(energies.values.max(), counts.values.max()) or 1.0
        self._energies, self._counts = energies.amounts / self._unit, counts.amounts
        self._at_energies, self._at_counts = (self._terms(measure.values) for measure in (energies, counts))
        tail = max(self._energies[-2:].sum(), 1e-30) / max(self._counts[-2:].sum(), 1.0)
        # Each component starts where it alone would explain all energy, which is the side with a steep slope.
        signal = (self._energies[:-1, None] / self._at_energies[:-1, 1:-1].clip(1e-40)).clip(1e-30)
        start = np.log(np.append(tail, np.median(signal, 0) if len(signal) else np.ones(3)))
        self._logs, self._deviance = self._fit(start.clip(-_RANGE, _RANGE), None)
        self.variance = self._unit * math.exp(self._logs[0])
        signals = self._at_counts[:, 1:-1] @ np.exp(self._logs[1:])
        #: Whether enough directions are mostly noise.
        self.has_floor = self._counts[signals < math.exp(self._logs[0])].sum() >= LEAST_DIRECTIONS
        if not self.has_floor:
            self.variance = self._unit * self._energies[-1] / max(self._counts[-1], 1.0)

    @property
    def assumed(self) -> float:
        """The variance to go by, whether it is known or not."""
        most = _MOST_ASSUMED * self._unit
        return self.variance if self.variance <= most or self.is_known else most

    @property
    def decisive(self) -> float:
        """About the eigenvalue below which there is more noise than signal, and no way to mistake the two."""
        return (
            self.has_floor
            * self._top
            * math.exp(min(math.log(AMBIGUOUS), *((self._logs[0] - self._logs[1:]) / _POWERS[1:])))
        )

    @cached_property
    def is_known(self) -> bool:
        """Whether the data show their noise at all. A model that can fit anything takes it for signal."""
        return self.exceeds(_UNCERTAIN**2 * self.variance)

    def exceeds(self, variance: float) -> bool:
        """Whether the data rule out so little noise."""
        if not self.has_floor:
            spare = round(self._counts[-1])
            return spare > 0 and spare * self.variance > variance * chdtri(spare, _UNLIKELY)
        if not 0 < variance < self.variance:
            return variance < self.variance
        fixed = math.log(variance / self._unit)
        # What was taken for noise may have to become signal.
        smallest = self._at_counts[:-1, 1].min(initial=1.0).clip(1e-40)
        rough = self._logs[0] - math.log(smallest)
        starts = [fixed, max(self._logs[1], rough), *self._logs[2:]], [fixed, *self._logs[1:], self._logs[0]]
        return all(self._fit(np.array(start), fixed)[1] - self._deviance > _SIGNIFICANT for start in starts)

    def _terms(self, values: np.ndarray) -> np.ndarray:
        """The powers, and last the flat signal that only a challenge to the fitted level may use."""
        shares = values[:, None] / self._top
        return np.hstack([shares**_POWERS, shares / (shares + AMBIGUOUS)])

    def _fit(self, start: np.ndarray, fixed: float | None) -> tuple[np.ndarray, float]:
        at_energies, at_counts = self._at_energies[:, : len(start)], self._at_counts[:, : len(start)]

        def deviance(logs: np.ndarray) -> tuple[float, np.ndarray]:
            sizes = np.exp(logs)
            of_energies, of_counts = at_energies @ sizes, at_counts @ sizes
            ratios = self._energies / of_energies
            slopes = self._counts / of_counts @ at_counts - ratios / of_energies @ at_energies
            return ratios.sum() + self._counts @ np.log(of_counts), slopes * sizes

        bounds = [(-_RANGE, _RANGE) if fixed is None else (fixed, fixed), *[(-_RANGE, _RANGE)] * (len(start) - 1)]
        logs = start
        # Multiplicative updates cross many orders of magnitude safely, and quasi-Newton steps then settle.
        for _ in range(30):
            sizes = np.exp(logs)
            wanted = self._energies / (at_energies @ sizes) ** 2 @ at_energies
            offered = self._counts / (at_counts @ sizes) @ at_counts
            logs = (logs + (np.log(wanted + 1e-300) - np.log(offered + 1e-300)) / 2).clip(*np.transpose(bounds))
        found = minimize(deviance, logs, jac=True, method="L-BFGS-B", bounds=bounds, options={"gtol": 0.01})
        return found.x, float(found.fun)
