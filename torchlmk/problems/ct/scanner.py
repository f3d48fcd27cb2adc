"""A CT scanner: its geometry, its beam and its photon counts."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchlmk.problems.ct.projector import Projector, check_count, check_shape
from torchlmk.problems.ct.spectrum import Spectrum

Views = Sequence[int] | Tensor


class WeightedAbsorbance(torch.nn.Module):
    """Image → the absorbance of each ray, times its weight."""

    def __init__(self, projector: Projector, spectrum: Spectrum, weights: Tensor) -> None:
        super().__init__()
        self.projector, self.spectrum = projector, spectrum
        self.weights: Tensor
        self.register_buffer("weights", weights)

    def forward(self, image: Tensor) -> Tensor:
        return self.spectrum(self.projector(image)) * self.weights.to(image)


class Scanner:
    """A parallel-beam scanner that counts photons. Images hold densities: 0 for air, 1 for the spectrum's material.

    Args:
        size: Images have size × size pixels.
        views: The number of views, evenly spaced over 180°.
        photons: The expected count in one bin of one view, with nothing in the beam.
        spectrum: The beam; by default `Spectrum.tube()`.

    Attributes:
        projector: The line integrals of all views.
    """

    def __init__(
        self, size: int = 128, views: int = 180, *, photons: float = 1e6, spectrum: Spectrum | None = None
    ) -> None:
        check_count("views", views, 1)
        if not 1 <= photons <= 1e15:
            raise ValueError(f"photons must be a number from 1 to 1e15, got {photons!r}")
        self.projector: Projector = Projector(size, np.arange(views) * (math.pi / views))
        self.views, self.photons = views, photons
        self.spectrum = Spectrum.tube() if spectrum is None else spectrum

    def measure(self, image: Tensor, seed: int = 0) -> Tensor:
        """Simulated Poisson counts, of shape (views, bins) and with the image's dtype."""
        check_shape("image", image, (self.projector.size,) * 2)
        if not (valid := image.isfinite() & (image >= 0)).all():
            raise ValueError(f"densities must be finite and at least 0, got {image[~valid][0].item():g}")
        expected = self.photons * torch.exp(-self.spectrum(self.projector(image.detach().cpu().double())))
        return torch.from_numpy(np.random.default_rng(seed).poisson(expected.numpy())).to(image)

    def blocks(self, count: int) -> list[Tensor]:
        """The indices of the views, in `count` interleaved blocks that each span the 180°."""
        check_count("blocks", count, 1)
        if count > self.views:
            raise ValueError(f"{count} blocks need at least as many views, got {self.views}; use fewer blocks")
        return [torch.arange(first, self.views, count) for first in range(count)]

    def equation(self, counts: Tensor, views: Views) -> tuple[torch.nn.Module, Tensor]:
        """The model and the data of any subset of the views, each of shape (len(views), bins).

        The absorbance −ln(count/photons) has a variance of about 1/count. Both sides are multiplied by sqrt(count),
        so the noise has `noise_std=1`.

        Args:
            counts: The counts of all views.
            views: The indices of the views to use.
        """
        indices = torch.as_tensor(views, device="cpu")
        if indices.numel() and (indices.is_floating_point() or indices.dtype is torch.bool):
            raise TypeError(f"views must be integer indices, got {views!r}")
        if indices.ndim != 1 or ((indices < 0) | (indices >= self.views)).any():
            raise ValueError(f"views must be a list of indices in 0..{self.views - 1}, got {views!r}")
        indices = indices.long()
        absorbance, weights = self._absorbance(counts, indices), counts[indices].sqrt()
        projector = Projector(self.projector.size, self.projector.angles[indices])
        return WeightedAbsorbance(projector, self.spectrum, weights), weights * absorbance

    def filtered_backprojection(self, counts: Tensor, *, corrected: bool = False) -> Tensor:
        """The classical reconstruction.

        Args:
            counts: The counts of all views.
            corrected: Undo the hardening ray by ray first. Otherwise the beam is taken to have a single energy.
        """
        absorbance = self._absorbance(counts, slice(None))
        thickness = self.spectrum.thickness(absorbance) if corrected else absorbance / self.spectrum.mean_attenuation
        return self.projector.filtered_backprojection(thickness)

    def _absorbance(self, counts: Tensor, views: Tensor | slice) -> Tensor:
        check_shape("counts", counts, (self.views, self.projector.num_bins))
        counts = counts[views]
        if not (valid := counts.isfinite() & (counts >= 0)).all():
            raise ValueError(f"counts must be finite and at least 0, got {counts[~valid][0].item():g}")
        # A ray without a photon has weight 0, but its absorbance must stay finite.
        return -torch.log(counts.clamp(min=0.5) / self.photons)
