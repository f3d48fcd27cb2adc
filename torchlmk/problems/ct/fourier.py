"""Parallel projections by the Fourier slice theorem, with FINUFFT (Barnett, Magland and af Klinteberg, 2019)."""

import math
from typing import Any

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from torchlmk.problems.ct.projector import Projector

#: Well below the noise of any scan. The adjoint is exact whatever it is, since both ways use the same kernel.
_TOLERANCE = 2e-4


class Slices:
    """Each view's spectrum is a line through that of the image. It runs on the CPU."""

    def __init__(self, size: int, angles: np.ndarray, bins: int, centre: float, dtype: torch.dtype) -> None:
        # Only now, since its OpenMP may clash with torch's on macOS.
        import finufft

        # Long enough that no corner of the image wraps around onto the detector.
        reach = max(centre, bins - 1 - centre) + size / math.sqrt(2) + 4
        self._length, self._bins = 2 * next_fast_len(math.ceil(max(reach, bins) / 2), real=True), bins
        self._dtype = torch.promote_types(dtype, torch.float32)
        waves = np.arange(self._length // 2) * (2 * math.pi / self._length)
        down, across = -np.sin(angles)[:, None], np.cos(angles)[:, None]
        # FINUFFT counts the pixels from size // 2, and the axis is in the middle.
        shifts = centre + (size // 2 - (size - 1) / 2) * (down + across)
        phases = torch.from_numpy(-waves * shifts % (2 * math.pi)).to(self._dtype)
        self._phases = torch.polar(torch.full_like(phases, 1 / size), phases)
        # Rounding moves a point on FINUFFT's finer grid, and it refuses a tolerance below the error that this makes.
        tolerance = max(_TOLERANCE, size * torch.finfo(self._dtype).eps)
        options: dict[str, Any] = {"eps": tolerance, "upsampfac": 1.25, "nthreads": torch.get_num_threads()}
        points = [(waves * part).ravel().astype(phases.numpy().dtype) for part in (down, across)]
        kind = self._phases.numpy().dtype.name
        self._forward = finufft.Plan(2, (size, size), isign=-1, dtype=kind, **options)
        self._backward = finufft.Plan(1, (size, size), isign=1, dtype=kind, **options)
        for plan in self._forward, self._backward:
            plan.setpts(*points)

    def project(self, image: Tensor) -> Tensor:
        lines = self._forward.execute(image.detach().cpu().to(self._phases.dtype).contiguous().numpy())
        spectra = torch.from_numpy(lines).view_as(self._phases).mul_(self._phases)
        return torch.fft.irfft(spectra, self._length)[:, : self._bins].to(image).contiguous()

    def backproject(self, sinogram: Tensor) -> Tensor:
        spectra = torch.fft.rfft(sinogram.detach().cpu().to(self._dtype), self._length)[:, :-1]
        spectra = spectra * self._phases.conj()
        # Each wave but the constant also stands for its mirror image.
        spectra[:, 0] /= 2
        image = self._backward.execute(spectra.reshape(-1).numpy())
        return (torch.from_numpy(image).real * (2 / self._length)).to(sinogram)


class FourierProjector(Projector):
    """As `Projector`, for an image without detail finer than its pixels. Its time grows only with the pixels and rays.

    With `bins` and the `centre` among them, it has that detector.
    """

    def __init__(self, size: int, angles: np.ndarray, bins: int | None = None, centre: float | None = None) -> None:
        super().__init__(size, angles)
        self.num_bins = bins or self.num_bins
        self._centre = (self.num_bins - 1) / 2 if centre is None else centre

    def _operator_like(self, tensor: Tensor) -> Slices:
        return Slices(self.size, self.angles.numpy(), self.num_bins, self._centre, tensor.dtype)
