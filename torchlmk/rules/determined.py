"""Whether the data determine every unknown, so that the least-squares solution needs no regularization.

It is judged with each column of the derivative scaled to unit length, and so depends on no unit.
"""

import numpy as np
from torch import Tensor

#: So many directions can lack signal by chance.
BY_CHANCE = 3
#: A direction holds signal if its coefficient has this many times the variance of its noise.
SIGNIFICANT = 8.0
#: So many of the shortest columns show whether those hold signal.
_WEAKEST = 16


def is_determined(errors: np.ndarray, *signals: np.ndarray) -> bool:
    """From the variances of least squares along the singular vectors, strongest first.

    Each of the `signals` has the solution's coefficients, as seen from a point that it might be shrunk towards. Least
    squares must have less error than the unknown has size, and shrinking must not be able to remove most of that error.
    """
    count = max(_with_signal(errors, signal) for signal in signals)
    is_needed = errors.sum() <= 2 * errors[: count + BY_CHANCE].sum()
    return bool(is_needed) and not all(is_mostly_noise(errors, signal) for signal in signals)


def is_mostly_noise(errors: np.ndarray, signal: np.ndarray) -> bool:
    """Whether least squares has more error than the unknown has size."""
    return bool(errors.sum() > (signal[: _with_signal(errors, signal)] ** 2).sum())


def are_units(columns: Tensor, change: Tensor, variance: float) -> bool:
    """Whether `columns` of very different length are units, and not the spectrum of an ill-posed problem.

    Then least squares makes a significant `change` even to most of the unknowns that have the shortest ones.
    """
    weakest = (
        columns.where(columns > 0, np.inf).topk(min(_WEAKEST, int(columns.count_nonzero())), largest=False).indices
    )
    return 2 * int(((change * columns)[weakest] ** 2 > SIGNIFICANT * variance).sum()) >= len(weakest)


def _with_signal(errors: np.ndarray, signal: np.ndarray) -> int:
    """How many of the strongest directions hold some."""
    return int(np.append(0, np.cumsum(signal**2 / errors - SIGNIFICANT)).argmax())
