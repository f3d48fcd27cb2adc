"""TIFF files: pictures, and stacks of measured values."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from torchlmk.problems.files.variables import NUMBERS, AmbiguityError, Variable, from_planes

#: The weights of red, green and blue in grey.
LUMA = np.array([0.2989, 0.587, 0.114])


def tiff_variable(path: Path, is_picture: bool) -> Variable:
    """Grey values, with a first axis for the pages of a stack. Brighter is larger, and transparent is 0.

    Only a picture's colours are blended. In measured values, separate planes of colour are pages.
    """
    kinds = tifffile.PHOTOMETRIC
    with tifffile.TiffFile(path) as file:
        series, page = [one for one in file.series if not one.keyframe.is_reduced], file.pages.first
        has_planes = not is_picture and page.samplesperpixel > 1 and page.planarconfig == tifffile.PLANARCONFIG.SEPARATE
        is_grey = page.samplesperpixel == 1 and page.photometric == kinds.MINISBLACK
        sides, turn = (page.imagelength, page.imagewidth), page.tags.valueof("Orientation", 1)
        claimed = sum(math.prod(one.shape) for one in series) // (1 if has_planes else page.samplesperpixel)
        if len({one.keyframe.shape for one in series}) > 1:
            raise AmbiguityError("its pages differ in size; save those that are meant in a file of their own")
    count = claimed // (math.prod(sides) or 1)
    if count > 1 and (has_planes or (is_grey and turn == 1)):
        return Variable(NUMBERS, claimed, partial(_load_stack, path, (count, *sides)), (count, *sides), page.size)
    shape = (count,) * (count > 1) + sides[:: -1 if turn > 4 else 1]
    return Variable(NUMBERS, claimed, lambda index=(): _load_grey(path, is_picture)[index], shape, claimed)


def _load_stack(path: Path, shape: tuple[int, ...], index: tuple[Any, ...] = (np.s_[:],)) -> np.ndarray:
    with tifffile.TiffFile(path) as file:
        first, *others = series = [one for one in file.series if not one.keyframe.is_reduced]
        # ImageJ lists only the first page of a large stack.
        if not others and first.dataoffset is not None:
            return np.memmap(path, first.dtype.newbyteorder(file.byteorder), "r", first.dataoffset, shape)[index]
        pages: list[Any] = [page for one in series for page in one.pages]

        def plane(k: int) -> np.ndarray:
            number, part = divmod(k, shape[0] // len(pages))
            return pages[number].asarray().reshape(-1, *shape[1:])[part]

        return from_planes(plane, shape[0], index)


def _load_grey(path: Path, is_picture: bool) -> np.ndarray:
    kinds = tifffile.PHOTOMETRIC
    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        pages: list[Any] = [each for one in file.series if not one.keyframe.is_reduced for each in one.pages]
        parts = [each.asarray() for each in pages]
        parts = [np.moveaxis(part, page.axes.index("S"), -1) if "S" in page.axes else part[..., None] for part in parts]
        values = np.concatenate([part.reshape(-1, *part.shape[-3:]) for part in parts])
        top = 2.0**page.bitspersample - 1 if values.dtype.kind in "ub" else None
        grey = values[..., 0].astype(np.float64)
        if page.photometric == kinds.PALETTE and page.colormap is not None:
            values = page.colormap.T[values[..., 0].astype(int)]
        if not is_picture and not np.array_equal(values[..., :3].min(-1), values[..., :3].max(-1), equal_nan=True):
            raise AmbiguityError("it is in colour, or has slices in place of colours; save grey values, a page a slice")
        if page.photometric in (kinds.RGB, kinds.YCBCR, kinds.PALETTE):
            grey = values[..., :3] @ LUMA if is_picture else values[..., 0].astype(np.float64)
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
