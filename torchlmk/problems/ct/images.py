"""Objects to scan: a phantom, or the user's picture."""

import os
import warnings
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from torchlmk.problems.ct.projector import check_count
from torchlmk.problems.files.archive import TIFF_MARKS, UNNAMED, Archive
from torchlmk.problems.files.tiff import LUMA

MOST_PIXELS = 2**26
#: Air in Hounsfield units; and the share of the densest value by which noise may push air below its level.
_AIR, _NOISE = -1000.0, 0.1
_FEWEST_GREYS = 128

# Centre x and y, half-axes, and the density added there, on [−1, 1]².
_ELLIPSES = [
    (0.0, 0.0, 0.9, 0.82, 1.0),
    (-0.42, 0.22, 0.11, 0.2, -0.7),
    (0.42, 0.22, 0.12, 0.12, 0.7),
    (0.0, 0.44, 0.16, 0.09, 0.15),
    (0.44, -0.2, 0.1, 0.1, -0.1),
    (-0.44, -0.2, 0.1, 0.1, 0.1),
    (-0.2, -0.44, 0.06, 0.06, 0.5),
    (-0.02, -0.44, 0.045, 0.045, 0.5),
    (0.13, -0.44, 0.03, 0.03, 0.5),
    (0.24, -0.44, 0.02, 0.02, 0.5),
]


def phantom(size: int = 128) -> Tensor:
    """A body of density 1 with inserts of high and low contrast: float32, of shape (size, size)."""
    check_count("size", size, 2)
    samples = 4
    ticks = (torch.arange(samples * size, dtype=torch.float32) + 0.5) * (2 / (samples * size)) - 1
    x, y = ticks[None, :], -ticks[:, None]
    image = torch.zeros(len(ticks), len(ticks), dtype=torch.float32)
    for centre_x, centre_y, half_x, half_y, density in _ELLIPSES:
        image += density * (((x - centre_x) / half_x) ** 2 + ((y - centre_y) / half_y) ** 2 <= 1)
    return avg_pool2d(image[None], samples)[0]


def read_image(path: str | os.PathLike[str], size: int = 128) -> Tensor:
    """A picture as densities from 0 to 1: float32, of shape (size, size). Needs the `vision` extra.

    Colour becomes grey, and the brightest pixel gets density 1. Transparent parts are air, as are the margins of a
    picture that is not square. A picture whose air reads about −1000 is in Hounsfield units.
    At most 2²⁶ pixels are read.
    """
    check_count("size", size, 2)
    try:
        from torchvision.transforms.v2 import functional
    except ImportError as error:
        raise ImportError(f"reading an image needs torchlmk[vision]: pip install torchvision ({error})") from None
    with Path(path).open("rb") as file:
        is_tiff = file.read(4).startswith(TIFF_MARKS)
    values = Archive(path, MOST_PIXELS).load(UNNAMED) if is_tiff else _read_picture(path)
    if values.ndim != 2:
        raise ValueError(f"{str(path)!r} is a stack of {len(values)} images; save the one to scan in a file of its own")
    if not (np.isfinite(values).all() and values.any()):
        raise ValueError(f"{str(path)!r} is all black or not finite; the object must be brighter than the air")
    grey = torch.from_numpy(_above_air(values, path)).float()[None]
    height, width = (max(1, round(size * side / max(grey.shape[1:]))) for side in grey.shape[1:])
    resized = functional.resize(grey, [height, width], antialias=True)[0]
    top, left = (size - height) // 2, (size - width) // 2
    return pad(resized / resized.max(), (left, size - width - left, top, size - height - top))


def _read_picture(path: str | os.PathLike[str]) -> np.ndarray:
    # Pillow, on which torchvision depends, reports a damaged file by an exception, where libpng prints to the terminal.
    from PIL import Image, ImageOps

    with Path(path).open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)
        try:
            picture = Image.open(file)
            if picture.width * picture.height > MOST_PIXELS:
                raise Image.DecompressionBombError
            # Cameras append a preview as a second frame.
            if (frames := getattr(picture, "n_frames", 1)) > 1 and picture.format != "MPO":
                return np.zeros((frames, 0, 0))
            upright = ImageOps.exif_transpose(picture)
            if upright.mode.startswith(("I", "F")):
                return np.array(upright.convert("F"), dtype=np.float64)
            channels = np.array(upright.convert("RGBA"))
        except Image.DecompressionBombError:
            raise ValueError(f"{str(path)!r} has more than {MOST_PIXELS} pixels; make it smaller") from None
        except (OSError, ValueError, SyntaxError) as error:
            cause = "unknown format" if isinstance(error, Image.UnidentifiedImageError) else error
            raise ValueError(f"cannot read {str(path)!r} as an image ({cause}); use PNG, JPEG or TIFF") from None
    if picture.format == "PNG" and channels[..., :3].max() < _FEWEST_GREYS and Path(path).read_bytes()[24] == 16:
        raise ValueError(f"{str(path)!r} is a dark 16-bit colour PNG, of which only 8 bits are read; save it as TIFF")
    return channels[..., :3] @ LUMA * channels[..., 3]


def _above_air(values: np.ndarray, path: str | os.PathLike[str]) -> np.ndarray:
    """Values a little below zero are noise in the air. Scanners fill the corners with values far below it."""
    if values.min() >= -_NOISE * values.max():
        return values.clip(0)
    if not ((abs(values - _AIR) < _NOISE * -_AIR).any() and values.max() > _AIR * (1 - _NOISE)):
        raise ValueError(
            f"{str(path)!r} has values from {values.min():g} to {values.max():g}; air must be 0, or −1000 as in "
            "Hounsfield units"
        )
    return (values - _AIR).clip(0)
