"""Routes to the derivatives of a function that is mapped over the problems. Each gives them, and its values."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.func import jacfwd, jacrev, vmap

from torchlmk.derivatives.graph import has_own_backward

#: Of one problem's entries and inputs.
Function = Callable[[Tensor, list[Tensor]], Tensor]
Route = Callable[[Function, Tensor, list[Tensor]], tuple[Tensor, Tensor]]


def _double_backward(function: Function, x: Tensor, inputs: list[Tensor]) -> tuple[Tensor, Tensor]:
    """The problems are independent, so one product A v gives the same column of them all."""
    with torch.enable_grad():
        values = vmap(function)(x := x.detach().requires_grad_(), inputs)
        if has_own_backward(values):
            raise NotImplementedError("a backward pass that was written by hand may have no derivative")
        seed = torch.zeros_like(values, requires_grad=True)
        (image,) = torch.autograd.grad(values, x, seed, create_graph=True)
    directions = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)[:, None].expand(-1, *x.shape)
    columns = vmap(lambda direction: torch.autograd.grad(image, seed, direction)[0], out_dims=2)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There is a performance drop")
        return columns(directions), values.detach()


def _transformed(mode: Any, function: Function, x: Tensor, inputs: list[Tensor]) -> tuple[Tensor, Tensor]:
    def twice(entries: Tensor, inputs: list[Tensor]) -> tuple[Tensor, Tensor]:
        return (values := function(entries, inputs)), values

    with warnings.catch_warnings():
        # The first dual tensor makes torch load its own scripted decompositions.
        warnings.filterwarnings("ignore", ".*torch.jit.script")
        return vmap(mode(twice, has_aux=True))(x, inputs)


#: Quickest first. The last takes a pass for each row, but every operation has it.
ROUTES: list[Route] = [_double_backward, partial(_transformed, jacfwd), partial(_transformed, jacrev)]
