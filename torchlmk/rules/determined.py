"""Whether the data determine every unknown, so that the least-squares solution needs no regularization.

It is judged with each column of the derivative scaled to unit length, and so depends on no unit.
"""

import numpy as np

#: So many directions can lack signal by chance.
BY_CHANCE = 3
#: A direction holds signal if its coefficient has this many times the variance of its noise.
SIGNIFICANT = 8.0


def is_determined(errors: np.ndarray, *signals: np.ndarray) -> bool:
    """From the variances of least squares along the singular vectors, strongest first.

    Each of the `signals` has the solution's coefficients, as seen from a point that it might be shrunk towards. Least
    squares must have less error than the unknown has size, and shrinking must not be able to remove most of that error.
    """
    counts = [int(np.append(0, np.cumsum(signal**2 / errors - SIGNIFICANT)).argmax()) for signal in signals]
    size = max((signal[:count] ** 2).sum() for signal, count in zip(signals, counts, strict=True))
    return bool(errors.sum() <= min(size, 2 * errors[: max(counts) + BY_CHANCE].sum()))
