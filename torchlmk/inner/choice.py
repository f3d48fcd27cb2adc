"""Chooses the inner solve by the shape of the equation.

The thresholds rest on counts of passes. No clock is read here: a run must not depend on the machine's load.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlmk.derivatives.jacobian import Jacobian
from torchlmk.derivatives.layers import LayeredJacobian, find_layers, has_layers
from torchlmk.devices import MEMORY_BUDGET, widest_dtype
from torchlmk.inner.direct import Cholesky, RankOne, solve_tall, solve_wide
from torchlmk.inner.solution import InnerSolve
from torchlmk.space.vectors import norm

#: The largest Gram matrix of a network that is factorized.
MAX_GRAM_ORDER = 2500
#: Up to this order, double precision costs a Gram matrix no noticeable time.
_CHEAP_ORDER = 256


@dataclass(frozen=True)
class Policy:
    """When to factorize. `explicit_order` is the largest smaller side for which A is built, one pass at a time."""

    explicit_order: float

    def is_explicit(self, jacobian: Jacobian) -> bool:
        rows, space = jacobian.equation.rows, jacobian.space
        # The solve holds the matrix, a scaled copy and a double-precision copy.
        fits = rows * space.size * (2 * space.dtype.itemsize + 8) <= MEMORY_BUDGET
        return min(rows, space.size) <= self.explicit_order and fits

    def may_be_layered(self, jacobian: Jacobian) -> bool:
        rows, space = jacobian.equation.rows, jacobian.space
        if not self.explicit_order or jacobian.traits.layered is False or space.level_sets:
            return False
        return (
            min(rows, space.size) <= MAX_GRAM_ORDER
            and any(parameter.ndim == 2 for parameter in space.parameters)
            and all(parameter.ndim in (1, 2) and not parameter.is_complex() for parameter in space.parameters)
            and has_layers(jacobian)
        )

    def prepare(self, jacobian: Jacobian) -> None:
        """Do first what yields the gradient on the way, which saves a backward pass."""
        rows = jacobian.equation.rows
        if (
            rows > 1
            and _layers(jacobian, self) is None
            and (not self.is_explicit(jacobian) or rows > jacobian.space.size)
        ):
            jacobian.prepare_products()


def _layers(jacobian: Jacobian, policy: Policy) -> LayeredJacobian | Tensor | None:
    if jacobian.layers is None and policy.may_be_layered(jacobian):
        jacobian.layers = found = find_layers(jacobian, Policy(MAX_GRAM_ORDER).is_explicit(jacobian))
        unit = jacobian.unit.to(jacobian.space.dtype)
        if found is not None:
            jacobian.offer_gradient(unit @ found if isinstance(found, Tensor) else found.vjp(unit))
    return jacobian.layers


def factorize(jacobian: Jacobian, active: Tensor | None, policy: Policy) -> InnerSolve | None:
    """A direct solve, or None where Krylov steps are the better choice."""
    rows, space, ranks = jacobian.equation.rows, jacobian.space, jacobian.ranks
    if rows == 1:
        return RankOne(jacobian.gradient, space, active)
    layers = _layers(jacobian, policy)
    if isinstance(layers, LayeredJacobian) and rows <= space.size and space.euclidean and active is None:
        return _solve_by_layers(jacobian, layers)
    if layers is not None and Policy(MAX_GRAM_ORDER).is_explicit(jacobian):
        matrix = layers if isinstance(layers, Tensor) else layers.matrix()
    elif policy.is_explicit(jacobian):
        matrix = jacobian.matrix()
    else:
        return None
    if rows < space.size:
        return solve_wide(matrix, jacobian.unit, space, active, ranks)
    return solve_tall(matrix, jacobian.unit, space, active, ranks, accurate=layers is None)


def _solve_by_layers(jacobian: Jacobian, layers: LayeredJacobian) -> InnerSolve:
    rows, dtype, ranks = jacobian.equation.rows, jacobian.space.dtype, jacobian.ranks
    # Single precision is enough for the Gram matrix until the gradient sinks towards its rounding noise.
    mean_row = math.hypot(*ranks.each(layers.frobenius_norm)) / math.sqrt(rows)
    is_coarse = norm(jacobian.gradient) <= 30 * math.sqrt(torch.finfo(dtype).eps) * mean_row
    working = widest_dtype(jacobian.space.device) if rows <= _CHEAP_ORDER or is_coarse else dtype

    def gather(local: Tensor) -> Tensor:
        return ranks.stack(local).to(working)

    whole = layers.map(gather)
    return Cholesky(
        whole.row_gram(),
        jacobian.unit,
        lambda w: gather(w.to(dtype)),
        lambda z: whole.vjp(z).to(dtype),
        by_columns=False,
    )
