"""Scans from files. Where a file can be read in two ways, the error names both, and the flag that picks one."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from torchlmk.problems.ct.exchange import Exchange, find_data
from torchlmk.problems.ct.geometry import Geometry
from torchlmk.problems.ct.nxtomo import NXtomo
from torchlmk.problems.ct.scans import Scan
from torchlmk.problems.ct.stacks import Stack
from torchlmk.problems.files import Archive, FilePath, blaming

#: The challenge's images have this many pixels along a side, and its detector this many cells.
CHALLENGE_SIZE, _CHALLENGE_CELLS = 512, 560
_MOST_ENTRIES = 2**25
_HELTOMO = {
    "source_distance": "distanceSourceOrigin",
    "detector_distance": "distanceSourceDetector",
    "cell_width": "pixelSizePost",
}
#: A view with less than this share of the mean mass shows only air.
_EMPTY = 0.1


def read_scan(
    path: FilePath,
    *,
    slice: int | None = None,
    angles: ArrayLike | None = None,
    span: float | None = None,
    angle_unit: str | None = None,
    variable: str | None = None,
    slice_axis: int | None = None,
    labels: str | None = None,
    **geometry: Any,
) -> Scan:
    """Read the Helsinki challenge's `.mat`, Data Exchange, NXtomo, or a plain sinogram with a row for each view.

    Args:
        path: The file. A plain sinogram may be `.npy`, `.npz`, `.mat`, HDF5, TIFF or CSV.
        slice: Which one, from 0, where the file has several. By default the middle row of a detector's frames.
        angles: In place of the file's.
        span: In place of `angles`: the views are spread evenly over this angle, from 0 and without the end.
        angle_unit: "degrees" or "radians". By default the file's, or else degrees, unless they look like radians.
        variable: The name of the sinogram, as `group/name` or `struct.field`.
        slice_axis: Along which axis of a plain stack the slices lie.
        labels: Whether the first "row", "column", "both" or "none" of a CSV holds labels.
        **geometry: Other attributes of `Geometry`, in place of the file's.
    """
    return ScanFile(path, angles, span, angle_unit, variable, slice_axis, labels, **geometry).scan(slice)


class ScanFile:
    """The slices of a file, one at a time. It takes the arguments of `read_scan`."""

    def __init__(
        self,
        path: FilePath,
        angles: ArrayLike | None = None,
        span: float | None = None,
        angle_unit: str | None = None,
        variable: str | None = None,
        slice_axis: int | None = None,
        labels: str | None = None,
        **geometry: Any,
    ) -> None:
        if angle_unit not in (None, "degrees", "radians"):
            raise ValueError(f"angle_unit must be 'degrees', 'radians' or None, got {angle_unit!r}")
        margins: Any = "refuse" if angles is None else "keep"
        archive = Archive(path, _MOST_ENTRIES, labels=labels, margins=margins, is_picture=False)
        name, self.path = _name(archive, variable), path
        counts = _counts(archive, name, slice_axis)
        if counts and not counts.has_flats and variable is None:
            raise ValueError(
                f"{path}: it has no flat fields ({counts.flats_place}), so counts give no absorbance; "
                f"if it holds absorbances, name them with --variable {name}"
            )
        self._angles, self._span = None, 0.0
        if angles is not None:
            self._angles = _degrees(np.asarray(angles), angle_unit, f"{path}: the angles")
        elif span is not None:
            self._span = _degrees(np.array([0, span]), angle_unit, f"{path}: the views")[1]
        else:
            self._angles = _own_angles(archive, name, counts, angle_unit)
        views = None if self._angles is None else len(self._angles)
        self._stack = counts or Stack(archive, name, views, slice_axis)
        self.count = self._stack.rows
        #: What the file leaves open, and has been taken in the usual way.
        self.note = self._stack.note if isinstance(self._stack, Stack) else ""
        if counts and angles is None and span is None and counts.angles_name() is None:
            self.note = "it holds no angles, so they are taken to run from 0° to 180°; else give --span or --angles"
        self._is_heltomo = not counts and _find_beside(archive, name, ["distanceSourceOrigin"]) is not None
        found = {key: _beside(archive, name, field) for key, field in _HELTOMO.items() if self._is_heltomo}
        self._geometry = found | {key: value for key, value in geometry.items() if value is not None}

    def sinogram(self, index: int | None) -> np.ndarray:
        """With a row for each view."""
        if index is None and self.count > 1 and isinstance(self._stack, Stack):
            raise ValueError(f"{self.path}: it is a stack of {self.count} sinograms; choose one with --slice")
        if index is not None and not 0 <= index < self.count:
            held = "only the slice 0" if self.count == 1 else f"the slices 0 to {self.count - 1}"
            raise ValueError(f"{self.path}: it has {held}, and not {index}")
        values = self._stack.sinogram(self.count // 2 if index is None else index)
        if self._angles is None or len(self._angles) == len(values) or not isinstance(self._stack, Stack):
            return values
        # More rows than angles: the empty ones around a table are its margin.
        first, last = np.flatnonzero(np.isfinite(values).any(1))[[0, -1]] if np.isfinite(values).any() else (0, 0)
        if last + 1 - first == len(self._angles):
            return values[first : last + 1]
        return values.T if values.shape[1] == len(self._angles) else values

    def scan(self, index: int | None) -> Scan:
        sinogram = self.sinogram(index)
        views, cells = sinogram.shape
        angles = np.arange(views) * self._span / views if self._angles is None else self._angles
        if len(angles) == views + 1:
            raise ValueError(
                f"{self.path}: it has {views} views, but there are {len(angles)} angles; if the first of those is a "
                "header, such as the 0 that pandas writes, delete it"
            )
        centred = {"axis": (cells - 1) / 2} if self._is_heltomo else {}
        # Another detector's field of view is never cropped.
        is_challenge = self._is_heltomo and (cells == _CHALLENGE_CELLS or cells <= CHALLENGE_SIZE)
        with blaming(self.path):
            _check_absorbances(np.nan_to_num(sinogram, posinf=0.0, neginf=0.0), np.isfinite(sinogram))
            geometry = Geometry(angles, cells, **centred | self._geometry)
            return Scan(sinogram, geometry, CHALLENGE_SIZE if is_challenge else None)


def read_angles(path: FilePath, unit: str | None) -> np.ndarray:
    """In degrees, from a file of their own."""
    archive = Archive(path, margins="drop")
    name = archive.main(["angles", "theta"], "angles")
    return _degrees(archive.load(name), unit or archive.units(name), f"{path}: the angles")


def _name(archive: Archive, variable: str | None) -> str:
    if variable is None:
        found = find_data(archive) or NXtomo.find(archive)
        return found or archive.main(["sinogram", "sino", "data"], "sinogram", "--variable")
    dotted = variable.strip("/").replace("/", ".")
    names = dotted, f"{dotted}.data", f"{dotted}.instrument.detector.data", f"{dotted}.sinogram"
    if (name := dotted if dotted in archive.names else archive.find(names, "its whole name")) is None:
        raise archive.missing([variable])
    return name


def _find_beside(archive: Archive, name: str, fields: list[str]) -> str | None:
    """One of `fields`; within the struct of the variable `name` first, since a file may hold several scans."""
    struct = name.rpartition(".")[0]
    inner = [f"{struct}.{part}{field}" for field in fields for part in ("", "parameters.")]
    return archive.find([*inner, *fields])


def _beside(archive: Archive, name: str, field: str) -> float:
    if (found := _find_beside(archive, name, [field])) is None:
        raise archive.missing([field])
    return archive.load(found).item()


def _counts(archive: Archive, name: str, slice_axis: int | None) -> Exchange | NXtomo | None:
    """The detector's frames, if the variable is part of a layout that synchrotrons write."""
    if Exchange.holds(name):
        if slice_axis is not None:
            raise ValueError(f"{archive.path}: Data Exchange states the order of its axes; leave out --slice-axis")
        return Exchange(archive, name)
    if not NXtomo.holds(archive, name):
        return None
    if slice_axis not in (None, 1):
        raise ValueError(f"{archive.path}: NXtomo has its slices along axis 1; leave out --slice-axis")
    return NXtomo(archive, name)


