"""`delta="auto"`: whether a residual is mere noise, and how large the noise in it is.

Smoothing operators leave their misfit at low frequencies, while independent noise has a flat periodogram. Where the
rows have no smooth order, the singular vectors of the derivative take the place of the frequencies.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy.special import betaincc

from torchlmk.derivatives.jacobian import Jacobian
from torchlmk.inner.krylov import GolubKahan

LEAST_ROWS = 16
#: The chance that pure noise fails the test somewhere in a cycle.
FALSE_ALARM = 0.01
_KRYLOV_STEPS = 40


def judge_noise(jacobian: Jacobian, num_equations: int) -> float | None:
    """An estimate of δ, which is ‖r‖ if the residual cannot be told from noise; None if the equation cannot show it."""
    equation = jacobian.equation
    if equation.rows < LEAST_ROWS:
        raise ValueError(
            f"delta='auto' needs at least {LEAST_ROWS} numbers in each equation to tell noise from signal, got "
            f"{equation.rows}. Give delta or noise_std, or join the equations into larger ones."
        )
    chance = FALSE_ALARM / num_equations
    if jacobian.traits.ordered is not False:
        values = jacobian.ranks.stack(jacobian.unit).to("cpu", torch.float64).numpy()
        if jacobian.traits.ordered is None:
            jacobian.traits = replace(jacobian.traits, ordered=_by_frequency(values, 1e-3 * chance) < 0.9)
        if jacobian.traits.ordered:
            return equation.norm * _by_frequency(values, chance)
    share = _by_singular_vectors(jacobian, chance)
    return None if share is None else equation.norm * share


def _noise_share(signal: np.ndarray, dimensions: np.ndarray, rows: int, chance: float) -> float:
    """The norm of the noise in a unit vector that has the energies `signal` in nested subspaces; 1 if all is noise."""
    # For white noise each energy follows a beta distribution.
    tails = betaincc(dimensions / 2, (rows - dimensions) / 2, signal.clip(0, 1))
    if tails.min() > chance / len(tails):
        return 1.0
    # Too low an estimate would have the step fit noise, so each is raised by two standard deviations.
    margin = 1 + 2 * np.sqrt(2 * dimensions / rows / (rows - dimensions))
    return min(0.99, math.sqrt(((1 - signal).clip(0) * margin * rows / (rows - dimensions)).min()))


def _by_frequency(unit: np.ndarray, chance: float) -> float:
    rows = len(unit)
    power = np.abs(np.fft.rfft(unit)) ** 2 * (2 / rows)
    power[0] /= 2
    cutoffs = np.unique(np.geomspace(1, rows // 4, 2 * rows.bit_length()).astype(int))
    return _noise_share(power.cumsum()[cutoffs], 2.0 * cutoffs + 1, rows, chance)


def _by_singular_vectors(jacobian: Jacobian, chance: float) -> float | None:
    """Compare how much Krylov steps explain of the residual with how much they explain of random signs."""
    rows = jacobian.equation.rows
    jacobian.prepare_products()
    signal = _explained(jacobian, _KRYLOV_STEPS, 1.0)
    with jacobian.aimed_at(jacobian.signs()):
        reference = _explained(jacobian, len(signal), 0.75)
    # A well-conditioned equation fits any residual at once, and amplifies no noise.
    if (reference[:5] > 0.75).any():
        return None
    count = min(len(signal), len(reference))
    # A Krylov step adapts to its vector, so it counts as one dimension at the least.
    dimensions = np.maximum(reference[:count] * rows, np.arange(1, count + 1))
    usable = dimensions <= 0.75 * rows
    return _noise_share(signal[:count][usable], dimensions[usable], rows, chance / 10) if usable.any() else 1.0


def _explained(jacobian: Jacobian, max_steps: int, most: float) -> np.ndarray:
    krylov, shares = GolubKahan(jacobian, None, max(max_steps, 1)), []

    def record() -> bool:
        shares.append(krylov.fit(0.0).slope)
        return shares[-1] > most

    krylov.extend(is_enough=record)
    return np.array(shares)
