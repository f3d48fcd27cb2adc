"""A simulated scan, ready to be solved."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

import torchlmk
from torchlmk.problems.ct.images import phantom
from torchlmk.problems.ct.scanner import Scanner


@dataclass(frozen=True)
class Experiment:
    """A CT problem with a known answer.

    Attributes:
        scanner: The scanner. `scanner.equation(counts, views)` gives the model and data of any other set of views.
        counts: The photon counts, of shape (views, bins).
        blocks: The indices of each equation's views.
        models: One model for each block.
        data: The weighted absorbances of each block, whose noise has standard deviation 1.
        delta: The expected norm of each block's noise.
        initial: The initial guess: air.
        truth: The scanned image.
        bounds: Densities are not negative.
    """

    scanner: Scanner
    counts: Tensor
    blocks: list[Tensor]
    models: list[torch.nn.Module]
    data: list[Tensor]
    delta: list[float]
    initial: Tensor
    truth: Tensor
    bounds: tuple[float, None] = (0.0, None)

    def error(self, image: Tensor) -> float:
        """The relative L² error of an image."""
        return float((image.detach() - self.truth).norm() / self.truth.norm())

    def cupping(self, image: Tensor) -> float:
        """How much darker the centre is than the rim, each relative to the truth; NaN if either holds only air.

        The centre reaches to 0.25 of the image's half-width, and the rim from 0.65 to 0.75.
        """
        ticks = torch.linspace(-1, 1, len(self.truth), device=self.truth.device)
        radius = torch.hypot(ticks[:, None], ticks)
        centre, rim = (
            (image.detach() * self.truth)[region].sum() / self.truth[region].square().sum()
            for region in (radius < 0.25, (radius - 0.7).abs() < 0.05)
        )
        return float(1 - centre / rim)

    def solve(self, method: str = "lmk", **options: Any) -> "torchlmk.Result":
        """`torchlmk.solve` with this problem's noise levels and bounds, and τ = 1.5, which `options` override."""
        settings: dict[str, Any] = {"delta": self.delta, "tau": 1.5, "bounds": self.bounds} | options
        return torchlmk.solve(self.models, self.data, self.initial, method=method, **settings)


def make_experiment(
    image: int | Tensor = 128, *, views: int = 180, blocks: int = 18, photons: float = 1e6, seed: int = 0
) -> Experiment:
    """Scan an image, with Poisson noise, and make each block of interleaved views one equation.

    Args:
        image: A square tensor of densities, whose dtype and device the problem takes; or the size of the `phantom`.
        views: The number of views over 180°.
        blocks: The number of equations.
        photons: The expected count of a ray through air.
        seed: Chooses the noise.
    """
    truth = image.detach() if isinstance(image, Tensor) else phantom(image)
    scanner = Scanner(len(truth), views, photons=photons)
    indices = scanner.blocks(blocks)
    counts = scanner.measure(truth, seed)
    models, data = map(list, zip(*(scanner.equation(counts, block) for block in indices), strict=True))
    delta = [math.sqrt(values.numel()) for values in data]
    return Experiment(scanner, counts, indices, models, data, delta, torch.zeros_like(truth), truth)
