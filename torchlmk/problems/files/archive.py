"""Numeric arrays from a file of any format. Sizes are checked before anything is loaded, and nothing is unpickled."""

import logging
import math
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchlmk.problems.files.hdf5 import hdf5_variables
from torchlmk.problems.files.matlab import matlab_variables
from torchlmk.problems.files.numpy_files import WORKBOOK, npy_variable, npz_variables
from torchlmk.problems.files.tables import LABELS, Margins, decoded, read_table
from torchlmk.problems.files.tiff import tiff_variable
from torchlmk.problems.files.variables import MOST_ENTRIES, NUMBERS, AmbiguityError, Variable

FilePath = str | os.PathLike[str]
#: The name of the one variable of a .npy, TIFF or CSV file.
UNNAMED = "values"
TIFF_MARKS = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"
#: A number in a text file takes at most this many bytes, UTF-16 included.
_BYTES_PER_NUMBER = 64
#: To give a part, a format may hold this many times the entries that are read.
_HELD = 4


@contextmanager
def blaming(path: FilePath) -> Iterator[None]:
    """Put the name of the file before a ValueError."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


class Archive:
    """The variables of a file, whose format is told by its contents. Those in a struct are named `struct.field`.

    Args:
        path: The file.
        most_entries: No larger array, or part of one, is loaded.
        labels: Whether a table's first "row", "column", "both" or "none" holds labels. By default its form must tell.
        margins: Whether to "drop", "keep" or "refuse" the empty rows around a table. Empty columns go only by "drop".
        is_picture: Whether a TIFF's colours may be blended to grey.
    """

    def __init__(
        self,
        path: FilePath,
        most_entries: int = MOST_ENTRIES,
        *,
        labels: str | None = None,
        margins: Margins = "drop",
        is_picture: bool = True,
    ) -> None:
        if labels not in (None, *LABELS):
            raise ValueError(f"labels must be one of {', '.join(LABELS)}, got {labels!r}")
        self._most, self._is_picture = most_entries, is_picture
        self._read_table = partial(read_table, Path(path), most_entries, labels, margins)
        self.path = Path(path)
        if not self.path.is_file():
            raise FileNotFoundError(f"{path}: {'not a file' if self.path.exists() else 'no such file'}")
        with self.path.open("rb") as stream:
            start = stream.read(128)
        if len(start) < 128 and b"MATLAB".startswith(start[:6]):
            raise ValueError(f"{path}: the file is truncated, at {len(start)} bytes")
        with self._reading():
            variables = self._list(start)
        if variables is None:
            raise ValueError(f"{path}: not a .mat (v5, v7, v7.3), .npz, .npy, HDF5, TIFF or CSV file")
        self._variables = variables
        self._blocks: dict[tuple[str, int], tuple[range, np.ndarray]] = {}

    def _list(self, start: bytes) -> dict[str, Variable] | None:
        is_matlab = start.startswith(b"MATLAB 7.3") or start[124:] == b"\0\2IM"
        if start.startswith(b"PK"):
            return npz_variables(self.path)
        if start.startswith(b"\xd0\xcf\x11\xe0"):
            raise AmbiguityError(WORKBOOK)
        if start.startswith(b"\x93NUMPY"):
            return {UNNAMED: npy_variable(self.path)}
        if start.startswith(TIFF_MARKS):
            return {UNNAMED: tiff_variable(self.path, self._is_picture)}
        if is_matlab or h5py.is_hdf5(self.path):
            return hdf5_variables(self.path, is_matlab or self.path.suffix.lower() == ".mat")
        if start[124:] in (b"\0\1IM", b"\1\0MI"):
            return matlab_variables(self.path, "<" if start[126:] == b"IM" else ">")
        with self.path.open("rb") as stream:
            is_text = decoded(stream.read(2**16)) is not None
        claimed = self.path.stat().st_size // _BYTES_PER_NUMBER
        return {UNNAMED: Variable(NUMBERS, claimed, self._read_table)} if is_text else None

    @property
    def names(self) -> list[str]:
        return list(self._variables)

    @property
    def is_unnamed(self) -> bool:
        """Whether the format holds one array, without a name."""
        return self.names == [UNNAMED]

    def find(self, names: Sequence[str], flag: str | None = None) -> str | None:
        """The first of `names` that the file has, in any letter case, at the top or else inside a struct."""
        for name in names:
            matches = [found for found in self._variables if found.lower() == name.lower()]
            if len(matches) > 1:
                raise ValueError(
                    f"{self.path}: the variables {' and '.join(map(repr, matches))} differ only in letter case; "
                    "name the one to use"
                )
            inner = [found for found in self._variables if found.lower().endswith(f".{name.lower()}")]
            matches = matches or self._distinct(inner)
            if len(matches) > 1:
                remedy = f"choose one with {flag}" if flag else "keep one"
                raise ValueError(f"{self.path}: both {' and '.join(map(repr, matches[:2]))} could be meant; {remedy}")
            if matches:
                return matches[0]
        return None

    def main(self, names: Sequence[str], role: str, flag: str | None = None) -> str:
        """The first of `names`; or else the file's only array. The error offers the `flag` that names another."""
        arrays = [name for name, found in self._variables.items() if found.kind == NUMBERS and found.claimed > 1]
        if (name := self.find(names, flag) or (arrays[0] if len(self._distinct(arrays)) == 1 else None)) is None:
            raise self.missing(
                names, f"; name the {role} with {flag}" if flag else f"; save the {role} under that name"
            )
        return name

    def _distinct(self, names: list[str]) -> list[str]:
        return list({self._variables[name].identity or name: name for name in reversed(names)}.values())[::-1]

    def missing(self, names: Sequence[str], remedy: str = "") -> ValueError:
        found = ", ".join(map(repr, self.names[:12])) or "none"
        return ValueError(f"{self.path}: no variable {' or '.join(map(repr, names))} (it has {found}){remedy}")

    def shape(self, name: str) -> tuple[int, ...]:
        """Of a variable that can be loaded in part; else empty."""
        return self._numbers(name).shape or ()

    def units(self, name: str) -> str:
        return self._variables[name].attributes.get("units", "")

    def axes(self, name: str) -> list[str]:
        """Their names, if the file gives them."""
        return [axis.strip() for axis in self._variables[name].attributes.get("axes", "").split(":") if axis]

    def _numbers(self, name: str) -> Variable:
        if (variable := self._variables[name]).kind != NUMBERS:
            raise ValueError(f"{self.path}: {name!r} holds {variable.kind}; save it as a plain array of real numbers")
        return variable

    def load(self, name: str, index: Any = None, *, may_be_complex: bool = False) -> np.ndarray:
        """A variable in double precision; or that part of it, if it has a `shape`."""
        variable, what = self._numbers(name), "it" if self.is_unnamed else repr(name)
        with self._reading():
            claimed = variable.claimed if index is None else np.broadcast_to(0, self.shape(name))[index].size
        if claimed <= self._most and variable.held > _HELD * self._most:
            raise ValueError(
                f"{self.path}: {what} is stored in pieces of {variable.held} entries, and at most "
                f"{_HELD * self._most} are unpacked; save it as .npy, as HDF5 in smaller chunks, or with -v7.3"
            )
        if claimed > self._most:
            raise ValueError(
                f"{self.path}: the header of {what} claims {claimed} entries, and at most {self._most} are read"
            )
        with self._reading():
            values = variable.load() if index is None else variable.load(index)
            is_complex = np.iscomplexobj(values) and np.nan_to_num(values.imag).any()
            values = np.array(values, dtype=np.complex128) if is_complex else np.array(values.real, dtype=np.float64)
        if is_complex and not may_be_complex:
            raise ValueError(f"{self.path}: {name!r} is complex; save its real part")
        if (absurd := values[np.isfinite(values) & (np.abs(values) > 1e50)]).size:
            raise ValueError(f"{self.path}: {name!r} holds the value {absurd[0]:.3g}; the file may be damaged")
        if not values.size:
            raise ValueError(f"{self.path}: {name!r} is empty")
        return values

    def plane(self, name: str, axis: int, index: int) -> np.ndarray:
        """Planes that are asked for in turn are read in blocks, since each may lie spread over the whole file."""
        shape, (cached, block) = self.shape(name), self._blocks.get((name, axis), (range(-1, -1), None))
        if block is None or index not in cached:
            count = max(1, self._most * shape[axis] // max(1, math.prod(shape))) if index == cached.stop else 1
            cached = range(index, min(index + count, shape[axis]))
            part = tuple(slice(cached.start, cached.stop) if k == axis else slice(None) for k in range(len(shape)))
            self._blocks[name, axis] = cached, (block := self.load(name, part))
        return block.take(index - cached.start, axis)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """The readers raise errors of a dozen types on damaged input, and only warn of some."""
        logger = logging.getLogger("tifffile")
        was_disabled, logger.disabled = logger.disabled, True
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", UserWarning)
                yield
        except AmbiguityError as error:
            raise ValueError(f"{self.path}: {error}") from None
        except Exception as error:
            cause = " ".join(str(error).split())[:150] or type(error).__name__
            raise ValueError(f"{self.path}: the file is truncated or damaged ({cause})") from error
        finally:
            logger.disabled = was_disabled
