"""How strongly to regularize: the weight λ in ‖r‖² + λ‖x − x0‖² of least estimated prediction risk."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchlmk.derivatives.operator import Operator
from torchlmk.inner.ritz import Measure, Quadrature
from torchlmk.rules.spectral_noise import NoiseFit

#: The unbiased estimate of the risk charges 2σ² for each degree of freedom. The error in x wants more damping than that
#: in F(x), and one noisy direction can ruin it, so each is counted this often.
DOF_FACTOR = 4.0
#: The Krylov spaces grow until a bound on what they miss is this share of σ² for each degree of freedom.
_ACCURACY = 0.3
#: Within the steps of a rough choice it is far smaller, by this power of their share: there single directions decide.
_EARLY = 4
#: Noise is believed once the spectrum is resolved this far below the eigenvalue at which it takes over.
_DEPTH = 2.0
#: A rough choice takes this many Krylov steps at most. After them, so many choices within this factor are enough too.
_ROUGH_STEPS, _STEADY_CHOICES, _STEADY = 24, 4, 1.3
#: A solution shows little of what a far larger weight would leave, so the weight rises by at most this factor.
_MOST_RISE = 4.0
#: A weight is plausible within one standard deviation of the likeliest; so many decades of them are tried.
_PLAUSIBLE, _DECADES = 1.0, 18
#: The weights that are tried reach this far beyond the eigenvalues.
_ABOVE, _BELOW, _WEIGHTS_PER_DECADE = 1e3, 1e6, 20


class Weighing(NamedTuple):
    weight: float
    dof: float  # the degrees of freedom that the fit spends
    misfit: float  # the ‖r‖² that the linear model predicts; infinite if the choice is only a guess
    variance: float  # the σ² that the choice rests on
    noise: NoiseFit
    data: Quadrature
    surprise: float  # −2·log of the data's likelihood if the metric is a model, at its best scale, plus a constant


def weigh(
    operator: Operator,
    held: Tensor | None,
    residual: Tensor,
    probe: Tensor,
    given: float | None,
    *,
    solved_for: float = math.inf,
    is_rough: bool = False,
    is_trusted: bool = False,
    fixed: float | None = None,
    is_model: bool = False,
    confirms: bool = False,
) -> Weighing:
    """Choose λ by Krylov spaces from the residual and from a `probe` of random signs.

    The `given` variance is used unless the data rule it out; if it is trusted, or the choice is rough, it is
    used anyway. A `fixed` weight, relative to the variance, is taken as it is. If the metric `is_model` of the
    unknown, as a stated prior is, the weight is the least that the likelihood of the data allows. `residual` is that
    of the solution for the weight `solved_for`, which is x0 for an infinite one. The nearer that solution is, the fewer
    steps it takes and the less the errors of the products matter. If it `confirms` a level, that must last through as
    many steps again: the unresolved end of a spectrum can look like a floor of noise, but sinks with each step.
    """
    data, signs = Quadrature(operator, held, residual), Quadrature(operator, held, probe)
    highest, choices, first_seen = _MOST_RISE * solved_for, [], (0, 0.0)
    while True:
        values, left = data.energies()
        energies = Measure(values, left * (1 + values / solved_for) ** 2)
        # Random signs can all but miss a direction, which would then seem to cost nothing.
        counts = signs.counts().counting_at_least(data.values)
        noise = NoiseFit(energies, counts)
        is_given = given is not None and (is_trusted or not noise.exceeds(given))
        level = given if given is not None and (is_given or is_rough) else noise.variance if given else noise.assumed
        weight, dof = least_risk(energies, counts, level, highest)
        surprise, likely = _likelihood(energies, counts, level) if is_model else (math.nan, math.nan)
        if fixed is not None or is_model:
            weight = likely if fixed is None else float(fixed * (given or level))
            dof = float(counts.taken_by(np.array([weight]))[0])
        depth = weight if is_given or is_rough else min(weight, noise.decisive / _DEPTH)
        reach = _ACCURACY * max(1.0, counts.taken_by(np.array([depth]))[0])
        steps = max(data.steps, signs.steps)
        reach *= min(1.0, steps / _ROUGH_STEPS) ** _EARLY
        lacking = [
            run
            for run, tolerance in ((data, level * reach), (signs, reach))
            if run.can_grow and not run.is_within(depth, tolerance)
        ]
        choices.append(math.log(weight))
        if confirms and not lacking and noise.is_known:
            if not noise.variance / _STEADY < first_seen[1] < noise.variance * _STEADY:
                first_seen = steps, noise.variance
            lacking = [run for run in (data, signs) if run.can_grow and steps < 2 * first_seen[0]]
        is_steady = is_given and steps >= _ROUGH_STEPS and np.ptp(choices[-_STEADY_CHOICES:]) <= math.log(_STEADY)
        if not lacking or is_steady or (is_rough and steps >= _ROUGH_STEPS):
            is_guess = (is_rough and (bool(lacking) or not is_given)) or weight >= highest / _STEADY
            misfit = math.inf if is_guess else float(energies.left_by(np.array([weight]), 2)[0])
            return Weighing(weight, dof, misfit, level, noise, data, surprise)
        for run in lacking if is_given else (data, signs):
            run.grow()


def least_risk(energies: Measure, counts: Measure, variance: float, highest: float) -> tuple[float, float]:
    """The weight of least estimated risk, up to the `highest`, and its degrees of freedom."""
    values = np.concatenate([energies.values, counts.values])
    values = values[values > 0]
    if not len(values):
        return min(1.0, highest), 0.0
    high = math.log10(min(_ABOVE * values.max(), highest))
    low = min(math.log10(values.min() / _BELOW), high - 1)
    weights = np.logspace(high, low, math.ceil(_WEIGHTS_PER_DECADE * (high - low)))
    dof = counts.taken_by(weights)
    best = np.argmin(energies.left_by(weights, 2) + 2 * DOF_FACTOR * variance * dof)
    return float(weights[best]), float(dof[best])


def _likelihood(energies: Measure, counts: Measure, variance: float) -> tuple[float, float]:
    """The least −2·log likelihood over all weights, and the least weight that comes near to it."""
    weights = (counts.values.max() or 1.0) * np.logspace(math.log10(_ABOVE), -_DECADES, 10 * _DECADES)
    volumes = np.log1p(counts.values / weights[:, None]) @ counts.amounts
    surprises = energies.left_by(weights, 1) / (variance or 1.0) + volumes
    return float(surprises.min()), float(weights[surprises <= surprises.min() + _PLAUSIBLE].min())
