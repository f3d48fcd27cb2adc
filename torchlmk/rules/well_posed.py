"""Whether a problem is well posed: the data determine every unknown, so that least squares needs no regularization.

It is judged with each column of the derivative scaled to unit length, and so depends on no unit.
"""

import numpy as np
import torch

from torchlmk.objective.scaling import are_unlike

#: The singular directions of a well-posed problem that may lack signal by chance. Empirical.
BY_CHANCE = 3
#: The least square of a coefficient that holds signal, over the variance of its noise: a test at the 0.5% level.
SIGNIFICANT = 8.0


def is_well_posed(errors: np.ndarray, *signals: np.ndarray) -> bool:
    """From the variances of least squares along the singular vectors, strongest first.

    Each of the `signals` has the solution's coefficients, as seen from a point that it might be shrunk towards. Least
    squares must have less error than the unknown has size, and shrinking must not be able to remove most of that error.
    """
    return _is_needed(errors, *signals) and not all(is_mostly_noise(errors, signal) for signal in signals)


def is_mostly_noise(errors: np.ndarray, signal: np.ndarray) -> bool:
    """Whether least squares has more error than the unknown has size."""
    return bool(errors.sum() > (signal[: _with_signal(errors, signal)] ** 2).sum())


def has_fading_sensitivity(errors: np.ndarray, *signals: np.ndarray) -> bool:
    """Whether unknowns of one kind are seen ever more weakly, until least squares gives them only noise.

    Scaling the columns hides that. The arguments are those of `is_well_posed`, but for each unknown. If the significant
    ones are of unlike size too, they are merely in other units.
    """
    order = errors.argsort()
    sizes = [abs(signal[signal**2 > SIGNIFICANT * errors]) for signal in signals]
    is_one_kind = are_unlike(torch.from_numpy(errors**0.5)) and not any(are_unlike(torch.from_numpy(s)) for s in sizes)
    return is_one_kind and not _is_needed(errors[order], *(signal[order] for signal in signals))


def _is_needed(errors: np.ndarray, *signals: np.ndarray) -> bool:
    """Whether most of the error lies where there is signal too, so that shrinking could not remove it."""
    count = max(_with_signal(errors, signal) for signal in signals)
    return bool(errors.sum() <= 2 * errors[: count + BY_CHANCE].sum())


def _with_signal(errors: np.ndarray, signal: np.ndarray) -> int:
    """How many of the strongest directions hold some."""
    return int(np.append(0, np.cumsum(signal**2 / errors - SIGNIFICANT)).argmax())
