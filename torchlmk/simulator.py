"""A NumPy or compiled simulator as a differentiable module."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor


class Simulator(torch.nn.Module):
    """Wraps functions on NumPy arrays, so that the optimizers can use them as a model.

    Args:
        forward: `forward(x)` returns F(x).
        adjoint: `adjoint(x, w)` returns F'(x)ᵀ w, shaped like x: the plain (conjugate) transpose, without any metric.
        derivative: `derivative(x, v)` returns F'(x) v. Without it the optimizers use Jacobian rows or finite
            differences.

    Each function gets copies of its arguments. Test them with `check_derivatives`.
    """

    def __init__(
        self,
        forward: Callable[[np.ndarray], ArrayLike],
        adjoint: Callable[[np.ndarray, np.ndarray], ArrayLike],
        derivative: Callable[[np.ndarray, np.ndarray], ArrayLike] | None = None,
    ) -> None:
        super().__init__()
        self._functions: dict[str, Any] = {"forward": forward, "adjoint": adjoint, "derivative": derivative}
        for name, function in self._functions.items():
            if not callable(function) and not (function is None and name == "derivative"):
                raise TypeError(f"{name} must be a function on NumPy arrays, got {function!r}.")

    def forward(self, x: Tensor) -> Tensor:
        return _Evaluate.apply(x, self._functions)


def _call(functions: dict[str, Any], name: str, shape: torch.Size | None, *arguments: Tensor) -> Tensor:
    if functions[name] is None:
        raise NotImplementedError("this Simulator was given no derivative")
    answer = functions[name](*(argument.numpy(force=True).copy() for argument in arguments))
    if answer is None:
        raise TypeError(f"The simulator's {name} function returned None. Return an array.")
    # A copy, since compiled code often reuses its output buffer.
    result, point = torch.from_numpy(np.array(answer, order="C")), arguments[0]
    if shape is not None and result.shape != shape and not result.numel() == shape.numel() == 1:
        raise ValueError(
            f"The simulator's {name} function must return shape {tuple(shape)}, got {tuple(result.shape)}."
        )
    if name == "adjoint" and not point.is_complex():
        result = result.real
    dtype = point.dtype.to_complex() if result.is_complex() else point.dtype.to_real()
    return result.reshape(result.shape if shape is None else shape).to(point.device, dtype)


class _Evaluate(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, functions: dict[str, Any]) -> Tensor:
        ctx.save_for_backward(x)
        ctx.functions = functions
        return _call(functions, "forward", None, x)

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, None]:
        (x,) = ctx.saved_tensors
        return _Linear.apply(weights, x.detach(), ctx.functions, "adjoint", x.shape).to(x.dtype), None


class _Linear(torch.autograd.Function):
    """The derivative or the adjoint at a fixed point. Each is the other's backward pass."""

    @staticmethod
    def forward(ctx: Any, vector: Tensor, x: Tensor, functions: dict[str, Any], name: str, shape: torch.Size) -> Tensor:
        ctx.arguments = x, functions, "derivative" if name == "adjoint" else "adjoint", vector.shape
        return _call(functions, name, shape, x, vector)

    @staticmethod
    def backward(ctx: Any, vector: Tensor) -> tuple[Tensor | None, ...]:
        return _Linear.apply(vector, *ctx.arguments), None, None, None, None
