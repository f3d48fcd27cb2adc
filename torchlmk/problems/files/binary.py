"""NumPy, HDF5 and TIFF files."""

import math
import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import tifffile

from torchlmk.problems.files.variables import NUMBERS, AmbiguityError, Variable

_DEEPEST = 8
#: The weights of red, green and blue in grey.
LUMA = np.array([0.2989, 0.587, 0.114])


def _numpy_variable(stream: IO[bytes], load: Any) -> Variable:
    is_first = np.lib.format.read_magic(stream) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0)(stream)
    kind = NUMBERS if dtype.kind in "biufc" else "pickled objects" if dtype.hasobject else str(dtype)
    return Variable(kind, math.prod(shape), load)


def npy_variable(path: Path) -> Variable:
    with path.open("rb") as stream:
        return _numpy_variable(stream, partial(np.load, path, allow_pickle=False))


def npz_variables(path: Path) -> dict[str, Variable]:
    def load(member: str) -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    variables = {}
    with zipfile.ZipFile(path) as archive:
        for member in (member for member in archive.namelist() if member.endswith(".npy")):
            with archive.open(member) as stream:
                variables[member[:-4]] = _numpy_variable(stream, partial(load, member))
    return variables


def hdf5_variables(path: Path, is_matlab: bool) -> dict[str, Variable]:
    """The members of a group are listed as `group.member`."""

    def load(name: str, index: Any = ()) -> np.ndarray:
        with h5py.File(path, "r") as file:
            values = np.asarray(file[name][index])
        values = values["real"] + 1j * values["imag"] if values.dtype.names else values
        return values.T if is_matlab else values  # MATLAB writes the axes in reverse.

    def listed(group: h5py.Group, depth: int) -> dict[str, Variable]:
        variables: dict[str, Variable] = {}
        for name in group:
            if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
                continue
            item = group[name]
            if isinstance(item, h5py.Dataset):
                claimed = max(math.prod(item.shape or ()), math.prod(item.chunks or ()))
                units, shape = item.attrs.get("units", ""), None if is_matlab else item.shape
                text = units.decode("latin-1") if isinstance(units, bytes) else str(units)
                variables[name] = Variable(_kind(item), claimed, partial(load, item.name), shape, text)
            elif isinstance(item, h5py.Group) and "MATLAB_sparse" not in item.attrs and depth < _DEEPEST:
                variables |= {f"{name}.{member}": found for member, found in listed(item, depth + 1).items()}
            else:
                variables[name] = Variable("a sparse matrix", 0, load)
        return variables

    with h5py.File(path, "r") as file:
        return listed(file, 0)


def _kind(item: h5py.Dataset) -> str:
    if item.external or item.is_virtual:
        return "a link to another file"
    if item.attrs.get("MATLAB_empty") or "MATLAB_object_decode" in item.attrs:
        return "text or nothing"
    is_text = item.attrs.get("MATLAB_class") in (b"char", "char")
    return (
        NUMBERS
        if not is_text and (item.dtype.kind in "biufc" or item.dtype.names == ("real", "imag"))
        else "text or cells"
    )


def tiff_variable(path: Path) -> Variable:
    """Grey values, with a first axis for the pages of a stack. Brighter is larger, and transparent is 0."""
    with tifffile.TiffFile(path) as file:
        pages, first = len(file.pages), file.pages.first
        frames = max(pages, math.prod(file.series[0].shape) // (first.size or 1), first.imagedepth)
        return Variable(NUMBERS, frames * first.imagelength * first.imagewidth, partial(_load_tiff, path))


def _load_tiff(path: Path) -> np.ndarray:
    kinds = tifffile.PHOTOMETRIC
    with tifffile.TiffFile(path) as file:
        page, series = file.pages.first, [one for one in file.series if not one.keyframe.is_reduced]
        try:
            parts = [
                np.moveaxis(one.asarray(), one.axes.index("S"), -1) if "S" in one.axes else one.asarray()[..., None]
                for one in series
            ]
        except (ValueError, KeyError, ImportError) as error:
            if "imagecodecs" not in str(error):
                raise
            parts = [_decoded_by_pillow(path, page, error)]
        values = np.concatenate([part.reshape(-1, *part.shape[-3:]) for part in parts])
        top = 2.0**page.bitspersample - 1 if values.dtype.kind in "ub" else None
        grey = values[..., 0].astype(np.float64)
        if page.photometric == kinds.PALETTE and page.colormap is not None:
            grey = (LUMA @ page.colormap)[values[..., 0].astype(int)]
        elif page.photometric in (kinds.RGB, kinds.YCBCR):
            grey = values[..., :3] @ LUMA
        elif page.photometric == kinds.SEPARATED and top:
            grey = (top - values[..., :3]) @ LUMA * (1 - values[..., 3] / top)
        elif page.photometric == kinds.MINISWHITE:
            grey = (top or grey.max()) - grey
        elif page.photometric != kinds.MINISBLACK:
            raise AmbiguityError(f"its colours are of the kind {page.photometric!r}; save it as grey values")
        if tifffile.EXTRASAMPLE.UNASSALPHA in page.extrasamples:
            grey = grey * values[..., -1] / (top or 1.0)
        turn = page.tags.valueof("Orientation", 1)
    grey = grey.swapaxes(1, 2) if turn > 4 else grey
    grey = grey[:, :: -1 if turn in (3, 4, 7, 8) else 1, :: -1 if turn in (2, 3, 6, 7) else 1]
    return grey[0] if len(grey) == 1 else grey


def _decoded_by_pillow(path: Path, page: Any, error: Exception) -> np.ndarray:
    """tifffile leaves LZW and JPEG to another package. Pillow has them, and is exact for plain grey and for 8 bits."""
    from PIL import Image, ImageSequence

    kinds = tifffile.PHOTOMETRIC
    is_plain = page.photometric == kinds.MINISBLACK and page.samplesperpixel == 1 and page.bitspersample <= 32
    if not (is_plain or (page.bitspersample == 8 and page.photometric in (kinds.RGB, kinds.YCBCR, kinds.PALETTE))):
        raise AmbiguityError(f"{error}; install imagecodecs, or save it uncompressed") from None
    with Image.open(path) as picture:
        return np.stack([np.atleast_3d(np.array(frame)) for frame in ImageSequence.Iterator(picture)])
