"""A measured sinogram with its geometry, and how it is read from a file."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from torchlmk.problems.ct.calibration import find_axis
from torchlmk.problems.ct.geometry import Geometry
from torchlmk.problems.files import Archive, FilePath, blaming

#: The challenge's images have this many pixels along a side.
CHALLENGE_SIZE = 512
_LEAST_CELLS, _MOST_ENTRIES = 16, 2**25


@dataclass(frozen=True, eq=False)
class Scan:
    """One slice.

    Attributes:
        sinogram: Shape (views, cells): the absorbances −ln(I/I₀). NaN means not measured.
        geometry: The scanner.
        size: The pixels along a side of the image, each as wide as a cell at the axis; None for as many as cells.
    """

    sinogram: np.ndarray
    geometry: Geometry
    size: int | None = None

    def __post_init__(self) -> None:
        values = np.array(self.sinogram, dtype=np.float64)
        expected = len(self.geometry.angles), self.geometry.cells
        if values.shape != expected:
            raise ValueError(f"the sinogram has shape {values.shape}, but {expected[0]} views of {expected[1]} cells")
        if expected[0] < 2 or expected[1] < _LEAST_CELLS:
            raise ValueError(f"expected at least 2 views of {_LEAST_CELLS} cells, got {expected[0]} of {expected[1]}")
        values[np.isinf(values)] = np.nan
        if not (np.nan_to_num(values) > 0).any():
            raise ValueError("the sinogram has no positive value; expected absorbances, −ln(I/I₀)")
        object.__setattr__(self, "sinogram", values)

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
                "the views do not show the axis, as the arc is short or the object wide; give it with --axis"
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


def read_scan(
    path: FilePath,
    *,
    slice: int | None = None,
    angles: ArrayLike | None = None,
    span: float | None = None,
    **geometry: Any,
) -> Scan:
    """Read the Helsinki challenge's `.mat`, Data Exchange `.h5`, or a plain sinogram with a row for each view.

    Args:
        path: The file. A plain sinogram may be `.npy`, `.npz`, `.mat`, TIFF or CSV.
        slice: Which one, from 0, where the file has several: the detector's row, or the page. By default the middle.
        angles: In degrees, in place of the file's.
        span: In place of `angles`: the views are spread evenly over so many degrees, from 0 and without the end.
        **geometry: Other attributes of `Geometry`, in place of the file's.
    """
    archive, found, size = Archive(path, _MOST_ENTRIES), {}, None
    if (name := archive.find(["exchange.data"])) is not None:
        sinogram = _absorbances(archive, name, slice)
    else:
        sinogram = archive.load(archive.main(["sinogram", "sino", "data"], "sinogram")).squeeze()
        if sinogram.ndim == 3 and slice is None:
            raise ValueError(f"{path}: it is a stack of {len(sinogram)} sinograms; choose one with --slice")
        sinogram = sinogram[_checked_slice(path, slice, len(sinogram))] if sinogram.ndim == 3 else sinogram
        if sinogram.ndim != 2:
            raise ValueError(f"{path}: expected a sinogram of shape (views, cells), got {sinogram.shape}")
        if archive.find(["distanceSourceOrigin"]) is not None:
            names = dict(
                source_distance="distanceSourceOrigin",
                detector_distance="distanceSourceDetector",
                cell_width="pixelSizePost",
            )
            found = {key: archive.load(archive.main([name], name)).item() for key, name in names.items()}
            found["axis"], size = (sinogram.shape[1] - 1) / 2, CHALLENGE_SIZE
    if angles is None and span is None:
        angles = _angles(archive)
    with blaming(path):
        listed = np.arange(len(sinogram)) * (span or 0.0) / len(sinogram) if angles is None else np.ravel(angles)
        sinogram = sinogram.T if len(listed) != len(sinogram) and len(listed) == sinogram.shape[1] else sinogram
        _refuse_intensities(sinogram)
        given = {key: value for key, value in geometry.items() if value is not None}
        return Scan(sinogram, Geometry(listed, sinogram.shape[1], **found | given), size)


def _angles(archive: Archive) -> np.ndarray:
    if (name := archive.find(["angles", "theta"])) is None:
        raise ValueError(f"{archive.path}: it holds no angles; give them with --span DEGREES or --angles FILE")
    angles, units = archive.load(name).ravel(), archive.units(name).lower()
    if not units and np.ptp(angles) <= 2 * np.pi + 1e-6:
        raise ValueError(
            f"{archive.path}: {name!r} spans only {np.ptp(angles):.3g}, as if in radians; "
            "give degrees with --span or --angles"
        )
    return np.degrees(angles) if units.startswith("rad") else angles


def _checked_slice(path: FilePath, index: int | None, count: int) -> int:
    if index is not None and not 0 <= index < count:
        raise ValueError(f"{path}: it has the slices 0 to {count - 1}, and not {index}")
    return count // 2 if index is None else index


def _absorbances(archive: Archive, name: str, index: int | None) -> np.ndarray:
    shape = archive.shape(name)
    if len(shape) != 3:
        raise ValueError(f"{archive.path}: expected {name!r} of shape (views, rows, cells), got {shape}")
    row = (..., _checked_slice(archive.path, index, shape[1]), np.s_[:])
    if (white := archive.find(["exchange.data_white"])) is None:
        raise ValueError(f"{archive.path}: it has no flat fields (exchange/data_white), so counts give no absorbance")
    fields = [white, archive.find(["exchange.data_dark"])]
    flat, dark = (0.0 if field is None else np.atleast_2d(archive.load(field, row)).mean(0) for field in fields)
    if {np.shape(flat), np.shape(dark)} - {(), shape[2:]}:
        raise ValueError(f"{archive.path}: its flat or dark fields do not have the {shape[2]} cells of its views")
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(flat > dark, -np.log((archive.load(name, row) - dark) / (flat - dark)), np.nan)


def _refuse_intensities(sinogram: np.ndarray) -> None:
    values = np.nan_to_num(sinogram, posinf=0.0, neginf=0.0)
    rim, middle = values[:, [0, -1]].mean(), values[:, len(values.T) // 4 : -(len(values.T) // 4) or None].mean()
    if rim > max(middle, values.max() / 2):
        raise ValueError("it is brightest at its ends, like counts; give absorbances, −ln(I/I₀), a row for each view")
