"""The implicit function theorem as an operation of autograd: dx = −H⁻¹ dg, for an objective's gradient and Hessian."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchlmk.space.conjugate import Map

NO_SECOND_DERIVATIVES = (
    "differentiable=True needs the models' second derivatives, and {}. Write the model in operations whose backward "
    "pass autograd can differentiate."
)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, source: Tensor, value: Tensor, transposed: Map) -> Tensor:
        context.transposed = transposed
        return value.clone()

    @staticmethod
    @once_differentiable
    def backward(context: Any, change: Tensor) -> tuple[Tensor, None, None]:
        return context.transposed(change), None, None


def following(source: Tensor, value: Tensor, transposed: Map) -> Tensor:
    """Has the `value`, and changes with the `source` by the linear map of which this is the `transposed` one."""
    return _Linear.apply(source, value.detach(), transposed)


def at_minimum(x: Tensor, gradient: Tensor, inverse_hessian: Map) -> Tensor:
    """`x`, made to depend on everything that the `gradient` at it does."""
    return following(gradient, x, lambda change: -inverse_hessian(change).to(change))


@contextmanager
def needing_second_derivatives() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise ValueError(NO_SECOND_DERIVATIVES.format(f"autograd has none: {str(error).rstrip('.')}")) from error
