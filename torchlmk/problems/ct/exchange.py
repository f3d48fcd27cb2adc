"""Data Exchange, the layout of HDF5 files that synchrotrons write (De Carlo and others, 2014)."""

import re

import numpy as np

from torchlmk.problems.ct.flats import absorbances
from torchlmk.problems.files import Archive

_DATA = re.compile(r"(.*\.)?exchange(_?\d+)?\.data", re.IGNORECASE)
_GROUP = re.compile(r"(.*\.)?exchange(_?\d+)?\.", re.IGNORECASE)


def find_data(archive: Archive) -> str | None:
    """That of the group `exchange`, or else of the only numbered one."""
    if (name := archive.find(["exchange.data"], "--variable")) is not None:
        return name
    names = [name for name in archive.names if _DATA.fullmatch(name)]
    if len(names) > 1:
        raise ValueError(f"{archive.path}: both {names[0]!r} and {names[1]!r} are scans; choose one with --variable")
    return names[0] if names else None


class Exchange:
    """The counts in the variable `name`, with the fields and angles beside it."""

    flats_place = "exchange/data_white"

    def __init__(self, archive: Archive, name: str) -> None:
        self._archive, self._name, self._group = archive, name, name[: -len("data")]
        self._white, self._dark = (archive.find([self._group + field]) for field in ("data_white", "data_dark"))
        self.views, self.rows, self.cells = self._shape(name)
        for field in filter(None, (self._white, self._dark)):
            if self._shape(field)[1:] != (self.rows, self.cells):
                raise ValueError(
                    f"{archive.path}: {field!r} has shape {archive.shape(field)}, which does not fit the {self.rows} "
                    f"rows and {self.cells} cells of its views; check its attribute 'axes'"
                )

    @staticmethod
    def holds(name: str) -> bool:
        return _DATA.fullmatch(name) is not None

    @property
    def has_flats(self) -> bool:
        return self._white is not None

    def angles_name(self) -> str | None:
        """The group's own come first, and another group's are never taken."""
        archive, scale = self._archive, [axis for axis in self._archive.axes(self._name) if _is_angle(axis)]
        if (own := archive.find([self._group + name for name in (*scale, "theta", "angles")])) is not None:
            return own
        elsewhere = [name for name in archive.names if re.fullmatch(r"(.*\.)?(angles|theta)", name, re.IGNORECASE)]
        return archive.find([name for name in elsewhere if not _GROUP.match(name)])

    def sinogram(self, row: int) -> np.ndarray:
        """Without flat fields, the data are taken for absorbances."""
        values = self._row(self._name, row)
        if self._white is None:
            return values
        darks = None if self._dark is None else self._row(self._dark, row)
        return absorbances(values, self._row(self._white, row), darks)

    def _order(self, name: str) -> list[int | None]:
        """Which of the variable's axes hold its frames, rows and cells. One field alone has no axis of frames."""
        shape, axes = self._archive.shape(name), [axis.lower() for axis in self._archive.axes(name)]
        if len(shape) != 3 and (len(shape) != 2 or name == self._name):
            raise ValueError(f"{self._archive.path}: expected {name!r} of shape (views, rows, cells), got {shape}")
        axes = axes or ["theta", "y", "x"][-len(shape) :]
        frames = [k for k, axis in enumerate(axes) if _is_angle(axis)]
        rows = [k for k, axis in enumerate(axes) if axis in ("y", "z")]
        if (len(axes), len(frames), len(rows), axes.count("x")) != (len(shape), len(shape) - 2, 1, 1):
            raise ValueError(
                f"{self._archive.path}: the axes of {name!r} are {':'.join(axes)}; expected theta, y and x in any order"
            )
        return [frames[0] if frames else None, rows[0], axes.index("x")]

    def _shape(self, name: str) -> tuple[int, ...]:
        return tuple(1 if axis is None else self._archive.shape(name)[axis] for axis in self._order(name))

    def _row(self, name: str, row: int) -> np.ndarray:
        frames, rows, cells = self._order(name)
        values = np.atleast_2d(self._archive.plane(name, rows or 0, row))
        return values.T if (frames or 0) > (cells or 0) else values


def _is_angle(axis: str) -> bool:
    return axis.lower().startswith(("theta", "angle"))
