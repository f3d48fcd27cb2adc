"""The solve at full resolution. The beam is known by then, so the problem is linear."""

import math
import time
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchlmk
from torchlmk import priors
from torchlmk.problems.ct.binning import Binned
from torchlmk.problems.ct.fourier import FourierProjector
from torchlmk.problems.ct.geometry import RayProjector

#: The weight of edges, relative to the scatter that noise gives an entry of the gradient.
_EDGE_WEIGHT = 0.8


class Fine:
    """The data of `binned` are line integrals, with this much `noise`."""

    def __init__(self, binned: Binned, noise: float, deadline: float) -> None:
        self._data, geometry, _, size = binned
        self._noise, self._deadline, self._geometry = noise, deadline, geometry
        self._projector: torch.nn.Module
        if geometry.source_distance is None:
            self._projector = FourierProjector(size, np.radians(geometry.angles), geometry.cells, geometry.centre)
            self._scale = size * geometry.pixel
        else:
            self._projector, self._scale = RayProjector(geometry, size, parallel=FourierProjector), 1.0

    def project(self, attenuation: Tensor) -> Tensor:
        return self._projector(attenuation) * self._scale

    def solve(self, x0: Tensor, prior: priors.Prior | None, **options: Any) -> "torchlmk.Result":
        left = max(self._deadline - time.perf_counter(), 1e-3)
        options |= {"noise_std": self._noise, "prior": prior, "bounds": (0.0, None), "missing": "omit"}
        return torchlmk.solve([self.project], [self._data], x0, max_seconds=left, progress=False, **options)

    def solve_for_edges(self, start: Tensor) -> "torchlmk.Result":
        scatter = self._geometry.pixel * math.sqrt(len(self._data)) / self._noise
        # Sweeps would only add noise to so good a start.
        return self.solve(start, priors.TotalVariation(_EDGE_WEIGHT * scatter), start=start)
