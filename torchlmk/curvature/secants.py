"""BFGS updates of a curvature model, in the compact form of Byrd, Nocedal and Schnabel (1994).

They supply what the model lacks: a few stiff directions, the coupling of blocks, and the change since it was made.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchlmk.curvature.model import inverse_of, product
from torchlmk.devices import on_host
from torchlmk.space.conjugate import Map


class Secant(NamedTuple):
    """In coefficients, and scaled so that the two have the product 1."""

    step: Tensor
    change: Tensor  # of the misfit's gradient


class Updated:
    """The operator B = `first` − Wᵀ·middle⁻¹·W that the `secants` lead to. W has the rows first·step and change."""

    def __init__(self, first: Tensor, secants: tuple[Secant, ...]) -> None:
        self._first, self._factors = first, None
        if secants:
            rows = [*(product(first, one.step) for one in secants), *(one.change for one in secants)]
            self._factors = torch.stack(rows)
            of_first, of_changes = on_host(torch.stack([one.step for one in secants]) @ self._factors.T).chunk(2, 1)
            lower, diagonal = of_changes.tril(-1), of_changes.diag().diag()
            self._middle = torch.cat([torch.cat([of_first, lower], 1), torch.cat([lower.T, -diagonal], 1)])

    @cached_property
    def _inverse_middle(self) -> Tensor:
        return torch.linalg.pinv(self._middle)

    def product(self, coefficients: Tensor) -> Tensor:
        image = product(self._first, coefficients)
        if self._factors is None:
            return image
        shares = self._inverse_middle @ on_host(self._factors @ coefficients)
        return image.addmv_(self._factors.T, shares.to(image), alpha=-1)

    def inverse_with(self, other: Tensor) -> Map:
        """Of B + `other`, by Woodbury's identity."""
        inverse, factors = inverse_of(self._first + other), self._factors
        if factors is None:
            return inverse
        inner = torch.linalg.pinv(self._middle - on_host(inverse(factors) @ factors.T))

        def apply(coefficients: Tensor) -> Tensor:
            shares = inner @ on_host(factors @ inverse(coefficients))
            return inverse(torch.addmv(coefficients, factors.T, shares.to(factors)))

        return apply
