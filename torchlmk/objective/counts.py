"""Counts, whose noise is Poisson's, as residuals of the variance 1."""

import math

import numpy as np
import torch
from scipy.special import gammainc, gammaincc, ndtri
from torch import Tensor

#: Below this share of a count, its residual goes on as a straight line, so that an expectation of 0 can be left.
#: Empirical.
_LEAST = 1e-3
#: Added to the deviance of each zero. It moves no minimum, and keeps the slope of the root finite.
_ZERO = 0.25


def deviance_residuals(expected: Tensor, counts: Tensor) -> Tensor:
    """Their sum of squares is twice the negative log-likelihood, but for a constant."""
    sizes = counts.where(counts > 0, 1.0)
    excess = (expected - sizes) / sizes
    kept = excess.clamp(min=_LEAST - 1)
    # The formula cancels near 0, where its series takes over.
    is_small = kept.abs() < torch.finfo(kept.dtype).eps ** (1 / 6)
    small, large = kept.where(is_small, 0.0), kept.where(~is_small, 1.0)
    series = 1 + small * (-2 / 3 + small * (1 / 2 + small * (-2 / 5 + small / 3)))
    roots = kept * torch.where(is_small, series, 2 * (large - large.log1p()) / large**2).sqrt()
    slope = (1 / _LEAST - 1) / math.sqrt(2 * (_LEAST - 1 - math.log(_LEAST)))
    # An expectation of exactly 0 must keep its slope, which `clamp` would drop. It keeps a background empty.
    of_zeros = (2 * expected.where(expected >= 0, 0.0) + _ZERO).sqrt()
    return torch.where(counts > 0, (roots + slope * (excess - kept)) * sizes.sqrt(), of_zeros)


def fisher_stds(expected: Tensor) -> Tensor:
    """Dividing the derivative by them gives Fisher's information. A negative expectation counts as 0, and has none."""
    return expected.detach().clamp(min=_LEAST).sqrt().masked_fill(is_negative(expected), math.inf)


def is_negative(expected: Tensor) -> Tensor:
    """By more than rounding."""
    return expected < -_LEAST


def quantile_residuals(expected: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Standard normal however few the counts are, since each is spread at random over its step of the distribution."""
    share, expected = np.random.default_rng(0).random(counts.shape), expected.clip(min=_LEAST**2)
    below = share * gammaincc(counts + 1, expected) + (1 - share) * gammaincc(counts, expected)
    above = share * gammainc(counts + 1, expected) + (1 - share) * gammainc(counts, expected)
    return np.where(below < 0.5, -ndtri(below.clip(min=1e-300)), ndtri(above.clip(min=1e-300)))
