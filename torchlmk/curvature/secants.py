"""BFGS updates of a curvature model, in the compact form of Byrd, Nocedal and Schnabel (1994).

They supply what the model lacks: a few stiff directions, the coupling of blocks, and the change since it was made.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlmk.curvature.model import inverse_of, product
from torchlmk.space.conjugate import Map


class Secant(NamedTuple):
    """In coefficients, and scaled so that the two have the product 1."""

    step: Tensor
    change: Tensor  # of the misfit's gradient


class Updated:
    """The operator B = `first` − Wᵀ·middle⁻¹·W that the `secants` lead to."""

    def __init__(self, first: Tensor, secants: tuple[Secant, ...]) -> None:
        self._first, self._factors = first, None
        if secants:
            steps, count = torch.stack([secant.step for secant in secants]), len(secants)
            self._factors = steps.new_empty(2 * count, len(first))
            self._factors[:count] = product(first, steps)
            torch.stack([secant.change for secant in secants], out=self._factors[count:])
            of_first, of_changes = _small(steps @ self._factors.T).chunk(2, 1)
            lower = of_changes.tril(-1)
            self._middle = torch.cat(
                [torch.cat([of_first, lower], 1), torch.cat([lower.T, -of_changes.diag().diag()], 1)]
            )

    def product(self, coefficients: Tensor) -> Tensor:
        image = product(self._first, coefficients)
        if self._factors is None:
            return image
        shares = torch.linalg.pinv(self._middle) @ _small(self._factors @ coefficients)
        return image.sub_(shares.to(image) @ self._factors)

    def inverse_with(self, other: Tensor) -> Map:
        """Of B + `other`, by Woodbury's identity."""
        inverse, factors = inverse_of(self._first + other), self._factors
        if factors is None:
            return inverse
        images = inverse(factors)
        inner = torch.linalg.pinv(self._middle - _small(images @ factors.T))

        def apply(coefficients: Tensor) -> Tensor:
            shares = inner @ _small(images @ coefficients)
            return inverse(coefficients).addmv_(images.T, shares.to(images))

        return apply


def _small(products: Tensor) -> Tensor:
    return products.cpu().double()
