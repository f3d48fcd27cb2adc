"""Numeric arrays from .mat and .npz files. Sizes are checked before anything is loaded, and nothing is unpickled."""

import io
import math
import os
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import h5py
import numpy as np
import scipy.io
import scipy.sparse as sp

MOST_ENTRIES = 2**22
_MATLAB_NUMBERS = {"double", "single", "sparse", "logical"} | {f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)}
_COMPRESSED, _NUMBER_CODES = 15, {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16}


class _Variable(NamedTuple):
    kind: str  # "numbers", or what else it holds
    claimed: int  # the entries that its headers claim
    load: Callable[[], Any]


def _npz_variables(path: Path) -> dict[str, _Variable]:
    def load(member: str) -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    variables = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as stream:
                    is_first = np.lib.format.read_magic(stream) == (1, 0)
                    header = np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
                    shape, _, dtype = header(stream)
                kind = "numbers" if dtype.kind in "biufc" else "pickled objects" if dtype.hasobject else str(dtype)
                variables[member[:-4]] = _Variable(kind, math.prod(shape), partial(load, member))
    return variables


def _hdf5_variables(path: Path) -> dict[str, _Variable]:
    def load(name: str) -> np.ndarray:
        with h5py.File(path, "r") as file:
            return np.asarray(file[name]).T  # MATLAB writes the axes in reverse.

    variables = {}
    with h5py.File(path, "r") as file:
        for name in file:
            if name.startswith("#") or not isinstance(file.get(name, getlink=True), h5py.HardLink):
                continue
            item, kind, claimed = file[name], "a struct or a sparse matrix", 0
            if isinstance(item, h5py.Dataset):
                claimed = max(math.prod(item.shape or ()), math.prod(item.chunks or ()))
                if item.external or item.is_virtual:
                    kind = "a link to another file"
                elif item.attrs.get("MATLAB_empty") or item.attrs.get("MATLAB_class") in (b"char", "char"):
                    kind = "text or nothing"
                else:
                    kind = "numbers" if item.dtype.kind in "biufc" else "cells or complex values"
            variables[name] = _Variable(kind, claimed, partial(load, name))
    return variables


def _elements(stream: IO[bytes], order: str) -> Iterator[tuple[int, int]]:
    """Where each variable of a v5 or v7 file starts, and the bytes that it claims once it is decompressed."""
    start, end = 128, stream.seek(0, os.SEEK_END)
    while start < end:
        stream.seek(start)
        code, stored = struct.unpack(order + "II", stream.read(8))
        if start + 8 + stored > end:
            raise EOFError(f"a header claims {stored} bytes, and only {end - start - 8} follow")
        size = stored
        if code == _COMPRESSED:
            _, size = struct.unpack(order + "II", zlib.decompressobj().decompress(stream.read(min(stored, 4096)), 8))
        yield start, size
        start += 8 + stored


def _isolated(path: Path, order: str, start: int, size: int) -> io.BytesIO:
    """A file of one variable, with its inner tags checked: SciPy's reader trusts them, and crashes on a bad one."""
    with path.open("rb") as stream:
        header = stream.read(128)
        stream.seek(start)
        tag = stream.read(8)
        code, stored = struct.unpack(order + "II", tag)
        element = tag + stream.read(stored)
    if code == _COMPRESSED:
        inflater = zlib.decompressobj()
        element = inflater.decompress(element[8:], size + 16)
        if not inflater.eof:
            raise EOFError("a compressed variable does not end where it should")
    position = 8
    while position < len(element):
        code, length = struct.unpack_from(order + "II", element, position)
        if code >> 16:  # Up to four bytes are kept in the tag itself.
            code, length = code & 0xFFFF, 0
        if code not in _NUMBER_CODES or position + 8 + length > len(element):
            raise ValueError(f"a variable has a part of type {code} that claims {length} bytes")
        position += 8 + length + -length % 8
    return io.BytesIO(header + element)


def _mat_variables(path: Path, order: str) -> dict[str, _Variable]:
    def load(name: str, start: int, size: int) -> Any:
        values = scipy.io.loadmat(_isolated(path, order, start, size))[name]
        if sp.issparse(values):
            values = sp.csc_array(values)
            values.check_format(full_check=True)
            return values.toarray()
        return values

    with path.open("rb") as stream:
        elements = list(_elements(stream, order))
        listed = scipy.io.whosmat(stream)
    variables = {}
    for (name, shape, kind), (start, size) in zip(listed, elements, strict=True):
        claimed = max(abs(math.prod(map(int, shape))), size // 16)
        kind = "numbers" if kind in _MATLAB_NUMBERS else f"a {kind} array"
        variables[name] = _Variable(kind, claimed, partial(load, name, start, size))
    return variables


class Archive:
    """The variables of a file, whose format is told by its contents."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        if not self.path.is_file():
            raise FileNotFoundError(f"{path}: {'not a file' if self.path.exists() else 'no such file'}")
        with self.path.open("rb") as stream:
            start = stream.read(128)
        order = {b"IM": "<", b"MI": ">"}.get(start[126:])
        if len(start) < 128 and b"MATLAB".startswith(start[:6]):
            raise ValueError(f"{path}: the file is truncated, at {len(start)} bytes")
        with self._reading():
            if start.startswith(b"PK"):
                self._variables = _npz_variables(self.path)
                return
            if start.startswith(b"MATLAB 7.3") or start[124:] == b"\0\2IM" or h5py.is_hdf5(self.path):
                self._variables = _hdf5_variables(self.path)
                return
            if order is not None:
                self._variables = _mat_variables(self.path, order)
                return
        raise ValueError(f"{path}: not a .mat (v5, v7, v7.3) or .npz file")

    @property
    def names(self) -> list[str]:
        return list(self._variables)

    def find(self, names: Sequence[str]) -> str | None:
        """The first of `names` that the file has, in any letter case."""
        for name in names:
            matches = [found for found in self._variables if found.lower() == name.lower()]
            if len(matches) > 1:
                raise ValueError(
                    f"{self.path}: the variables {' and '.join(map(repr, matches))} differ only in letter case; "
                    "name the one to use"
                )
            if matches:
                return matches[0]
        return None

    def load(self, name: str) -> np.ndarray:
        """A variable in float64."""
        variable = self._variables[name]
        if variable.kind != "numbers":
            raise ValueError(f"{self.path}: {name!r} holds {variable.kind}; save it as a plain array of real numbers")
        if variable.claimed > MOST_ENTRIES:
            raise ValueError(
                f"{self.path}: the header of {name!r} claims {variable.claimed} entries, and at most {MOST_ENTRIES} "
                "are read"
            )
        with self._reading():
            values = variable.load()
            is_complex = np.iscomplexobj(values) and np.nan_to_num(values.imag).any()
            values = np.array(values.real, dtype=np.float64)
        if is_complex:
            raise ValueError(f"{self.path}: {name!r} is complex; save its real part")
        if (absurd := values[np.isfinite(values) & (np.abs(values) > 1e50)]).size:
            raise ValueError(f"{self.path}: {name!r} holds the value {absurd[0]:.3g}; the file may be damaged")
        if not values.size:
            raise ValueError(f"{self.path}: {name!r} is empty")
        return values

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """The readers raise errors of a dozen types on damaged input, and only warn of some."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", UserWarning)
                yield
        except Exception as error:
            cause = " ".join(str(error).split())[:150] or type(error).__name__
            raise ValueError(f"{self.path}: the file is truncated or damaged ({cause})") from error
