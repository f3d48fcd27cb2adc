"""The variance of the noise: what the data show of it, and whether they rule out the one that was given.

Each regularized solution gives an estimate: its misfit over its residual degrees of freedom. Signal only adds to that,
so the variance is the least estimate, provided that it is a plateau which a smaller weight no longer lowers.
"""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from torchlmk.inner.ritz import Quadrature
from torchlmk.objective.discrepancy import FALSE_ALARM, LEAST_DIRECTIONS, LEAST_ROWS, TOO_LOW, most_misfit, tau_for
from torchlmk.objective.noise import Level, Noise
from torchlmk.objective.solution import Solution

#: The variance has reached a plateau if it falls by less than this factor while λ falls by `PLATEAU_SPAN`. Empirical.
_PLATEAU_FALL = 1.3
PLATEAU_SPAN = 4.0
#: The tail of the spectrum lies below this share of the largest eigenvalue. Above it, a plateau may be an unknown that
#: is large where A is weak. Empirical.
TAIL = 1 / 300
#: The largest relative error, by a generous bound, of a misfit that a Krylov space gives. Empirical.
_KRYLOV_ERROR = 0.5
#: The degrees of freedom that a plateau must outlast there. Empirical.
_PLATEAU_DOF = 4
#: The least weight tried there, relative to the largest eigenvalue: about the square of double precision.
_LEAST_WEIGHT = 1e-30
#: The factor by which outliers in a quarter of the entries raise the median absolute deviation of Gaussian noise.
_CONTAMINATED = 1.45
#: How often a solve is repeated with the equations reweighted. Empirical.
MOST_REWEIGHTINGS = 3


class VarianceEstimate(NamedTuple):
    """What the solution at one `weight` leaves of the scaled residual."""

    weight: float
    misfit: float
    residual_dof: float
    is_in_tail: bool  # whether the weight is so small that the residual cannot hold much signal
    dof_error: float = 0.0  # the standard error of `residual_dof`, where a probe has counted that

    @property
    def variance(self) -> float:
        return self.misfit / max(self.residual_dof, 1.0)

    @property
    def least_dof(self) -> float:
        return self.residual_dof - 2 * self.dof_error

    def upper_limit(self, chance: float) -> float:
        """The variance that the true one exceeds only with this `chance`."""
        # The error of a count is much the same at all weights, so it calls for less caution.
        return self.variance * (self.residual_dof + self.dof_error) / float(chdtri(self.residual_dof, 1 - chance))


def level_along(estimates: Sequence[VarianceEstimate], *, is_given: bool) -> Level:
    """Two `estimates` make a plateau only if the one with the smaller weight comes later."""
    usable = [one for one in estimates if one.least_dof >= LEAST_DIRECTIONS and one.misfit > 0]
    if not usable:
        return Level(1.0 if is_given else max(estimates[-1].variance, 0.0) or 1.0)
    chance = FALSE_ALARM / len(usable)
    least = min(usable, key=lambda one: one.upper_limit(chance))
    # An estimate from few degrees of freedom says little against one from more.
    most = max(_PLATEAU_FALL * least.variance, least.upper_limit(FALSE_ALARM))
    # At the end of a spectrum the variance is flat too, but there the residual degrees of freedom vanish with λ.
    is_plateau = any(
        later.is_in_tail
        and earlier.weight >= PLATEAU_SPAN * later.weight
        and earlier.residual_dof <= 2 * later.residual_dof
        for earlier, later in combinations((one for one in usable if one.variance <= most), 2)
    )
    # Even very few degrees of freedom can show that a plateau was signal.
    is_plateau &= all(one.upper_limit(chance) >= least.variance for one in estimates if one.least_dof >= 1)
    if not (is_given or is_plateau):
        # The estimate falls below the noise as the degrees of freedom run out. GCV stops before that.
        candidates = [least, *(one for one in usable if one.is_in_tail)]
        return Level(min(candidates, key=lambda one: one.upper_limit(chance) / one.residual_dof).variance)
    if not is_given:
        return Level(least.variance, least.variance)
    is_above = least.misfit > most_misfit(least.residual_dof + 2 * least.dof_error)
    if is_plateau and is_above:
        return Level(least.variance, least.variance, True)
    return Level(1.0, None if is_above else least.variance)


