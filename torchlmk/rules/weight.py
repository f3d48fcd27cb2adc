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
#: Solves end when they could gain no more than this share of σ² for each degree of freedom.
ACCURACY = 0.02
#: The same for the count of the degrees of freedom.
_COUNT_ACCURACY = 0.1
#: Noise is believed once the spectrum is resolved this far below the eigenvalue at which it takes over.
_DEPTH = 4.0
_WEIGHTS_PER_DECADE = 20


class Weighing(NamedTuple):
    weight: float
    dof: float  # the degrees of freedom that the fit spends
    misfit: float  # the ‖r‖² that the linear model predicts
    variance: float  # the σ² that the choice rests on
    noise: NoiseFit
    data: Quadrature


def weigh(operator: Operator, held: Tensor | None, residual: Tensor, probe: Tensor, given: float | None) -> Weighing:
    """Choose λ for ‖residual + A h‖² + λ‖h‖², by Krylov spaces from the residual and from a `probe` of random signs.

    The `given` variance is used unless the data rule it out.
    """
    data, signs = Quadrature(operator, held, residual), Quadrature(operator, held, probe)
    while True:
        energies, counts = data.energies(), signs.counts()
        noise = NoiseFit(energies, counts)
        is_given = given is not None and not noise.exceeds(given)
        level = given if given is not None and is_given else noise.variance
        weight, dof = least_risk(energies, counts, level)
        depth = weight if is_given else min(weight, noise.crossing / _DEPTH)
        reach = max(1.0, counts.taken_by(np.array([depth]))[0])
        tolerances = (data, ACCURACY * level * reach), (signs, _COUNT_ACCURACY * reach)
        lacking = [run for run, tolerance in tolerances if run.can_grow and not run.is_within(depth, tolerance)]
        if not lacking:
            return Weighing(weight, dof, float(energies.left_by(np.array([weight]), 2)[0]), level, noise, data)
        for run in lacking if is_given else (data, signs):
            run.grow()


def least_risk(energies: Measure, counts: Measure, variance: float) -> tuple[float, float]:
    """The weight of least estimated risk, and its degrees of freedom."""
    values = np.concatenate([energies.values, counts.values])
    values = values[values > 0]
    if not len(values):
        return 1.0, 0.0
    low, high = math.log10(values.min()) - 6, math.log10(values.max()) + 3
    weights = np.logspace(high, low, math.ceil(_WEIGHTS_PER_DECADE * (high - low)))
    dof = counts.taken_by(weights)
    best = np.argmin(energies.left_by(weights, 2) + 2 * DOF_FACTOR * variance * dof)
    return float(weights[best]), float(dof[best])
