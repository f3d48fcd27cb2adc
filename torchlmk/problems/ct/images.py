"""Objects to scan: a phantom, or the user's picture."""

import os
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from torchlmk.problems.ct.projector import check_count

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
    picture that is not square.
    """
    check_count("size", size, 2)
    try:
        from PIL import Image, ImageOps
        from torchvision.transforms.v2 import functional
    except ImportError as error:
        raise ImportError(f"reading an image needs torchlmk[vision]: pip install torchvision ({error})") from None
    # Pillow, on which torchvision depends, reports a damaged file by an exception, where libpng prints to the terminal.
    with Path(path).open("rb") as file:
        try:
            picture = ImageOps.exif_transpose(Image.open(file))
            deep = picture.mode.startswith(("I", "F"))
            channels = functional.pil_to_tensor(picture.convert("F" if deep else "RGBA")).float()
        except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
            cause = "unknown format" if isinstance(error, Image.UnidentifiedImageError) else error
            raise ValueError(f"cannot read {str(path)!r} as an image ({cause}); use PNG, JPEG or TIFF") from None
    grey = channels.clamp(min=0) if deep else functional.rgb_to_grayscale(channels[:3]) * channels[3]
    if not (grey.isfinite().all() and grey.any()):
        raise ValueError(f"{str(path)!r} is all black or not finite; the object must be brighter than the air")
    height, width = (max(1, round(size * side / max(grey.shape[1:]))) for side in grey.shape[1:])
    resized = functional.resize(grey, [height, width], antialias=True)[0]
    top, left = (size - height) // 2, (size - width) // 2
    return pad(resized / resized.max(), (left, size - width - left, top, size - height - top))
