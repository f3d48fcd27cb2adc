"""NumPy's .npy and .npz."""

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from torchlmk.problems.files.variables import NUMBERS, AmbiguityError, Variable, from_planes

WORKBOOK = "it is a workbook or another office document; save the sheet as CSV"


def npy_variable(path: Path) -> Variable:
    with path.open("rb") as stream:
        shape, _, dtype = _header(stream)
    return _variable(shape, dtype, lambda index=(): np.load(path, mmap_mode="r", allow_pickle=False)[index], 0)


def npz_variables(path: Path) -> dict[str, Variable]:
    @contextmanager
    def opened(member: str) -> Iterator[IO[bytes]]:
        with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
            yield stream

    def load(member: str, index: tuple[Any, ...] | None = None) -> np.ndarray:
        with opened(member) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False) if index is None else _part(stream, index)

    variables = {}
    with zipfile.ZipFile(path) as archive:
        if {"[Content_Types].xml", "xl/workbook.xml", "content.xml"} & set(archive.namelist()):
            raise AmbiguityError(WORKBOOK)
        for member in (member for member in archive.namelist() if member.endswith(".npy")):
            with archive.open(member) as stream:
                shape, is_fortran, dtype = _header(stream)
            plane = math.prod(shape[:-1] if is_fortran else shape[1:])
            variables[member[:-4]] = _variable(shape, dtype, partial(load, member), plane)
    return variables


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    is_first = np.lib.format.read_magic(stream) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0)(stream)


def _variable(shape: tuple[int, ...], dtype: np.dtype, load: Callable[..., Any], held: int) -> Variable:
    kind = NUMBERS if dtype.kind in "biufc" else "pickled objects" if dtype.hasobject else str(dtype)
    return Variable(kind, math.prod(shape), load, shape, held)


def _part(stream: IO[bytes], index: tuple[Any, ...]) -> np.ndarray:
    """`index` has an entry for each axis."""
    shape, is_fortran, dtype = _header(stream)
    shape, index, start = shape[:: -1 if is_fortran else 1], index[:: -1 if is_fortran else 1], stream.tell()
    size = math.prod(shape[1:]) * dtype.itemsize

    def plane(k: int) -> np.ndarray:
        stream.seek(start + k * size)
        return np.frombuffer(stream.read(size), dtype).reshape(shape[1:])

    values = from_planes(plane, shape[0], index)
    return values.T if is_fortran else values
