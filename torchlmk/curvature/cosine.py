"""The orthonormal cosine transform, which diagonalizes differences on a grid with no flux through its boundary."""

import math

import scipy.fft
import torch
from torch import Tensor


def cosine_transform(x: Tensor, dims: tuple[int, ...], *, is_inverse: bool = False) -> Tensor:
    """DCT-II of a real tensor along `dims`."""
    if not dims:
        return x
    if x.device.type != "cpu":
        return by_fft(x, dims, is_inverse=is_inverse)
    transform = scipy.fft.idctn if is_inverse else scipy.fft.dctn
    return torch.from_numpy(transform(x.numpy(), axes=dims, norm="ortho", workers=torch.get_num_threads()))


def by_fft(x: Tensor, dims: tuple[int, ...], *, is_inverse: bool) -> Tensor:
    """The same on any device, since torch has no such transform."""
    for dim in dims:
        size, x = x.shape[dim], x.movedim(dim, -1)
        angles = torch.arange(size, dtype=x.dtype, device=x.device) * (-math.pi / 2 / size)
        lengths = torch.full_like(angles, math.sqrt(2 / size)).where(angles != 0, math.sqrt(1 / size))
        shifts = torch.polar(lengths, angles)
        x = torch.fft.fft(x * shifts, 2 * size) if is_inverse else torch.fft.rfft(x, 2 * size)[..., :size] * shifts
        x = x.real[..., :size].movedim(-1, dim)
    return x
