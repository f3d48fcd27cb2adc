"""A plain array of sinograms, whose file does not say which axis is which."""

import math

import numpy as np

from torchlmk.problems.ct.scans import LEAST_CELLS
from torchlmk.problems.files import Archive

_ORDERS = "(slices, views, cells)", "(views, rows, cells) as in TomoPy", "(views, cells, slices)"
#: Fewer entries than this along the first axis are slices rather than views, if the next axis is longer.
_FEW_VIEWS = 16
#: The views of a sinogram all hold the same mass. A reading is ruled out if theirs scatters this many times more.
_CLEARLY = 3.0


class Stack:
    """`views` is the number of angles, if that is known. The slices lie along `axis`, if that is known."""

    def __init__(self, archive: Archive, name: str, views: int | None, axis: int | None) -> None:
        self._archive, self._name, self._shape = archive, name, archive.shape(name)
        self._axes = [k for k, length in enumerate(self._shape) if length > 1]
        if len(self._axes) > 3:
            raise ValueError(f"{archive.path}: expected a sinogram or a stack of them, got shape {self._shape}")
        if axis is not None and axis not in range(len(self._shape) if len(self._shape) > 2 else 0):
            raise ValueError(f"{archive.path}: it has no axis {axis} of slices; leave out --slice-axis")
        self.note = ""
        self._axis = axis if axis is not None or len(self._axes) < 3 else self._only_axis(views)
        self.rows = 1 if self._axis is None else self._shape[self._axis]

    def sinogram(self, row: int) -> np.ndarray:
        values = self._archive.load(self._name).squeeze() if self._axis is None else self._plane(self._axis, row)
        if values.ndim != 2:
            raise ValueError(f"{self._archive.path}: expected a sinogram of shape (views, cells), got {values.shape}")
        return values

    def _plane(self, axis: int, row: int) -> np.ndarray:
        return self._archive.plane(self._name, axis, row).squeeze()

    def _only_axis(self, views: int | None) -> int:
        lengths = [self._shape[axis] for axis in self._axes]

        def fits(k: int) -> bool:
            first, second = lengths[:k] + lengths[k + 1 :]
            is_transposed = k != 1 and second == views and first >= LEAST_CELLS
            return is_transposed or (second >= LEAST_CELLS and views in (None, first))

        possible = [k for k in range(3) if fits(k)]
        if len(possible) > 1 and self._archive.path.suffix.lower() != ".mat":
            possible = [k for k in possible if k != 2]  # Only MATLAB keeps slices last.
        if len(possible) < 2:
            return self._axes[possible[0] if possible else 0]
        if possible[0] == 0 and (lengths[0] < min(_FEW_VIEWS, lengths[1]) or self._is_clearly_first(possible)):
            self.note = f"it is read as {_ORDERS[0]}; else give --slice-axis"
            return self._axes[0]
        readings = ", or ".join(f"--slice-axis {self._axes[k]} for {_ORDERS[k]}" for k in possible)
        raise ValueError(f"{self._archive.path}: its shape {self._shape} fits more than one order; give {readings}")

    def _is_clearly_first(self, possible: list[int]) -> bool:
        axes = [self._axes[k] for k in possible]
        first, *others = (_mass_scatter(self._plane(axis, self._shape[axis] // 2)) for axis in axes)
        return _CLEARLY * first < min(others)


def _mass_scatter(plane: np.ndarray) -> float:
    known = np.isfinite(plane)
    masses = (np.where(known, plane, 0).sum(1) / known.sum(1).clip(1))[known.any(1)]
    return float(masses.std() / abs(masses.mean())) if masses.any() and masses.mean() else math.inf
