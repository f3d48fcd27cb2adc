"""The prior of smoothness, which acts as a metric."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchlmk.priors.base import SpatialPrior, Weight, positive
from torchlmk.priors.graphs import Map

#: The lengths that the data choose from, as shares of the domain's extent. Sweeps use the first.
LENGTHS = 0.0125, 0.05, 0.2, 0.8


class Smooth(SpatialPrior):
    """The unknown differs from the initial guess by a smooth function: R is ½‖(1 − length²Δ)(x − x0)‖².

    Args:
        length: Its length scale, in grid cells or in the units of `spacing` or `mesh`. None chooses it from the data.
        weight: A number, or a map with one for each entry. None chooses it from the data.
        dims: The axes of a grid; by default all.
        spacing: For each of those axes, the step between its entries, or their coordinates.
        mesh: In place of a grid, a scikit-fem mesh, on whose nodes or elements the unknown lives.
    """

    _takes_maps = True

    def __init__(
        self,
        length: float | None = None,
        *,
        weight: Weight = None,
        dims: int | Sequence[int] | None = None,
        spacing: Any = None,
        mesh: Any = None,
    ) -> None:
        super().__init__(weight, dims, mesh, spacing)
        self.length = positive("length", length)

    def _prox_map(self, parameter: Tensor) -> None:
        return None

    def _metric(self, parameter: Tensor, share: float, factor: float) -> tuple[Map, Map, Map, float]:
        """The Gram matrix, its inverse, the root of that, and the length: `factor` times the one that is due."""
        domain = self._domain(parameter)
        length = factor * (self.length or share * domain.extent)
        if self._shares is None:
            return domain.roughener(length, 2), domain.smoother(length, 2), domain.root(length), length
        roughen, smooth = domain.roughener(length, 1), domain.smoother(length, 1)
        # Each entry stands for a volume, which the roughener without a length multiplies by.
        sizes = domain.roughener(0.0, 1)(torch.ones_like(parameter.real)) / self._shares_like(parameter)
        return (
            lambda x: roughen(roughen(x) / sizes),
            lambda x: smooth(smooth(x) * sizes),
            lambda x: smooth(x * sizes.sqrt()),
            length,
        )


def preconditioner_length(curvature: float, weight: float) -> float:
    """The inverse of curvature + weight·(1 − length²Δ)² is about the smoother of this share of the length."""
    return 0.5 ** round(math.log2(1 + math.sqrt(curvature / weight)) / 2)
