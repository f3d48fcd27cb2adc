"""Robust losses, as maps of a residual whose plain square is then the loss.

They are those of SciPy's `least_squares`, with the standard deviation of the noise as `f_scale`.
"""

import math

import torch
from torch import Tensor

from torchlmk.derivatives.equation import Equation

#: The size below which the ratio of Cauchy's loss to the square comes from its series, whose error is then 10⁻¹³.
_SMALL = 1e-3
#: The median of the magnitude of standard normal noise.
MEDIAN = 0.67449
#: The share of the reduction left that a Gauss-Newton model predicts, as it overrates the curvature. Empirical.
PREDICTED_SHARE = 0.1
#: Sweeps winsorize an entry that exceeds both this many standard deviations and this quantile of all. Empirical.
_LARGEST, _TRUSTED = 1.5, 0.75


def huber(residual: Tensor) -> Tensor:
    sizes = residual.abs()
    return torch.where(sizes <= 1, residual, residual.sign() * (2 * sizes.clamp(min=1) - 1).sqrt())


def cauchy(residual: Tensor) -> Tensor:
    squares = residual.square()
    safe = squares.clamp(min=_SMALL**2)
    return residual * torch.where(squares < _SMALL**2, 1 - squares / 4, (safe.log1p() / safe).sqrt())


def original(loss: str, size: float) -> float:
    """The magnitude that `loss` has mapped to `size`."""
    if loss == "squares":
        return size
    if loss == "huber":
        return size if size <= 1 else (size**2 + 1) / 2
    return math.sqrt(math.expm1(min(size**2, 700.0)))


def influences_of(loss: str, mapped: Tensor) -> Tensor:
    """The squared influence of each entry, and the slope of its influence, along a new first axis.

    The residual is in standard deviations, as `loss` has `mapped` it.
    """
    if loss == "squares":
        return torch.stack([mapped.square(), torch.ones_like(mapped)])
    if loss == "huber":
        return torch.stack([mapped.clamp(-1, 1).square(), (mapped.abs() <= 1).to(mapped)])
    weights = (-mapped.square()).exp()
    return torch.stack([weights * (1 - weights), weights * (2 * weights - 1)])


def robust_variance(both: Tensor, is_kept: Tensor, rank: Tensor | float) -> Tensor:
    """That which gives a fit its errors: Huber's formula, with his correction for few data.

    `both` is from `influences_of`. The last axis has the entries, with a residual of zero in the gaps.
    """
    influences, slopes = both
    count, slopes = is_kept.sum(-1).to(both), slopes * is_kept
    slope = slopes.sum(-1).clamp(min=1) / count
    correction = 1 + rank / count * (slopes.square().sum(-1) / count / slope**2 - 1).clamp(min=0)
    return (correction / slope) ** 2 * influences.sum(-1) / (count - rank).clamp(min=1)


#: Each is more robust than the one before.
LOSSES = {"squares": None, "huber": huber, "cauchy": cauchy}


def through_loss(residual: Tensor, loss: str, std: float) -> Tensor:
    """The residual whose plain squares are the `loss`, for noise of this `std`."""
    function = LOSSES[loss]
    return residual if function is None else function(residual / std) * std


def robustified(equation: Equation, loss: str, std: float) -> Equation:
    return equation if LOSSES[loss] is None else equation.mapped(lambda residual: through_loss(residual, loss, std))


def winsorized(equation: Equation, std: float) -> Equation:
    """With its largest entries weighted down. Under the loss itself, outliers keep the misfit above the noise level,
    and steps that aim at that level would fit them."""
    sizes = equation.residual.detach().abs()
    whole = equation.ranks.stack(sizes)
    seen = whole[whole > 0]
    typical = seen.kthvalue(math.ceil(_TRUSTED * len(seen))).values.item() if len(seen) else 0.0
    weights = (max(_LARGEST * std, typical) / sizes).clamp(max=1.0)
    return equation.mapped(lambda residual: residual * weights)
