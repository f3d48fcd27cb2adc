"""A measured sinogram with its geometry."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchlmk.problems.ct.calibration import find_axis
from torchlmk.problems.ct.geometry import Geometry

LEAST_CELLS = 16
#: The views make a full turn if they leave no gap of so many degrees.
_WIDEST_GAP = 90.0
#: A cell sees the object if its mean reading lies this share of the way from the least cell's to the largest.
_SHADOW = 0.02


@dataclass(frozen=True, eq=False)
class Scan:
    """One slice.

    Attributes:
        sinogram: Shape (views, cells): the absorbances −ln(I/I₀). NaN means not measured.
        geometry: The scanner.
        size: The pixels along a side of the image, each as wide as a cell at the axis; None for as many as cells,
            or for all that a full turn sees, if the object reaches beyond those.
    """

    sinogram: np.ndarray
    geometry: Geometry
    size: int | None = None

    def __post_init__(self) -> None:
        values = np.array(self.sinogram, dtype=np.float64)
        expected = len(self.geometry.angles), self.geometry.cells
        if values.shape != expected:
            raise ValueError(f"the sinogram has shape {values.shape}, but {expected[0]} views of {expected[1]} cells")
        if expected[0] < 2 or expected[1] < LEAST_CELLS:
            raise ValueError(f"expected at least 2 views of {LEAST_CELLS} cells, got {expected[0]} of {expected[1]}")
        values[np.isinf(values)] = np.nan
        if not (np.nan_to_num(values) > 0).any():
            raise ValueError("the sinogram has no positive value; expected absorbances, −ln(I/I₀)")
        object.__setattr__(self, "sinogram", values)

    @property
    def side(self) -> int:
        """The pixels along a side of the image."""
        return self.size or self._side_for_object()

    def _side_for_object(self) -> int:
        """With the axis near one edge of the detector, a full turn measures an object of up to twice its width."""
        cells, turns = self.geometry.cells, np.sort(self.geometry.angles % 360)
        distances = abs(np.arange(cells) - self.geometry.centre)
        if np.diff(turns, append=turns[0] + 360).max() >= _WIDEST_GAP or distances.max() <= cells / 2:
            return cells
        counts = np.isfinite(self.sinogram).sum(0)
        means = np.nansum(self.sinogram, 0)[counts > 0] / counts[counts > 0]
        reach = distances[counts > 0][means >= means.min() + _SHADOW * np.ptp(means)].max()
        return cells if reach <= cells / 2 else 2 * math.ceil(distances.max() + 0.5)

    def views(self, chosen: Any) -> "Scan":
        """With only the views that this index or mask picks."""
        geometry = replace(self.geometry, angles=self.geometry.angles[chosen])
        return replace(self, sinogram=self.sinogram[chosen], geometry=geometry)

    def with_axis(self, required: bool = True) -> "Scan":
        """With the axis that the views show, unless it is known. If they show none, that is an error if `required`."""
        if self.geometry.axis is not None:
            return self
        if (axis := find_axis(self.sinogram, self.geometry.angles)) is None and required:
            raise ValueError(
                "the views do not show the axis, as the arc is short, or the object wide or faint; give it with --axis"
            )
        return replace(self, geometry=replace(self.geometry, axis=axis))

    def arc(self, start: float, degrees: float) -> "Scan":
        """With only the views from `start` to `start + degrees`."""
        turns = (self.geometry.angles - start + 1e-6) % 360
        if (turns <= degrees + 2e-6).sum() < 2:
            low, high = self.geometry.angles.min(), self.geometry.angles.max()
            raise ValueError(f"that arc holds fewer than 2 views; the scan's run from {low:g} to {high:g} degrees")
        order = np.argsort(turns, kind="stable")
        return self.views(order[turns[order] <= degrees + 2e-6])
