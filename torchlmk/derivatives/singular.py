"""Entries that sit on a singularity whatever x is, as (t/τ)^β does at t = 0, and (c/dose)^h at the dose 0.

Their derivative is zero, but the chain rule multiplies 0 by ∞. The usual remedy is a `torch.where` before and after the
operation, which is here applied for the caller.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchlmk.space.vectors import random_signs

_POWERS = {"pow", "float_power"}
_OPERATIONS = _POWERS | {"sqrt", "rsqrt", "reciprocal", "square", "exp", "log", "log2", "log10", "log1p"}
_OPERATIONS |= {"mul", "multiply", "div", "divide", "truediv", "true_divide"}


class HeldSingularities(TorchFunctionMode):
    """Makes constants of the singular entries, and takes their `count`.

    That is right only if there are no fewer at a `nearby` point. Else x itself is on a singularity, as in √x at 0.
    """

    def __init__(self) -> None:
        super().__init__()
        self._counts: list[Tensor] = []

    @property
    def count(self) -> Any:
        """NaN if some lie within a `vmap` of the model's own, which does not let their number out."""
        try:
            return sum(self._counts)
        except RuntimeError:
            return math.nan

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **kwargs or {}), getattr(func, "__name__", "")
        if is_reflected := name in ("__rpow__", "__rmul__", "__rdiv__", "__rtruediv__"):
            name = name[3:-2]
        name = name[2:-2] if name.startswith("__") else name
        if name not in _OPERATIONS or kwargs or not (isinstance(result, Tensor) and result.is_floating_point()):
            return result
        is_singular = ~result.isfinite()
        for value in args:
            is_singular = is_singular | ~value.isfinite() if isinstance(value, Tensor) else is_singular
        if name in _POWERS or name == "sqrt":
            base, exponent = (args[0], 0.5) if name == "sqrt" else args[::-1] if is_reflected else args
            is_singular = is_singular | (base == 0) & (exponent % 1 != 0)
            if isinstance(exponent, Tensor) and isinstance(base, Tensor):
                # A negative base has only whole powers, so its exponent cannot vary.
                self._counts.append(((base < 0) & ~is_singular).sum())
                func, args = torch.pow, (base, exponent.detach().where(base < 0, exponent))
        self._counts.append(is_singular.sum())
        regular = func(*(value.where(~is_singular, 1) if isinstance(value, Tensor) else value for value in args))
        return result.detach().where(is_singular, regular.to(result.dtype))


def nearby(x: Tensor, clamp: Callable[[Tensor], Tensor]) -> Tensor:
    """Each entry along the last axis moves if its bounds let it, and no two by the same share."""
    count = x.shape[-1]
    shares = random_signs(count, 0, x) * torch.linspace(1, 2, count, dtype=x.dtype, device=x.device)
    step = x.abs().where(x != 0, 1.0) * shares * torch.finfo(x.dtype).eps ** 0.5
    ahead = clamp(x + step)
    return ahead.where(ahead != x, clamp(x - step))
