"""The split of a `Penalty`, of which only values and gradients are known."""

import math
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torchlmk.curvature.cosine import cosine_transform
from torchlmk.curvature.model import Curvature
from torchlmk.errors import MisuseError
from torchlmk.objective.terms import Nonsmooth
from torchlmk.optim.full_batch.splits import Split, largest
from torchlmk.priors.function import WARM, Penalty, Search
from torchlmk.space.vectors import as_real, random_signs

#: The products that estimate the Hessian of a `Penalty`. One would be exact, were that diagonal. Empirical.
_PROBES = 4
#: The distances, in roundings of the largest entry, over which a kink is told from a bend.
_FEW_ROUNDINGS, _MANY_ROUNDINGS = 30, 900


class Function(Split):
    """The search for its proximal point keeps to the bounds, if it is not defined beyond them.

    Else it is preconditioned in the cosines, where a penalty on differences is all but diagonal, and very stiff.
    """

    def __init__(self, term: Nonsmooth, penalty: Penalty, weight: float, curvature: Curvature) -> None:
        super().__init__(term.index, curvature)
        self._block, self._penalty, self._weight, self._length = term.block, penalty, weight, 1.0
        self._dims = term.grid_dims
        self._symbol: Tensor | None = None
        self._refuse_kink()

    def _refuse_kink(self) -> None:
        """The search jams on one. There the gradient changes as much over a few roundings as over many."""
        block, entries = self._block, as_real(self._block.parameter.detach())
        eps = torch.finfo(entries.dtype).eps
        offset = random_signs(entries.numel(), 0, entries).view_as(entries) * (eps * entries.abs().max())

        def gradient(roundings: int) -> Tensor:
            return self._penalty._with_gradient(block.like_parameter(entries + roundings * offset))[1]

        near, far = (gradient(count).dist(gradient(-count)) for count in (_FEW_ROUNDINGS, _MANY_ROUNDINGS))
        if near > far / 2 and near > math.sqrt(eps) * gradient(0).norm():
            raise MisuseError(
                "The function of Penalty has a kink, on which the steps have jammed. Round it off, as in "
                "(d**2 + 1e-4).sqrt() for d.abs(), or Softplus for ReLU; or use Sparse or TotalVariation."
            )

    def prox_after(self, former: Tensor, target: Tensor, rho: Any) -> Tensor:
        block, top = self._block, largest(rho)
        start, strength = Search(block.like_parameter(former), self._length), self._weight / top
        shares = torch.as_tensor(rho / top).to(as_real(start.point))
        if self._symbol is None and not self._is_confined:
            self._symbol = self._row_lengths(start.point, self._dims).nan_to_num_(0.0, 0.0)
        found = self._penalty._search(
            block.like_parameter(target),
            strength,
            start,
            WARM,
            clamp=block.clamped if self._is_confined else torch.clone,
            precondition=partial(self._preconditioned, shares, strength),
            metric=lambda offset: block.like_parameter(as_real(offset) * shares),
        )
        self._length, self.inexactness = found.length, top * found.defect**2
        return as_real(found.point).to(target)

    def hessian_rows(self, z: Tensor) -> Tensor:
        # A probe leaves the domain only at its edge, where R is steep.
        return self._weight * self._row_lengths(self._block.like_parameter(z), ()).to(z).nan_to_num_(math.inf, math.inf)

    @cached_property
    def _is_confined(self) -> bool:
        entries = as_real(self._block.parameter.detach())
        limits = ((limit, side) for limit, side in ((self._block.low, -1), (self._block.high, 1)) if limit is not None)
        beyond = (torch.where(limit.isfinite(), limit + side * (1 + limit.abs()), entries) for limit, side in limits)
        return any(self.value(one) == math.inf for one in beyond)

    def _row_lengths(self, x: Tensor, dims: tuple[int, ...]) -> Tensor:
        """Of R's Hessian, in the cosines along `dims`, by differences of its gradient along random signs."""
        entries, gradient = as_real(x), self._penalty._with_gradient(x)[1]
        size = torch.finfo(entries.dtype).eps ** (1 / 3) * (entries.square().mean().sqrt().item() or 1.0)
        squares = torch.zeros_like(entries)
        for seed in range(_PROBES):
            signs = random_signs(entries.numel(), seed, entries).view_as(entries)
            moved = self._block.like_parameter(entries + size * cosine_transform(signs, dims, is_inverse=True))
            change = as_real(self._penalty._with_gradient(moved)[1] - gradient) / size
            squares += cosine_transform(change, dims).square()
        return (squares / _PROBES).sqrt()

    def _preconditioned(self, shares: Tensor, strength: float, gradient: Tensor) -> Tensor:
        """An entry with a lower ρ is one where R is flat. An additive Schwarz term lengthens its steps."""
        entries = direction = as_real(gradient)
        if self._symbol is not None:
            coefficients = cosine_transform(entries, self._dims) / (1 + strength * self._symbol)
            direction = cosine_transform(coefficients, self._dims, is_inverse=True)
        return self._block.like_parameter(direction + entries * (1 / shares - 1))

    def value(self, z: Tensor) -> float:
        with torch.no_grad():
            value = self._penalty._value(self._block.like_parameter(z)).item()
        return self._weight * value if math.isfinite(value) else math.inf
