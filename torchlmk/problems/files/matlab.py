"""MATLAB files of versions 5 and 7. The fields of a struct are listed as `struct.field`."""

import io
import math
import os
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from torchlmk.problems.files.variables import MOST_ENTRIES, NUMBERS, Variable

_MATRIX, _COMPRESSED, _NUMBER_CODES = 14, 15, {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16}
_STRUCT, _NUMBER_CLASSES = 2, range(5, 16)
_OTHER_CLASSES = {1: "a cell array", 2: "an array of structs", 4: "a char array"}
_DEEPEST = 8
#: A struct is held in memory whole, so it may claim no more bytes than this.
_LARGEST_STRUCT = 64 * MOST_ENTRIES


def matlab_variables(path: Path, order: str) -> dict[str, Variable]:
    variables: dict[str, Variable] = {}
    with path.open("rb") as stream:
        header = stream.read(128)
        for start, size in list(_elements(stream, order)):
            body = partial(_body, path, order, start)
            variables |= _listed(header, order, body(min(size, 4096)), partial(body, size), size, "", 0)
    return variables


def _listed(
    header: bytes, order: str, head: bytes, whole: Any, size: int, name: str, depth: int
) -> dict[str, Variable]:
    """The variables in one matrix element, from the `head` of its body; `whole()` gives all of that."""
    parts = _parts(head, order, is_whole=False)
    kind = struct.unpack_from(order + "I", next(parts)[1])[0] & 0xFF
    if kind > _NUMBER_CLASSES[-1]:
        # A string or another object has its name where the others have their shape.
        return {name or next(parts)[1].decode("latin-1"): Variable("an object, such as a string", 0, whole)}
    shape, own = np.frombuffer(next(parts)[1], order + "i4").tolist(), next(parts)[1].decode("latin-1")
    name = name or own
    if not name:
        return {}
    if kind == _STRUCT and math.prod(shape) == 1 and depth < _DEEPEST and size <= _LARGEST_STRUCT:
        _, _, _, (_, width), (_, names), *fields = _parts(whole(), order)
        step = struct.unpack(order + "i", width)[0]
        variables: dict[str, Variable] = {}
        for start, (_, body) in zip(range(0, len(names), step or 1), fields, strict=True):
            field = name + "." + names[start : start + step].split(b"\0")[0].decode("latin-1")
            variables |= _listed(header, order, body, partial(bytes, body), len(body), field, depth + 1) if body else {}
        return variables
    described = NUMBERS if kind in _NUMBER_CLASSES else _OTHER_CLASSES.get(kind, "an object")
    claimed = max(abs(math.prod(shape)), size // 16)
    return {name: Variable(described, claimed, lambda index=(): _load(header, order, whole)[index], (*shape,), claimed)}


def _elements(stream: IO[bytes], order: str) -> Iterator[tuple[int, int]]:
    """Where each variable starts, and the bytes that it claims once it is decompressed."""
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


def _body(path: Path, order: str, start: int, size: int) -> bytes:
    """The first `size` bytes after a variable's tag."""
    with path.open("rb") as stream:
        stream.seek(start)
        code, stored = struct.unpack(order + "II", stream.read(8))
        if code != _COMPRESSED:
            return stream.read(size)
        inflater = zlib.decompressobj()
        element = inflater.decompress(stream.read(min(stored, 2 * size + 4096)), size + 16)
    if size >= struct.unpack_from(order + "I", element, 4)[0] and not inflater.eof:
        raise EOFError("a compressed variable does not end where it should")
    return element[8 : 8 + size]


def _parts(body: bytes, order: str, is_whole: bool = True) -> Iterator[tuple[int, bytes]]:
    position = 0
    while position < len(body):
        code, length = struct.unpack_from(order + "II", body, position)
        if code >> 16:  # Up to four bytes are kept in the tag itself.
            yield code & 0xFFFF, body[position + 4 : position + 4 + (code >> 16)]
            length = 0
        elif is_whole and position + 8 + length > len(body):
            raise ValueError(f"a variable has a part of type {code} that claims {length} bytes")
        else:
            yield code, body[position + 8 : position + 8 + length]
        position += 8 + length + -length % 8


def _load(header: bytes, order: str, whole: Any) -> Any:
    """SciPy's reader trusts the inner tags and crashes on a bad one, so it gets one checked variable at a time."""
    parts = list(_parts(whole(), order))
    if unknown := {code for code, _ in parts} - _NUMBER_CODES:
        raise ValueError(f"a variable has a part of type {unknown.pop()}")
    parts[2] = 1, b"value"
    body = b"".join(struct.pack(order + "II", code, len(data)) + data + bytes(-len(data) % 8) for code, data in parts)
    values = scipy.io.loadmat(io.BytesIO(header + struct.pack(order + "II", _MATRIX, len(body)) + body))["value"]
    if sp.issparse(values):
        values = sp.csc_array(values)
        values.check_format(full_check=True)
        return values.toarray()
    return values
