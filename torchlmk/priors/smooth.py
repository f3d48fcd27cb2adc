"""The prior of smoothness, which acts as a metric."""

from collections.abc import Iterable, Sequence
from typing import Any

from torch import Tensor

from torchlmk.priors.base import SpatialPrior, positive
from torchlmk.priors.graphs import Map

#: The lengths that the data choose from, as shares of the domain's extent. Sweeps use the first.
LENGTHS = 0.0125, 0.05, 0.2, 0.8


class Smooth(SpatialPrior):
    """The unknown differs from the initial guess by a smooth function: R is ½‖(1 − length²Δ)(x − x0)‖².

    Args:
        length: Its length scale, in grid cells or in the units of `spacing` or `mesh`. None chooses it from the data.
        weight: None chooses it from the data.
        dims: The axes of a grid; by default all.
        spacing: For each of those axes, the step between its entries, or their coordinates.
        mesh: In place of a grid, a scikit-fem mesh, on whose nodes or elements the unknown lives.
    """

    def __init__(
        self,
        length: float | None = None,
        *,
        weight: float | None = None,
        dims: int | Sequence[int] | None = None,
        spacing: Any = None,
        mesh: Any = None,
    ) -> None:
        super().__init__(weight, dims, mesh, spacing)
        self.length = positive("length", length)

    def _shrink(self, parameter: Tensor) -> None:
        return None

    def _metric(self, parameter: Tensor, share: float, factor: float) -> tuple[Map, Map, Map, float]:
        """The Gram matrix, its inverse, the root of that, and the length: `factor` times the one that is due."""
        domain = self._domain(parameter)
        length = factor * (self.length or share * domain.extent)
        return domain.roughener(length, 2), domain.smoother(length, 2), domain.root(length), length


def has_open_length(priors: Iterable[Any]) -> bool:
    return any(isinstance(prior, Smooth) and not prior.length for prior in priors)
