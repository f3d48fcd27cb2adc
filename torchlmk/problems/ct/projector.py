"""The matrix-free Radon transform."""

import math
import numbers
from typing import Any, Protocol

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchlmk.problems.ct.shear import Shears


def check_count(name: str, value: Any, least: int) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if not (isinstance(value, numbers.Integral) and int(value) >= least):
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")


def check_shape(name: str, tensor: Tensor, shape: tuple[int, int]) -> None:
    """Refuse anything but a floating-point tensor of this shape."""
    if not (isinstance(tensor, Tensor) and tensor.is_floating_point()):
        raise TypeError(f"{name} must be a floating-point tensor, got {getattr(tensor, 'dtype', type(tensor))}")
    if tensor.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {tuple(tensor.shape)}")


class Operator(Protocol):
    def project(self, image: Tensor) -> Tensor: ...

    def backproject(self, sinogram: Tensor) -> Tensor: ...


class _Transform(torch.autograd.Function):
    """The projection or its transpose. Each is the other's backward pass, so nothing is saved."""

    @staticmethod
    def forward(context: Any, tensor: Tensor, operator: Operator, transposed: bool) -> Tensor:
        context.operator, context.transposed = operator, transposed
        return operator.backproject(tensor) if transposed else operator.project(tensor)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Transform.apply(gradient, context.operator, not context.transposed), None, None

    @staticmethod
    def jvp(context: Any, tangent: Tensor, *_: Any) -> Tensor:
        return _Transform.apply(tangent, context.operator, context.transposed)


class Projector(torch.nn.Module):
    """Line integrals through a square image of side 1, along x·cos θ + y·sin θ = s. Differentiable to any order.

    Row 0 is at the top. The detector's bins are one pixel wide and cover the image's diagonal. The projector follows
    the dtype and device of its input.

    Args:
        size: The image has size × size pixels.
        angles: The θ of each view, in radians.

    Attributes:
        num_bins: The length of one view.
    """

    def __init__(self, size: int, angles: Tensor | ArrayLike) -> None:
        super().__init__()
        check_count("size", size, 2)
        self.size = int(size)
        self.angles = torch.as_tensor(angles, dtype=torch.float64, device="cpu").detach().clone()
        if self.angles.ndim != 1 or not self.angles.isfinite().all():
            raise ValueError(f"angles must be a list of finite numbers, got {angles!r}")
        self.num_bins: int = self.size + 2 * math.ceil(size * (math.sqrt(2) - 1) / 2 + 1)
        self._operators: dict[tuple[torch.dtype, torch.device], Operator] = {}

    def forward(self, image: Tensor) -> Tensor:
        """The sinogram of an image: shape (size, size) → (views, num_bins)."""
        check_shape("image", image, (self.size, self.size))
        if not self.angles.numel():
            return image[:0, :1].expand(0, self.num_bins)
        return _Transform.apply(image, self._operator_for(image), False)

    def adjoint(self, sinogram: Tensor) -> Tensor:
        """The exact transpose: shape (views, num_bins) → (size, size)."""
        check_shape("sinogram", sinogram, (len(self.angles), self.num_bins))
        if not self.angles.numel():
            return sinogram.sum().repeat(self.size, self.size)
        return _Transform.apply(sinogram, self._operator_for(sinogram), True)

    def filtered_backprojection(self, sinogram: Tensor) -> Tensor:
        """The image with these line integrals, by the Ram-Lak filter. The views must be spread evenly over 180°."""
        check_shape("sinogram", sinogram, (len(self.angles), self.num_bins))
        length = 2 * self.num_bins
        distance = self.num_bins - torch.arange(-self.num_bins, self.num_bins).abs().to(sinogram)
        # Sampling the kernel, not the ramp, avoids an offset in the grey values.
        kernel = torch.where(distance == 0, 0.25, -(distance % 2) / (math.pi * distance) ** 2)
        filtered = torch.fft.irfft(torch.fft.rfft(sinogram, length) * torch.fft.rfft(kernel), length)
        return self.adjoint(filtered[:, : self.num_bins]) * (math.pi * self.size**2 / len(self.angles))

    def _operator_for(self, tensor: Tensor) -> Operator:
        key = (tensor.dtype, tensor.device)
        if key not in self._operators:
            self._operators[key] = self._operator_like(tensor)
        return self._operators[key]

    def _operator_like(self, tensor: Tensor) -> Operator:
        return Shears(self.size, self.angles, self.num_bins, tensor)