def _own_angles(archive: Archive, name: str, counts: Exchange | NXtomo | None, unit: str | None) -> np.ndarray:
    found = counts.angles_name() if counts else _find_beside(archive, name, ["angles", "theta"])
    if found is not None:
        angles = counts.of_views(archive.load(found)) if isinstance(counts, NXtomo) else archive.load(found)
        return _degrees(angles, unit or archive.units(found), f"{archive.path}: the angles in {found!r}")
    if not isinstance(counts, Exchange):
        raise ValueError(f"{archive.path}: it holds no angles; give them with --span DEGREES or --angles FILE")
    return np.linspace(0, 180, counts.views)  # As the specification has it.


def _degrees(angles: np.ndarray, unit: str | None, what: str) -> np.ndarray:
    if angles.squeeze().ndim > 1 or not np.isfinite(angles).all():
        fault = f"shape {angles.shape}" if angles.squeeze().ndim > 1 else "NaN or infinity"
        raise ValueError(f"{what} must be one row or column of finite numbers, got {fault}")
    angles, unit = angles.astype(np.float64).ravel(), (unit or "").lower()
    remedy = "say which with --angle-unit radians or --angle-unit degrees"
    if not unit and angles.size and np.ptp(angles) <= 2 * np.pi + 1e-2:
        raise ValueError(f"{what} span only {np.ptp(angles):.3g}, as if in radians and not degrees; {remedy}")
    if not unit.startswith(("rad", "deg", "°")) and unit:
        raise ValueError(f"{what} are in {unit!r}, which is neither degrees nor radians; {remedy}")
    return np.degrees(angles) if unit.startswith("rad") else angles


def _check_absorbances(values: np.ndarray, is_known: np.ndarray) -> None:
    views, cells = (values.sum(axis) / is_known.sum(axis).clip(1) for axis in (1, 0))
    views, cells = views[is_known.any(1)], cells[is_known.any(0)]
    if not views.size:
        return
    middle = cells[len(cells) // 4 : -(len(cells) // 4) or None].mean()
    if cells[[0, -1]].mean() > max(middle, values.max() / 2):
        raise ValueError("it is brightest at its ends, like counts; give absorbances, −ln(I/I₀), a row for each view")
    if abs(views[[0, -1]]).max() < _EMPTY * views.mean() and cells.min() > cells.mean() / 2:
        raise ValueError(
            "its first and last rows show only air, as if they were cells; save it with a row for each view"
        )
