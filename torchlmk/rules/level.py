"""The noise level: what the data show of it, and whether they rule out the one that was given.

Whatever a fit leaves unfitted is a `Reading`. Signal only adds to it, so the level is the least that any reading shows
for sure, provided that further fitting no longer lowers it.
"""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from torchlmk.inner.ritz import Quadrature
from torchlmk.rules.noise import FALSE_ALARM, LEAST_DIRECTIONS, LEAST_ROWS, TOO_LOW, Level, most_misfit, tau_for
from torchlmk.rules.summary import Aim, Summary
from torchlmk.space.parameters import ParameterSpace

#: A level is a floor if it has fallen by less than the first factor while the weight fell by the second.
_FLAT, SPAN = 1.3, 4.0
#: Down to this share of the largest eigenvalue, a flat spectrum may be an unknown that is large where A is weak.
AMBIGUOUS = 1 / 300
#: A Krylov space gives a reading once it can miss at most this share of it, which is a generous bound.
_ACCURACY = 0.5
#: It goes on for so many directions beyond a floor, but not below the second share of the largest eigenvalue.
_LASTING, _DEEPEST = 4, 1e-30
#: Outliers in a quarter of the entries raise the median by this factor.
_CONTAMINATED = 1.45


class Reading(NamedTuple):
    """What the fit at one `weight` leaves of the scaled residual."""

    weight: float
    misfit: float
    spare: float  # the directions that hold it
    is_deep: bool  # whether the weight is so small that they cannot hold much signal
    doubt: float = 0.0  # the standard error of `spare`

    @property
    def variance(self) -> float:
        return self.misfit / max(self.spare, 1.0)

    def at_most(self, chance: float) -> float:
        """The variance that the true one exceeds only with this `chance`."""
        # The error of a count is much the same at all weights, so it calls for less caution.
        return self.variance * (self.spare + self.doubt) / float(chdtri(self.spare, 1 - chance))


def level_along(readings: Sequence[Reading], *, is_given: bool) -> Level:
    """Two `readings` make a floor only if the one with the smaller weight comes later."""
    usable = [one for one in readings if one.spare - 2 * one.doubt >= LEAST_DIRECTIONS and one.misfit > 0]
    if not usable:
        return Level(1.0 if is_given else max(readings[-1].variance, 0.0) or 1.0)
    chance = FALSE_ALARM / len(usable)
    least = min(usable, key=lambda one: one.at_most(chance))
    # Where the directions are few, so is what their variance says against that of more.
    most = max(_FLAT * least.variance, least.at_most(FALSE_ALARM))
    # At the end of a spectrum the level is flat too, but there the spare directions vanish with the weight.
    is_floor = any(
        later.is_deep and earlier.weight >= SPAN * later.weight and earlier.spare <= 2 * later.spare
        for earlier, later in combinations((one for one in usable if one.variance <= most), 2)
    )
    # Even very few directions can show that a floor was signal.
    is_floor &= all(one.at_most(chance) >= least.variance for one in readings if one.spare - 2 * one.doubt >= 1)
    if not (is_given or is_floor):
        # A fit leaves ever less than the noise as it runs out of directions; cross-validation stops before that.
        deep = [least, *(one for one in usable if one.is_deep)]
        return Level(min(deep, key=lambda one: one.at_most(chance) / one.spare).variance)
    if not is_given:
        return Level(least.variance, least.variance)
    is_above = least.misfit > most_misfit(least.spare + 2 * least.doubt)
    if is_floor and is_above:
        return Level(least.variance, least.variance, True)
    return Level(1.0, None if is_above else least.variance)


def truncations(values: np.ndarray, energies: np.ndarray, rest: float, rows: int, top: float) -> list[Reading]:
    """From the nonzero eigenvalues, the data's `energies` along them, and the `rest`, which A does not reach.

    A truncated singular value decomposition leaves none of the signal in the directions that it keeps.
    """
    # The rest gets two equal readings, so that it is a floor by itself.
    misfits = rest + np.append(energies[::-1].cumsum()[::-1], [0.0, 0.0])
    return [
        Reading(weight, misfit, max(rows - min(index, len(values)), 0), weight <= AMBIGUOUS * top)
        for index, (weight, misfit) in enumerate(zip([*values.tolist(), 0.0, 0.0], misfits.tolist(), strict=True))
    ]


def level_without_matrix(data: Quadrature, signs: Quadrature) -> Level:
    """By Krylov spaces from the residual and from random signs, of which a fit leaves one for each spare direction."""
    weight = top = float(np.append(data.values, signs.values).max(initial=0.0)) or 1.0
    readings: list[Reading] = []
    while weight > _DEEPEST * top:
        if not all(run.resolve(weight, _ACCURACY * run.misfit(weight)) for run in (data, signs)) and readings:
            break
        readings.append(last := Reading(weight, data.misfit(weight), signs.misfit(weight), weight <= AMBIGUOUS * top))
        # A floor before a gap in the spectrum may be signal, so it must outlast some more directions.
        earlier = min((one.variance for one in readings if one.spare >= last.spare + _LASTING), default=math.inf)
        if last.spare < 1 or earlier <= _FLAT * (level_along(readings, is_given=False).found or 0.0):
            break
        weight /= 2
    return level_along(readings, is_given=False)


def level_of_answer(summary: Summary, misfit: float, space: ParameterSpace) -> Level:
    """The one that the path has shown, unless the answer's `misfit`, without forgiven outliers, says otherwise."""
    level, spare = summary.level, summary.rows - summary.dof
    if summary.loss != "squares":
        found = misfit / max(spare, 1.0)
        return Level(1.0, found, found > (_CONTAMINATED * tau_for(summary.rows, 1)) ** 2)
    own = misfit / spare if spare >= 1 else None
    if not (summary.weight or space.has_priors):
        return Level(level.variance, own, summary.aim is Aim.GIVEN and misfit > most_misfit(spare))
    # A weight that the caller chose may leave signal in the residual, which says nothing against a level that is known.
    is_explained = level.found is not None and space.has_priors and space.has_given_weights
    return Level(level.variance, own, True) if misfit > summary.allowed_misfit and not is_explained else level


def with_own_levels(summary: Summary, *, keeps_given: bool) -> Summary | None:
    """For another descent, if the answer shows clearly more noise in some equations than in others.

    `keeps_given` says that a given level still sets the weights of the equations, even if it is too low.
    """
    is_refuted = summary.level.is_too_low and summary.loss == "squares" and not keeps_given
    aim, entries = Aim.RAISED if is_refuted else summary.aim, summary.entries
    # A fit that takes up nearly all of an equation's numbers leaves no noise to compare.
    is_shown = min(entries) >= LEAST_ROWS and min(entries) * (1 - summary.dof / summary.rows) >= LEAST_DIRECTIONS
    if not (is_shown and (aim is Aim.RAISED or (aim is Aim.FOUND and summary.given is None))):
        return None
    scales = [size / math.sqrt(count) for size, count in zip(summary.norms or (), entries, strict=True)]
    ratios = np.divide(scales, summary.scales)
    are_unlike = ratios.max() > (TOO_LOW * tau_for(min(entries), len(entries))) ** 2 * ratios.min() > 0
    return Summary(aim, scales, entries, units=summary.units) if are_unlike else None