def tsvd_estimates(
    values: np.ndarray, energies: np.ndarray, rest: float, rows: int, top: float
) -> list[VarianceEstimate]:
    """From the nonzero eigenvalues, the data's `energies` along them, and the `rest`, which is outside the range of A.

    A truncated singular value decomposition leaves none of the signal in the directions that it keeps.
    """
    # The rest gets two equal estimates, so that it is a plateau by itself.
    misfits = rest + np.append(energies[::-1].cumsum()[::-1], [0.0, 0.0])
    return [
        VarianceEstimate(weight, misfit, max(rows - min(index, len(values)), 0), weight <= TAIL * top)
        for index, (weight, misfit) in enumerate(zip([*values.tolist(), 0.0, 0.0], misfits.tolist(), strict=True))
    ]


def level_by_lanczos(data: Quadrature, probe: Quadrature) -> Level:
    """By Krylov spaces from the residual and from a Rademacher probe, whose misfit is the residual dof."""
    weight = top = float(np.append(data.values, probe.values).max(initial=0.0)) or 1.0
    estimates: list[VarianceEstimate] = []
    while weight > _LEAST_WEIGHT * top:
        if not all(run.resolve(weight, _KRYLOV_ERROR * run.misfit(weight)) for run in (data, probe)) and estimates:
            break
        estimates.append(
            last := VarianceEstimate(weight, data.misfit(weight), probe.misfit(weight), weight <= TAIL * top)
        )
        # A plateau before a gap in the spectrum may be signal.
        earlier = (one.variance for one in estimates if one.residual_dof >= last.residual_dof + _PLATEAU_DOF)
        found = level_along(estimates, is_given=False).found or 0.0
        if last.residual_dof < 1 or min(earlier, default=math.inf) <= _PLATEAU_FALL * found:
            break
        weight /= 2
    return level_along(estimates, is_given=False)


def level_at(solution: Solution, misfit: float) -> Level:
    """The one that the path has shown, unless the solution's own `misfit`, without its outliers, says otherwise."""
    objective, residual_dof = solution.objective, solution.residual_dof
    noise, level = objective.noise, objective.noise.level
    # A weight that the caller chose may leave signal in the residual, which says nothing against the level.
    is_explained = objective.regularizer.has_given_weights
    if noise.is_robust:
        found = misfit / max(residual_dof, 1.0)
        return Level(1.0, found, found > (_CONTAMINATED * tau_for(noise.rows, 1)) ** 2 and not is_explained)
    own = misfit / residual_dof if residual_dof >= 1 else None
    if objective.is_unregularized:
        return Level(level.variance, own, noise.is_given and misfit > most_misfit(residual_dof))
    return Level(level.variance, own, True) if misfit > noise.allowed_misfit and not is_explained else level


def reweighted(solution: Solution, *, keeps_given: bool) -> Noise | None:
    """With a level for each equation, if the solution shows clearly more noise in some than in others.

    `keeps_given` says that a given level still sets the weights of the equations, even if it is too low.
    """
    noise, entries = solution.objective.noise, solution.objective.noise.entries
    is_refuted = noise.is_refuted or (noise.level.is_too_low and not noise.is_robust and not keeps_given)
    # A fit that takes up nearly all of an equation's entries leaves no noise to compare.
    is_shown = min(entries) >= LEAST_ROWS and min(entries) * (1 - solution.dof / noise.rows) >= LEAST_DIRECTIONS
    if noise.constraints.equations or not (is_shown and (is_refuted or (noise.is_auto and noise.given is None))):
        return None
    scales = [size / math.sqrt(count) for size, count in zip(solution.norms or (), entries, strict=True)]
    ratios = np.divide(scales, noise.scales)
    are_unlike = ratios.max() > (TOO_LOW * tau_for(min(entries), len(entries))) ** 2 * ratios.min() > 0
    return noise.with_scales(scales) if are_unlike else None
