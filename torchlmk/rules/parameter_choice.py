"""The choice of the weight λ, as pure functions of a regularization path, whose points come in the order of falling λ.

UPRE, the unbiased predictive risk estimate, is misfit + 2σ²·dof (Stein, 1981). The evidence is the marginal likelihood
of λ (MacKay, 1992). Quasi-optimality (Tikhonov and Glasko, 1965) is taken for each degree of freedom, so that it
follows the discrete Picard condition (Hansen, 1990).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchlmk.rules.variance import VarianceEstimate
from torchlmk.space.vectors import norm

#: The least fall of UPRE that counts, in σ² times the root of the degrees of freedom that it spends. That is about four
#: standard deviations, since one noisy direction can ruin x. Empirical.
_LEAST_FALL = 6.0
#: The factor by which λ may lie below the one of greatest evidence. Empirical.
_BELOW_EVIDENCE = 2.5
#: And above it, where the caller has stated the prior. Empirical.
_ABOVE_EVIDENCE = 6.0
#: The standard errors by which a difference of counted degrees of freedom must exceed its lower bound. A convention.
_SURE_COUNT = 3.0
#: Quasi-optimality overrules UPRE if x has since moved by more than this share of its distance from x0. Empirical.
_LEAST_DRIFT = 0.25
#: And if its speed, for each degree of freedom, has risen by this factor. Empirical.
_LEAST_SPEED_UP = 2.0
#: The largest share of the misfit's fall that may be due to an error of the model. Empirical.
_MOST_MODEL_ERROR = 0.05
#: The least ratio of the relative change in x to that in the prediction, for such an error. Empirical.
_LEAST_AMPLIFICATION = 8.0


class PathPoint(NamedTuple):
    point: Tensor
    misfit: float  # to the data without the probe
    dof: float  # exact, or counted by the probe; a count may be off by a constant along the path
    estimate: VarianceEstimate
    dof_bound: float = 0.0  # a lower one, from the span of the steps
    count_error: float = 0.0  # the standard error of a difference of counts, over the root of that of the misfits
    evidence_variance: float = math.inf  # the σ² under which this weight has the greatest evidence: λ‖x − x0‖²/dof
    is_prior_stated: bool = False  # whether the caller has given the prior that the evidence rests on

    @property
    def weight(self) -> float:
        return self.estimate.weight

    def dof_since(self, other: "PathPoint") -> float:
        return max(self.dof - other.dof, self.dof_bound - other.dof_bound, 0.0)

    def sure_dof_since(self, other: "PathPoint") -> float:
        """The bound, unless the count exceeds it significantly."""
        counted, bound = self.dof_since(other), max(self.dof_bound - other.dof_bound, 0.0)
        error = _SURE_COUNT * self.count_error * math.sqrt(abs(other.misfit - self.misfit))
        return counted if counted > bound + error else bound


def upre_fall(earlier: PathPoint, later: PathPoint, variance: float) -> float:
    return earlier.misfit - later.misfit - 2 * variance * later.dof_since(earlier)


def is_significant(fall: float, dof: float, variance: float) -> bool:
    """Whether a `fall` of UPRE, over so many degrees of freedom, is more than chance."""
    return fall > variance * _LEAST_FALL * max(min(dof, math.sqrt(dof)), 0.1)


def by_upre(path: Sequence[PathPoint], variance: float) -> int:
    """The last point at which UPRE has fallen significantly since the best one before it.

    UPRE is blind to what the data hardly see, so the weight must also be near that of the greatest evidence.
    """
    best = 0
    for index, point in enumerate(path):
        has_fallen = is_significant(upre_fall(path[best], point, variance), point.dof_since(path[best]), variance)
        is_too_heavy = point.is_prior_stated and point.evidence_variance > _ABOVE_EVIDENCE * variance
        if is_too_heavy or (has_fallen and _BELOW_EVIDENCE * point.evidence_variance >= variance):
            best = index
    return best


def by_evidence(weights: np.ndarray, values: np.ndarray, energies: np.ndarray, variance: float) -> tuple[float, float]:
    """The least −2·log evidence over the `weights`, and the least weight within one standard deviation of it.

    The `values` are the eigenvalues of A*A, and the `energies` the squares of the data along their vectors.
    """
    ratios = values / weights[:, None]
    scores = (energies / variance / (1 + ratios) + np.log1p(ratios) - energies / variance).sum(1)
    return float(scores.min()), float(weights[scores <= scores.min() + 1].min())


def by_quasi_optimality(
    path: Sequence[PathPoint], centre: Tensor, scaling: Tensor | None, first_misfit: float, allowed: float
) -> int:
    """The last point; or the one at which x moves least for each degree of freedom, if x has since run away from it.

    Residuals cannot show an error that the model is able to fit. But x then moves more for each degree of freedom,
    where a true signal moves it less. To give up the `allowed` misfit, x must have moved further, and far faster.
    """

    def distance(left: Tensor, right: Tensor) -> float:
        return norm(left - right if scaling is None else (left - right) / scaling)

    speeds, end = [], len(path) - 1
    for index, point in enumerate(path[:-1]):
        later = next((one for one in path[index + 1 :] if one.weight <= point.weight / 2), path[-1])
        speeds.append(distance(later.point, point.point) / math.sqrt(max(later.sure_dof_since(point), 0.1)))
    fitting = path[-1].misfit + _MOST_MODEL_ERROR * (first_misfit - path[-1].misfit)
    tests = (min(allowed, fitting), _LEAST_DRIFT, _LEAST_SPEED_UP), (fitting, 1.0, _LEAST_SPEED_UP**2)
    for most_misfit, drift, speed_up in tests:
        if candidates := [index for index in range(end) if path[index].misfit <= most_misfit]:
            slowest = min(candidates, key=speeds.__getitem__)
            x, size = path[slowest].point, distance(path[slowest].point, centre)
            # A rough unknown has no slow stretch: it is as quick before as after.
            before = size / math.sqrt(max(path[slowest].sure_dof_since(path[0]), 1.0))
            explained = math.sqrt(max(path[slowest].misfit - path[end].misfit, 0.0) / (first_misfit or 1.0))
            is_far = distance(path[end].point, x) > max(drift, _LEAST_AMPLIFICATION * explained) * size
            if is_far and min(before, max(speeds[slowest:end])) >= speed_up * speeds[slowest]:
                end = slowest
    return end
