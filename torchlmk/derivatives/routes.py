"""Four routes to the product A v. No single one works for every model."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode

from torchlmk.derivatives.adjoint import Adjoint
from torchlmk.space.vectors import MEMORY_BUDGET, dot, norm

Product = Callable[[Tensor], Tensor]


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
    parameters = adjoint.space.parameters

    def product(direction: Tensor) -> Tensor:
        with forward_ad.dual_level(), torch.compiler.set_stance("force_eager"):
            with torch.enable_grad(), warnings.catch_warnings():
                # The first dual tensor makes torch load its own scripted decompositions.
                warnings.filterwarnings("ignore", ".*torch.jit.script")
                duals = list(map(forward_ad.make_dual, parameters, adjoint.space.unpack(direction)))
            with _Substitute(parameters, duals):
                residual = adjoint.equation.evaluate_again()
            tangent = forward_ad.unpack_dual(residual).tangent
        if not adjoint.ranks.agree(tangent is not None or not len(residual)):
            raise NotImplementedError("forward mode does not get through this model")
        return residual.detach() if tangent is None else tangent.detach()

    return product


def rows(adjoint: Adjoint) -> Product:
    """One backward pass for each row: kept if the matrix fits the memory budget, else repeated for each product."""
    if adjoint.equation.rows * adjoint.space.size * adjoint.space.dtype.itemsize <= MEMORY_BUDGET:
        matrix = adjoint.row_matrix()
        return lambda direction: matrix @ direction

    def local_product(direction: Tensor) -> Tensor:
        return direction.new_tensor([dot(row, direction) for row in adjoint.each_row()])

    return lambda direction: adjoint.ranks.together(lambda: local_product(direction))


def finite_difference(adjoint: Adjoint) -> Product:
    """Central differences, with a step scaled to the unknown and to the precision of the model."""
    space, equation = adjoint.space, adjoint.equation
    origin = space.read()
    relative_step = max(adjoint.eps, adjoint.noise) ** (1 / 3)
    output_size = max(equation.norm, norm(origin * adjoint.probe))
    largest = origin.abs().max().item() or math.inf

    def residual_at(point: Tensor) -> Tensor:
        space.write(space.clamp(point), keep_graph=True)
        # A copy, since the residual may be a view of a parameter.
        return equation.evaluate_again().detach().clone()

    def difference(centre: Tensor, offset: Tensor) -> Tensor:
        return residual_at(centre + offset) - residual_at(centre - offset)

    def product(direction: Tensor) -> Tensor:
        size = norm(direction)
        if size == 0:
            return torch.zeros_like(adjoint.unit)
        unit = direction / size
        # Entries near zero have no size of their own: use the distance over which the output changes by 1%.
        sensitivity = abs(dot(adjoint.probe, unit)) or norm(adjoint.probe) or output_size
        length = max(dot(origin.abs(), unit.abs()), min(0.01 * output_size / sensitivity, largest))
        offset = unit * (relative_step * length)
        shift = space.clamp(origin.clone(), margin=offset.abs()) - origin
        try:
            change = difference(origin + shift, offset)
            if shift.any():
                # Next to a bound, differences taken further inside are extrapolated back.
                change = 2 * change - difference(origin + 2 * shift, offset)
        finally:
            space.write(origin, keep_graph=True)
        return change * (size / (2 * relative_step * length))

    return product


ROUTES = {route.__name__: route for route in (double_backward, forward, rows, finite_difference)}
