"""HDF5 files, and so MATLAB's of version 7.3. The members of a group are listed as `group.member`."""

import contextlib
import importlib
import math
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchlmk.problems.files.variables import NUMBERS, AmbiguityError, Variable

_DEEPEST = 8


def hdf5_variables(path: Path, is_matlab: bool) -> dict[str, Variable]:
    order = -1 if is_matlab else 1  # MATLAB writes the axes in reverse.

    def load(names: tuple[str, ...], index: Any = ()) -> np.ndarray:
        with h5py.File(path, "r") as file:
            values = _read(file["/".join(names)], index[::-1] if is_matlab else index)
        values = values["real"] + 1j * values["imag"] if values.dtype.names else values
        return values.T if is_matlab else values

    def listed(above: list[h5py.Group], names: tuple[str, ...]) -> dict[str, Variable]:
        variables: dict[str, Variable] = {}
        for name in (name for name in above[-1] if not name.startswith("#")):
            item, kind = _follow(above[-1], name)
            if isinstance(item, h5py.Dataset):
                shape, held = (item.shape or ())[::order], math.prod(item.chunks or ())
                texts = {key: _text(item.attrs[key]) for key in ("units", "axes") if key in item.attrs}
                loader, claimed = partial(load, (*names, name)), max(math.prod(shape), held)
                variables[name] = Variable(_kind(item), claimed, loader, shape, held, texts, hash(item.id))
            elif not isinstance(item, h5py.Group) or "MATLAB_sparse" in item.attrs:
                variables[name] = Variable(kind or "a sparse matrix", 0, load)
            elif item not in above and len(above) <= _DEEPEST:
                members = listed([*above, item], (*names, name))
                variables |= {f"{name}.{member}": found for member, found in members.items()}
        return variables

    with h5py.File(path, "r") as file:
        return listed([file], ())


def _follow(group: h5py.Group, name: str) -> tuple[Any, str]:
    """The member; or what its link, which leads nowhere, points at."""
    link = group.get(name, getlink=True)
    try:
        return group[name], ""
    except (KeyError, OSError, RuntimeError):
        if isinstance(link, h5py.HardLink):
            raise
        return None, f"a link to {getattr(link, 'filename', link.path)!r}, which is missing"


def _text(value: Any) -> str:
    parts = np.ravel(value).tolist()
    return ":".join(part.decode("utf-8", "replace") if isinstance(part, bytes) else str(part) for part in parts).strip()


def _kind(item: h5py.Dataset) -> str:
    if item.external or item.is_virtual:
        return "a link to raw or virtual storage"
    if item.attrs.get("MATLAB_empty") or "MATLAB_object_decode" in item.attrs:
        return "text or nothing"
    is_text = item.attrs.get("MATLAB_class") in (b"char", "char")
    is_number = item.dtype.kind in "biufc" or item.dtype.names == ("real", "imag")
    return NUMBERS if is_number and not is_text else "text or cells"


def _read(item: h5py.Dataset, index: Any) -> np.ndarray:
    layout = item.id.get_create_plist()
    codes = [layout.get_filter(k)[0] for k in range(layout.get_nfilters())]
    if not all(map(h5py.h5z.filter_avail, codes)):
        with contextlib.suppress(ImportError):
            importlib.import_module("hdf5plugin")
    if missing := [code for code in codes if not h5py.h5z.filter_avail(code)]:
        raise AmbiguityError(
            f"{item.name!r} is compressed with the HDF5 filter {missing[0]}, which is not installed; "
            "pip install hdf5plugin, or save it with gzip"
        )
    return np.asarray(item[index])
