"""Counts, whose noise is Poisson's, as residuals of the variance 1.

The likelihood ends at an expectation of 0, where steps could neither begin nor pass. So below a *floor* each residual
goes on as a straight line. An answer that lies below one is solved for again with a lower floor, until none does.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.special import gammainc, gammaincc, ndtri
from torch import Tensor

#: The first floor of a count, as a share of it. Empirical.
_FIRST_SHARE = 1e-3
#: What is first added to the deviance of a zero, to keep the slope of its root finite. Empirical.
_FIRST_OFFSET = 0.25
#: The factor on that, each time that an expectation has ended below 0. Empirical.
_SHARPENING = 1e-2
#: An expectation within this share of the mean one is 0, if rounding does not hide more.
_NEGLIGIBLE = 1e-7


class Floors(NamedTuple):
    """How often each has been lowered: a number, or a tensor that broadcasts to the counts."""

    of_counts: Tensor | int = 0
    of_zeros: Tensor | int = 0


def deviance_residuals(expected: Tensor, counts: Tensor, floors: Floors = Floors()) -> Tensor:  # noqa: B008
    """Their sum of squares is twice the negative log-likelihood, but for a constant. The last axis has the bins."""
    sizes, least = counts.where(counts > 0, 1.0), _least_share(counts, floors)
    share = expected / sizes
    excess = (expected - sizes) / sizes
    # The formula cancels near 0, where its series takes over.
    is_small, is_low = excess.abs() < torch.finfo(excess.dtype).eps ** (1 / 6), share < _FIRST_SHARE
    small, large = excess.where(is_small, 0.0), excess.where(~(is_small | is_low), 1.0)
    series = 1 + small * (-2 / 3 + small * (1 / 2 + small * (-2 / 5 + small / 3)))
    roots = excess * torch.where(is_small, series, 2 * (large - large.log1p()) / large**2).sqrt()
    low = share.where(is_low & (share > least), least)
    depth = (2 * (low - 1 - low.log())).sqrt()
    of_low = torch.where(share > least, 0.0, share - least) * ((1 / least - 1) / depth.detach()) - depth
    # The line gives a negative expectation the cost (expected + offset)²/offset, and 0 itself keeps its slope.
    offset = _FIRST_OFFSET * _density(counts) * _SHARPENING ** torch.as_tensor(floors.of_zeros).to(counts)
    above = expected.where(expected >= 0, 0.0)
    of_zeros = (2 * above + offset).sqrt() + (expected - above) / offset.sqrt()
    return torch.where(counts > 0, roots.where(~is_low, of_low) * sizes.sqrt(), of_zeros)


def floors_to_lower(expected: Tensor, counts: Tensor, floors: Floors) -> tuple[Tensor, Tensor]:
    """Whether the answer lies below each that can still be lowered, along the last axis. NaN marks a gap."""
    least, limits = _least_share(counts, floors), torch.finfo(counts.dtype)
    is_below = (counts > 0) & (expected < least * counts) & (least > 2 * limits.tiny**0.25)
    can_sharpen = _SHARPENING ** torch.as_tensor(floors.of_zeros).to(counts) > limits.eps
    return is_below.any(-1), (is_negative(expected) & (counts == 0) & can_sharpen).any(-1)


def _density(counts: Tensor) -> Tensor:
    """The factor on both floors where the counts are fewer than the bins."""
    return counts.detach().nanmean(-1, keepdim=True).nan_to_num().clamp(1 / counts.shape[-1], 1.0)


def _least_share(counts: Tensor, floors: Floors) -> Tensor:
    """Each lowering squares it. Its last value leaves the square of the slope finite."""
    first = _FIRST_SHARE * _density(counts)
    return (first ** (2 ** torch.as_tensor(floors.of_counts).to(counts))).clamp(
        min=torch.finfo(first.dtype).tiny ** 0.25
    )


def fisher_stds(expected: Tensor) -> Tensor:
    """Dividing the derivative by them gives Fisher's information, which would be infinite at an expectation of 0."""
    least = _FIRST_SHARE * _mean_size(expected).clamp(max=1.0)
    return expected.detach().maximum(least.where(least > 0, _FIRST_SHARE)).sqrt()


def is_negative(expected: Tensor) -> Tensor:
    """By more than rounding."""
    return expected < -max(_NEGLIGIBLE, 30 * torch.finfo(expected.dtype).eps) * _mean_size(expected).clamp(
        min=_FIRST_SHARE
    )


def _mean_size(expected: Tensor) -> Tensor:
    return expected.detach().abs().nanmean(-1, keepdim=True)


def quantile_residuals(expected: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Standard normal however few the counts are, since each is spread at random over its step of the distribution."""
    share, expected = np.random.default_rng(0).random(counts.shape), expected.clip(min=_FIRST_SHARE**2)
    below = share * gammaincc(counts + 1, expected) + (1 - share) * gammaincc(counts, expected)
    above = share * gammainc(counts + 1, expected) + (1 - share) * gammainc(counts, expected)
    return np.where(below < 0.5, -ndtri(below.clip(min=1e-300)), ndtri(above.clip(min=1e-300)))
