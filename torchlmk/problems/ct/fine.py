"""The solve at full resolution. The beam is known by then, so the problem is linear."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchlmk
from torchlmk import priors
from torchlmk.problems.ct.binning import Binned
from torchlmk.problems.ct.fourier import FourierProjector
from torchlmk.problems.ct.geometry import RayProjector

#: The weight of edges, relative to the scatter that noise gives an entry of the filtered gradient.
_EDGE_WEIGHT = 0.8


class Fine:
    """The data of `binned` are line integrals, with this much `noise`."""

    def __init__(self, binned: Binned, noise: float, deadline: float) -> None:
        self._data, geometry, _, size = binned
        self._noise, self._deadline, self._geometry, self._size = noise, deadline, geometry, size
        self._projector: torch.nn.Module
        if geometry.source_distance is None:
            self._projector = FourierProjector(size, np.radians(geometry.angles), geometry.cells, geometry.centre)
            self._scale = size * geometry.pixel
        else:
            self._projector, self._scale = RayProjector(geometry, size, parallel=FourierProjector), 1.0

    def project(self, attenuation: Tensor) -> Tensor:
        return self._projector(attenuation) * self._scale

    def solve(self, start: Tensor, prior: priors.Prior | None) -> "torchlmk.Result":
        return self._solve(self.project, self._data, start, noise_std=self._noise, prior=prior, missing="omit")

    def solve_for_edges(self, start: Tensor) -> "torchlmk.Result":
        """The residual passes the root of a ramp filter, so that one step does about what back-projection does."""
        views, cells = self._data.shape
        turn = math.radians(min(np.ptp(self._geometry.angles) * views / (views - 1), 180.0)) / views or math.pi
        # The ramp levels off where neighbouring views no longer share their waves.
        ramp = torch.fft.rfftfreq(cells).clamp(0.5 / cells, max(1 / (turn * self._size), 1 / cells))
        roots, is_gap = ramp.sqrt(), self._data.isnan()

        def filtered(sinogram: Tensor) -> Tensor:
            return torch.fft.irfft(torch.fft.rfft(sinogram.masked_fill(is_gap, 0.0)) * roots, cells)

        variance = self._noise**2 * ramp.mean().item()
        scatter = self._noise * self._geometry.pixel * math.sqrt(views * ramp.square().mean()) / variance
        options = {"noise_std": math.sqrt(variance), "prior": priors.TotalVariation(_EDGE_WEIGHT * scatter)}
        return self._solve(lambda x: filtered(self.project(x)), filtered(self._data), start, **options)

    def _solve(
        self, model: Callable[[Tensor], Tensor], data: Tensor, start: Tensor, **options: Any
    ) -> "torchlmk.Result":
        left = max(self._deadline - time.perf_counter(), 1e-3)
        return torchlmk.solve([model], [data], start, bounds=(0.0, None), max_seconds=left, progress=False, **options)
