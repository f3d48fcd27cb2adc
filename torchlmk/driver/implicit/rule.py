"""The implicit function theorem as an operation of autograd: dx = −H⁻¹ dg, for an objective's gradient and Hessian."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchlmk.devices import is_out_of_memory
from torchlmk.space.conjugate import Map

NO_SECOND_DERIVATIVES = (
    "differentiable=True needs the models' second derivatives, and {}. Write the model in operations whose backward "
    "pass autograd can differentiate."
)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, source: Tensor, value: Tensor, transposed: Map) -> Tensor:
        context.transposed = transposed
        context.save_for_backward(source)
        return value.clone()

    @staticmethod
    def backward(context: Any, change: Tensor) -> tuple[Tensor, None, None]:
        with torch.no_grad():
            product = context.transposed(change)
        return _Final.apply(product, change, *context.saved_tensors), None, None


class _Final(torch.autograd.Function):
    """A value whose derivative is refused. torch's `once_differentiable` is not reached by `autograd.grad`."""

    @staticmethod
    def forward(context: Any, value: Tensor, *causes: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def backward(context: Any, change: Tensor) -> None:
        raise RuntimeError(
            "A solve has only first derivatives, by a backward pass. Detach its gradient, or take differences of it."
        )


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
        if is_out_of_memory(error):
            raise
        raise ValueError(NO_SECOND_DERIVATIVES.format(f"autograd has none: {str(error).rstrip('.')}")) from error
