"""The rays of a real scanner, and line integrals along them."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchlmk.problems.ct.projector import Projector, check_count

#: Between two of the parallel views that a fan's rays are read from, a point at the rim moves by this many pixels.
_PIXELS_PER_VIEW = 2.0


@dataclass(frozen=True, eq=False)
class Geometry:
    """A parallel beam, or a fan beam on a flat detector. All lengths are in one unit.

    With x right and y up, the cells are counted along (cos θ, sin θ), and the rays run towards (−sin θ, cos θ).

    Attributes:
        angles: The θ of each view, in degrees.
        cells: The number of detector cells.
        cell_width: Their distance, on the detector.
        axis: The cell, counted from 0, onto which the axis of rotation falls; None if that is not known.
        source_distance: From the source to the axis; None for a parallel beam.
        detector_distance: From the source to the detector.
    """

    angles: np.ndarray
    cells: int
    cell_width: float = 1.0
    axis: float | None = None
    source_distance: float | None = None
    detector_distance: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "angles", np.array(self.angles, dtype=np.float64).ravel())
        check_count("cells", self.cells, 2)
        if not (len(self.angles) and np.isfinite(self.angles).all() and 0 < self.cell_width < math.inf):
            raise ValueError(f"expected finite angles and a positive cell width, got the width {self.cell_width!r}")
        if self.axis is not None and not 0 <= self.axis <= self.cells - 1:
            raise ValueError(f"the axis must lie on the detector, from 0 to {self.cells - 1}, got {self.axis!r}")
        near, far = self.source_distance, self.detector_distance
        if (near, far) != (None, None) and not (near and far and 0 < near <= far < math.inf):
            raise ValueError(
                f"a fan beam needs the distances from its source to the axis and to the detector; got {near} and {far}"
            )

    @property
    def pixel(self) -> float:
        """The width of a cell, seen at the axis."""
        return self.cell_width * (self.source_distance or 1.0) / (self.detector_distance or 1.0)

    @property
    def centre(self) -> float:
        """`axis`, or the middle of the detector if that is not known."""
        return (self.cells - 1) / 2 if self.axis is None else self.axis

    def lines(self, positions: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """φ (radians) and s of the rays x·cos φ + y·sin φ = s to these `positions` on the detector, by view."""
        offsets = ((np.arange(self.cells) if positions is None else positions) - self.centre) * self.cell_width
        tilts = 0 * offsets if self.detector_distance is None else np.arctan(offsets / self.detector_distance)
        distances = offsets if self.source_distance is None else self.source_distance * np.sin(tilts)
        turned = np.radians(self.angles)[:, None] - tilts
        return turned, np.broadcast_to(distances, turned.shape)

    def binned(self, factor: int) -> "Geometry":
        """With `factor` cells to one; those left over at the end are dropped."""
        cells = self.cells // factor
        axis = min(max((self.centre - (factor - 1) / 2) / factor, 0.0), cells - 1)
        return replace(self, cells=cells, cell_width=self.cell_width * factor, axis=axis)


class RayProjector(torch.nn.Module):
    """Line integrals along the rays of a `Geometry`, through a square image whose middle is the axis of rotation.

    They are interpolated from those of `Projector`, so the adjoint is exact and it differentiates to any order.

    Args:
        geometry: The scanner.
        size: The image has size × size pixels, with row 0 at the top.
        pixel: The width of one; by default that of a cell at the axis.
        parallel: The kind of `Projector`.
    """

    def __init__(
        self, geometry: Geometry, size: int, pixel: float | None = None, parallel: type[Projector] = Projector
    ) -> None:
        super().__init__()
        pixel = pixel or geometry.pixel
        # A cell that is wider than a pixel is the mean of several rays.
        count = max(1, round(geometry.pixel / pixel))
        positions = np.arange(geometry.cells)[:, None] + (np.arange(count) + 0.5) / count - 0.5
        angles, distances = geometry.lines(positions.ravel())
        if geometry.source_distance is None:
            views, corners = angles[:, 0], [(np.arange(len(angles))[:, None], 1.0)]
        else:
            step = 2 * _PIXELS_PER_VIEW / size
            lower = np.floor(angles / step)
            numbers = np.unique([lower, lower + 1])
            views, share, row = numbers * step, angles / step - lower, np.searchsorted(numbers, lower)
            corners = [(row, 1 - share), (row + 1, share)]
        self.parallel = parallel(size, views)
        bins = self.parallel.num_bins
        places = distances / pixel + (bins - 1) / 2
        left = np.floor(places).clip(0, bins - 2)
        sides = [(left + side, (1 - abs(places - left - side)).clip(0)) for side in (0, 1)]
        pairs = [(row * bins + column, across * along) for row, across in corners for column, along in sides]
        indices, weights = (
            np.stack(parts).reshape(-1, len(angles), geometry.cells, count) for parts in zip(*pairs, strict=True)
        )
        self._indices = torch.from_numpy(np.moveaxis(indices, -1, 0).astype(np.int64).ravel())
        self._weights = torch.from_numpy(np.moveaxis(weights, -1, 0).reshape(-1, len(angles), geometry.cells))
        self._weights = self._typed = self._weights * (size * pixel / count)

    def forward(self, image: Tensor) -> Tensor:
        """Shape (size, size) → (views, cells)."""
        if (self._typed.dtype, self._typed.device) != (image.dtype, image.device):
            self._typed, self._indices = self._weights.to(image), self._indices.to(image.device)
        return (self.parallel(image).reshape(-1).index_select(0, self._indices).view_as(self._typed) * self._typed).sum(
            0
        )
