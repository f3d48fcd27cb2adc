"""Losses that forgive outliers, as maps of a residual whose plain square is then the loss.

They are those of SciPy's `least_squares`, with the standard deviation of the noise as `f_scale`.
"""

import math

import torch
from torch import Tensor

from torchlmk.derivatives.equation import Equation

#: Below this size, the ratio of Cauchy's loss to the square comes from its series.
_SMALL = 1e-3
#: The median of the magnitude of standard normal noise.
MEDIAN = 0.67449


def huber(residual: Tensor) -> Tensor:
    sizes = residual.abs()
    return torch.where(sizes <= 1, residual, residual.sign() * (2 * sizes.clamp(min=1) - 1).sqrt())


def cauchy(residual: Tensor) -> Tensor:
    squares = residual.square()
    safe = squares.clamp(min=_SMALL**2)
    return residual * torch.where(squares < _SMALL**2, 1 - squares / 4, (safe.log1p() / safe).sqrt())


def original(loss: str, size: float) -> float:
    """The magnitude that `loss` has mapped to `size`."""
    if loss == "huber":
        return size if size <= 1 else (size**2 + 1) / 2
    return math.sqrt(math.expm1(min(size**2, 700.0)))


LOSSES = {"squares": None, "huber": huber, "cauchy": cauchy}


def forgiving(equation: Equation, loss: str, std: float) -> Equation:
    function = LOSSES[loss]
    return equation if function is None else equation.mapped(lambda residual: function(residual / std) * std)
