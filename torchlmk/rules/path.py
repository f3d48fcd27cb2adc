"""The judge of the finish: on a path of ever less regularized estimates, which one is the answer.

The risk is Stein's unbiased estimate (1981). The hold-back is the quasi-optimality rule of Tikhonov and Glasko, taken
for each degree of freedom, so that it follows the discrete Picard condition (Hansen, 1990).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torchlmk.rules.level import Reading
from torchlmk.space.vectors import norm

#: One noisy direction can ruin x, so a gain must exceed its price by this many σ² times the root of its dof.
_MARGIN = 6.0
#: Moving by this share of the way so far, and ever faster by the second factor, is fitting an error of the model.
_STRAYING, _RISE = 0.25, 2.0
#: The share of the misfit's fall that may be due to such an error, and the least factor by which it is amplified in x.
_MODEL_ERROR, _AMPLIFIED = 0.05, 8.0
#: A weight stays within these factors below the likeliest one (MacKay, 1992) and, under a stated prior, above it.
_BELOW, _ABOVE = 2.5, 6.0
#: A count is sure at so many standard errors.
_SURE = 3.0


class Station(NamedTuple):
    point: Tensor
    misfit: float  # ‖r‖², of the true data
    dof: float  # the degrees of freedom spent; an estimate of them may be off by a constant
    reading: Reading
    least: float = 0.0  # the degrees of freedom that it spends for sure
    blur: float = 0.0  # the standard error of a difference of counts, over the root of that of the misfits
    likeliest_at: float = math.inf  # the variance of the noise under which the data favour this weight most
    is_stated: bool = False  # whether the caller has given the prior that this likelihood rests on

    @property
    def weight(self) -> float:
        return self.reading.weight

    def spent_since(self, other: "Station") -> float:
        return max(self.dof - other.dof, self.least - other.least, 0.0)

    def surely_spent_since(self, other: "Station") -> float:
        """Without a count that may be mere scatter."""
        spent, least = self.spent_since(other), max(self.least - other.least, 0.0)
        return spent if spent > least + _SURE * self.blur * math.sqrt(abs(other.misfit - self.misfit)) else least


def gain(earlier: Station, later: Station, variance: float) -> float:
    """By how much the estimated risk of the prediction falls between them."""
    return earlier.misfit - later.misfit - 2 * variance * later.spent_since(earlier)


def is_significant(gained: float, dof: float, variance: float) -> bool:
    """Whether a gain in risk, over so many degrees of freedom, is more than chance."""
    return gained > variance * _MARGIN * max(min(dof, math.sqrt(dof)), 0.1)


def least_risk(stations: Sequence[Station], variance: float) -> int:
    """The last station that has gained significantly on the best one before it.

    The risk of the prediction is blind to what the data hardly see, so the weight must also be near the likeliest.
    """
    best = 0
    for index, station in enumerate(stations):
        is_gain = is_significant(gain(stations[best], station, variance), station.spent_since(stations[best]), variance)
        is_too_heavy = station.is_stated and station.likeliest_at > _ABOVE * variance
        if is_too_heavy or (is_gain and _BELOW * station.likeliest_at >= variance):
            best = index
    return best


def calm_before(
    stations: Sequence[Station], centre: Tensor, units: Tensor | None, first_misfit: float, allowed: float
) -> int:
    """The last of the `stations`; or the one where the path was calmest, if x has since run away from it.

    Residuals cannot show an error that the model is able to fit. But x then moves more for each degree of freedom,
    where a true signal moves it less. To give up the `allowed` misfit, x must have moved further, and far faster.
    """

    def distance(left: Tensor, right: Tensor) -> float:
        return norm(left - right if units is None else (left - right) / units)

    speeds, end = [], len(stations) - 1
    for index, station in enumerate(stations[:-1]):
        later = next((one for one in stations[index + 1 :] if one.weight <= station.weight / 2), stations[-1])
        speeds.append(distance(later.point, station.point) / math.sqrt(max(later.surely_spent_since(station), 0.1)))
    fitting = stations[-1].misfit + _MODEL_ERROR * (first_misfit - stations[-1].misfit)
    for most, share, rise in (min(allowed, fitting), _STRAYING, _RISE), (fitting, 1.0, _RISE**2):
        if candidates := [index for index in range(end) if stations[index].misfit <= most]:
            calm = min(candidates, key=speeds.__getitem__)
            point, way = stations[calm].point, distance(stations[calm].point, centre)
            # A rough unknown has no calm: it is as quick before as after.
            before = way / math.sqrt(max(stations[calm].surely_spent_since(stations[0]), 1.0))
            explained = math.sqrt(max(stations[calm].misfit - stations[end].misfit, 0.0) / (first_misfit or 1.0))
            is_far = distance(stations[end].point, point) > max(share, _AMPLIFIED * explained) * way
            if is_far and min(before, max(speeds[calm:end])) >= rise * speeds[calm]:
                end = calm
    return end
