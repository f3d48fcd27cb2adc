"""Classical integral equations of the first kind, discretized by the midpoint rule. Each gives a matrix and its x."""

import numpy as np
from numpy import cos, exp, pi, sin
from scipy.signal import lfilter


def _midpoints(low, high, size):
    return low + (high - low) * (np.arange(size) + 0.5) / size


def shaw(size):
    t = _midpoints(-pi / 2, pi / 2, size)
    kernel = ((cos(t)[:, None] + cos(t)) * np.sinc(sin(t)[:, None] + sin(t))) ** 2
    return kernel * pi / size, 2 * exp(-6 * (t - 0.8) ** 2) + exp(-2 * (t + 0.5) ** 2)


def phillips(size):
    def bump(t):
        return (1 + cos(pi * t / 3)) * (abs(t) < 3)

    t = _midpoints(-6, 6, size)
    return bump(t[:, None] - t) * 12 / size, bump(t)


def gravity(size):
    t = _midpoints(0, 1, size)
    return 0.25 / (0.25**2 + (t[:, None] - t) ** 2) ** 1.5 / size, sin(pi * t) + sin(2 * pi * t) / 2


def heat(size):
    t = _midpoints(0, 1, size)
    lag = np.maximum(t[:, None] - t + 0.5 / size, 1e-9)
    rise = 20 * t
    flux = np.select(
        [rise < 2, rise < 3], [0.75 * rise**2 / 4, 0.75 + (rise - 2) * (3 - rise)], 0.75 * exp(6 - 2 * rise)
    )
    return exp(-1 / (4 * lag)) / (2 * pi**0.5 * lag**1.5 * size), flux * (t < 0.5)


def second_derivative(size):
    t = _midpoints(0, 1, size)
    return np.minimum(t[:, None], t) * (np.maximum(t[:, None], t) - 1) / size, t


def baart(size):
    s, t = _midpoints(0, pi / 2, size), _midpoints(0, pi, size)
    return exp(s[:, None] * cos(t)) * pi / size, sin(t)


def fox_goodwin(size):
    t = _midpoints(0, 1, size)
    return np.hypot(t[:, None], t) / size, t


def integration(size):
    t = _midpoints(0, 1, size)
    return np.tril(np.ones((size, size))) / size, sin(3 * t) + exp(-(((t - 0.4) / 0.05) ** 2))


def wing(size):
    t = _midpoints(0, 1, size)
    return t * exp(-t[:, None] * t**2) / size, 1.0 * (abs(t - 0.5) < 1 / 6)


def laplace(size):
    s, t = _midpoints(0, 10, size), _midpoints(0, 20, size)
    return exp(-s[:, None] * t) * 20 / size, t**2 * exp(-t / 2)


def abel(size):
    edges = np.arange(size + 1) / size
    roots = 2 * np.sqrt(np.maximum(edges[1:, None] - edges, 0))
    t = _midpoints(0, 1, size)
    return roots[:, :-1] - roots[:, 1:], t * (1 - t) * (2 + sin(9 * t))


def box_and_peak(size):
    t = _midpoints(0, 1, size)
    return exp(-(((t[:, None] - t) / 0.03) ** 2) / 2) / size, exp(-200 * (t - 0.25) ** 2) + 0.7 * (abs(t - 0.65) < 0.12)


TUNING = [shaw, phillips, gravity, heat, second_derivative, baart, fox_goodwin, integration]
HELD_OUT = [wing, laplace, abel, box_and_peak]


def drifting_gain(clean, draws):
    return clean * (1 + 0.02 * sin(np.linspace(0, draws.uniform(5, 20), len(clean)) + draws.uniform(0, 2 * pi)))


def offset(clean, draws):
    return clean + 0.01 * draws.choice([-1, 1]) * np.sqrt(np.mean(clean**2))


def saturation(clean, draws):
    return clean / (1 + draws.uniform(0.01, 0.03) * abs(clean) / abs(clean).max())


def correlated_noise(clean, draws):
    noise = lfilter([1], [1, -0.9], draws.standard_normal(2 * len(clean)))[len(clean) :]
    return clean + 0.01 * (1 - 0.9**2) ** 0.5 * np.sqrt(np.mean(clean**2)) * noise


#: Ways in which data differ from their model by 1 or 2%.
FLAWS = [drifting_gain, offset, saturation, correlated_noise]


def best_tikhonov_error(matrix, data, truth):
    """The least error that any weight gives, from the singular value decomposition."""
    left, singular, right = np.linalg.svd(matrix)
    weights = singular[0] ** 2 * np.logspace(-14, 1, 301)[:, None]
    return np.linalg.norm(singular * (data @ left) / (singular**2 + weights) - right @ truth, axis=1).min()
