"""Four routes to the product A v. No single one works for every model."""

import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode

from torchlmk.derivatives.adjoint import Adjoint
from torchlmk.derivatives.differences import Differences
from torchlmk.devices import memory_budget
from torchlmk.space.vectors import dot

Product = Callable[[Tensor], Tensor]
_FORWARD_MODE = threading.RLock()


def double_backward(adjoint: Adjoint) -> Product:
    """The backward pass w -> Aᵀw is linear in w, so its own backward pass is v -> A v."""
    seed, image = adjoint.differentiable_gradient()

    def local_product(direction: Tensor) -> Tensor:
        if not len(seed):
            return seed.detach()
        return torch.autograd.grad(image, seed, direction, retain_graph=True)[0]

    return lambda direction: adjoint.ranks.together(lambda: local_product(direction))


class _Substitute(TorchFunctionMode):
    """Hands dual tensors to every operation in place of the parameters, which the closure holds by reference."""

    def __init__(self, parameters: Sequence[Tensor], duals: Sequence[Tensor]) -> None:
        super().__init__()
        self._duals = {id(parameter): dual for parameter, dual in zip(parameters, duals, strict=True)}

    def _swap(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(self._swap(item) for item in value)
        return self._duals.get(id(value), value)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(getattr(func, "__self__", None), "__name__", None) in ("grad", "grad_fn", "is_leaf"):
            return func(*args)
        return func(*self._swap(args), **{key: self._swap(value) for key, value in (kwargs or {}).items()})


def forward(adjoint: Adjoint) -> Product:
    """Forward-mode differentiation, which evaluates the model again for each product."""
    parameters, needs_graph = adjoint.space.parameters, False

    def tangent_of(direction: Tensor) -> Tensor:
        # Some simulators refuse forward mode on a primal that requires a gradient; others differentiate it inside.
        primals = parameters if needs_graph else [parameter.detach() for parameter in parameters]
        with forward_ad.dual_level(), torch.compiler.set_stance("force_eager"):
            with torch.enable_grad(), warnings.catch_warnings():
                # The first dual tensor makes torch load its own scripted decompositions.
                warnings.filterwarnings("ignore", ".*torch.jit.script")
                duals = list(map(forward_ad.make_dual, primals, adjoint.space.unpack(direction)))
            with _Substitute(parameters, duals):
                residual = adjoint.equation.evaluate_again()
            tangent = forward_ad.unpack_dual(residual).tangent
        if not adjoint.ranks.agree(tangent is not None or not len(residual)):
            raise NotImplementedError("forward mode does not get through this model")
        return residual.detach() if tangent is None else tangent.detach()

    def product(direction: Tensor) -> Tensor:
        nonlocal needs_graph
        # torch has one level of dual numbers for the whole process.
        with _FORWARD_MODE:
            try:
                return tangent_of(direction)
            except (RuntimeError, ValueError) as error:
                if needs_graph or isinstance(error, NotImplementedError):
                    raise
                needs_graph = True
                return tangent_of(direction)

    return product


def rows(adjoint: Adjoint) -> Product:
    """One backward pass for each row: kept if the matrix fits the memory budget, else repeated for each product."""
    if adjoint.equation.rows * adjoint.space.size * adjoint.space.dtype.itemsize <= memory_budget(adjoint.space.device):
        matrix = adjoint.row_matrix()
        return lambda direction: matrix @ direction

    def local_product(direction: Tensor) -> Tensor:
        return direction.new_tensor([dot(row, direction) for row in adjoint.each_row()])

    return lambda direction: adjoint.ranks.together(lambda: local_product(direction))


ROUTES: dict[str, Callable[[Adjoint], Product]] = {
    "double_backward": double_backward,
    "forward": forward,
    "rows": rows,
    "finite_difference": Differences,
}
