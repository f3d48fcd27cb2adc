"""A scan with several cells to one, and images between that grid and the full one."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from torchlmk.problems.ct.geometry import Geometry
from torchlmk.problems.ct.scans import Scan

_LEAST_CELLS = 8


class Binned(NamedTuple):
    """Its image has `size` pixels along a side, each `binning` cells wide."""

    data: Tensor
    geometry: Geometry
    binning: int
    size: int

    @classmethod
    def of(cls, scan: Scan, binning: int) -> "Binned":
        if scan.geometry.cells // binning < _LEAST_CELLS:
            raise ValueError(f"a binning of {binning} leaves fewer than {_LEAST_CELLS} cells; choose a smaller one")
        geometry, (merged, views) = scan.geometry.binned(binning), merged_views(scan, binning)
        values = scan.sinogram[: views * merged, : geometry.cells * binning].reshape(views, merged, -1, binning)
        counts = np.isfinite(values).sum((1, 3))
        data = torch.from_numpy(np.where(counts > 0, np.nansum(values, (1, 3)) / counts.clip(1), np.nan)).float()
        angles = geometry.angles[: views * merged].reshape(views, merged).mean(1)
        return cls(data, replace(geometry, angles=angles), binning, math.ceil(scan.side / binning))


def merged_views(scan: Scan, binning: int) -> tuple[int, int]:
    """How many neighbouring views are merged, since they differ by less than a pixel; and how many that leaves."""
    angles, size = scan.geometry.angles, scan.side / binning
    merged = max(1, min(int(2 / size / (np.radians(abs(np.diff(angles))).max() or 1.0)), len(angles) // 2))
    return merged, len(angles) // merged


def resampled(image: Tensor, size: int, pixel: float) -> Tensor:
    """About the same middle, with new pixels that are each `pixel` old ones wide."""
    if (size, pixel) == (len(image), 1):
        return image
    ticks = (2 * torch.arange(size) + 1 - size) * (pixel / len(image))
    grid = torch.stack(torch.meshgrid(ticks, ticks, indexing="xy"), -1)[None]
    return grid_sample(image[None, None], grid, padding_mode="border", align_corners=False)[0, 0]
