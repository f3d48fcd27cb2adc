"""Three autograd functions whose derivatives are again these three, so that they differentiate to any order."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlmk import private
from torchlmk.fem.factorization import Inverse
from torchlmk.fem.kernels import Kernels


def to_array(tensor: Tensor) -> np.ndarray:
    """The tensor's values in float64 on the host, without a copy where they already are."""
    return (tensor if tensor.dtype is torch.float64 else tensor.detach().cpu().double()).numpy(force=True)


def to_tensor(array: np.ndarray, like: Tensor) -> Tensor:
    """The array with the dtype and device of `like`."""
    tensor = torch.from_numpy(array)
    return tensor if like.dtype is torch.float64 and like.is_cpu else tensor.to(like.device, like.dtype)


def is_wanted(context: Any, position: int) -> bool:
    """Whether the running backward pass uses the gradient of an input; `needs_input_grad` only says that one might.

    A Jacobian product by double backward uses half of them.
    """
    return context.needs_input_grad[position] and private.will_execute(context.next_functions[position][0])


class Solve(torch.autograd.Function):
    """(c, b) → K(c)⁻¹ b, given the factorization of K(c)."""

    @staticmethod
    def forward(context: Any, coefficients: Tensor, rhs: Tensor, kernels: Kernels, inverse: Inverse) -> Tensor:
        solution = to_tensor(inverse(to_array(rhs)), rhs)
        context.save_for_backward(coefficients, solution)
        context.kernels, context.inverse = kernels, inverse
        return solution

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        coefficients, solution = context.saved_tensors
        adjoint = Solve.apply(coefficients, gradient, context.kernels, context.inverse)
        by_coefficients = -Contract.apply(adjoint, solution, context.kernels) if is_wanted(context, 0) else None
        return by_coefficients, adjoint, None, None


class Multiply(torch.autograd.Function):
    """(c, u) → K(c) u."""

    @staticmethod
    def forward(context: Any, coefficients: Tensor, vectors: Tensor, kernels: Kernels) -> Tensor:
        context.save_for_backward(coefficients, vectors)
        context.kernels = kernels
        return to_tensor(kernels.assemble(to_array(coefficients)) @ to_array(vectors), vectors)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        coefficients, vectors = context.saved_tensors
        return (
            Contract.apply(gradient, vectors, context.kernels) if is_wanted(context, 0) else None,
            Multiply.apply(coefficients, gradient, context.kernels) if is_wanted(context, 1) else None,
            None,
        )


class Contract(torch.autograd.Function):
    """(u, v) → the gradient with respect to c of uᵀ K(c) v."""

    @staticmethod
    def forward(context: Any, left: Tensor, right: Tensor, kernels: Kernels) -> Tensor:
        context.save_for_backward(left, right)
        context.kernels = kernels
        return to_tensor(kernels.contract(to_array(left), to_array(right)), left)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        left, right = context.saved_tensors
        return (
            Multiply.apply(gradient, right, context.kernels) if is_wanted(context, 0) else None,
            Multiply.apply(gradient, left, context.kernels) if is_wanted(context, 1) else None,
            None,
        )
