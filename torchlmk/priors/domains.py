"""Where an unknown lives: on a grid or on a mesh. Each has differences, for edges, and a smoother."""

import math
from collections.abc import Sequence
from functools import cache
from numbers import Integral
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchlmk.devices import moved
from torchlmk.priors.graphs import Map, Uneven, forward_differences

#: Steps that differ by less than this share are those of an even grid, whose coordinates were rounded.
_EVEN = 1e-3


class Domain(Protocol):
    extent: float  # the length of its longest side
    spacing: float  # the typical distance of neighbouring entries
    bound: float  # on the squared norm of `differences`

    def differences(self, x: Tensor, former: Tensor | None = None) -> Tensor:
        """Vectors along a new first axis, whose lengths add up to the total variation. `former` ones may be reused."""

    def transposed(self, vectors: Tensor) -> Tensor:
        """The adjoint of `differences`."""

    def matrix(self, shape: torch.Size) -> Any:
        """`differences` as a sparse matrix, for a flattened unknown of this `shape`."""

    def by_vector(self, values: Tensor) -> Tensor:
        """From a value for each entry to one for each of those vectors."""

    def smoother(self, length: float, power: int) -> Map:
        """(1 − length²Δ)^−power, with no flux through the boundary, as an inverse Gram matrix."""

    def roughener(self, length: float, power: int) -> Map:
        """The inverse of `smoother`."""

    def root(self, length: float) -> Map:
        """R with R Rᵀ equal to the smoother of the power 2."""


def grid_of(like: Tensor, dims: int | Sequence[int] | None, spacing: Any) -> Domain:
    """`spacing` has, for each of the `dims`, a step or coordinates."""
    listed: Any = range(like.ndim) if dims is None else dims if isinstance(dims, Sequence) else [dims]
    is_valid = all(isinstance(dim, Integral) and -like.ndim <= int(dim) < like.ndim for dim in listed)
    if not is_valid or len({dim % like.ndim for dim in listed}) < len(listed):
        raise ValueError(f"dims must be distinct axes of an unknown of shape {tuple(like.shape)}, got {dims!r}.")
    pairs = zip(listed, _by_axis(spacing, [like.shape[dim] for dim in listed]), strict=True)
    steps = {dim % like.ndim: step for dim, step in pairs if like.shape[dim] > 1}
    if not steps:
        raise ValueError(f"An unknown of shape {tuple(like.shape)} has no neighbours along dims={dims!r}.")
    if all(np.ptp(step) <= _EVEN * step.mean() for step in steps.values()):
        return Grid(like.shape, {dim: float(step.mean()) for dim, step in steps.items()})
    return Uneven(like.shape, steps)


def _by_axis(spacing: Any, sizes: list[int]) -> list[np.ndarray]:
    """For each axis, the distances of its neighbours."""
    is_alone = not isinstance(spacing, tuple) or (len(sizes) == 1 < len(spacing))
    entries = [1.0 if spacing is None else spacing] * len(sizes) if is_alone else spacing
    if len(entries) != len(sizes):
        raise ValueError(f"spacing has {len(entries)} entries, but the prior acts on {len(sizes)} axes. Give one each.")
    found = []
    for entry, size in zip(entries, sizes, strict=True):
        if isinstance(entry, tuple) and len(entry) != size:
            raise ValueError(f"spacing has {len(entry)} coordinates for an axis of {size} entries. Give one for each.")
        steps = np.diff(entry) if isinstance(entry, tuple) else np.full(max(size - 1, 1), entry)
        steps = -steps if isinstance(entry, tuple) and (steps < 0).all() else steps
        if not ((steps > 0) & np.isfinite(steps)).all():
            raise ValueError(
                f"spacing needs finite steps above 0, or coordinates that rise or fall throughout; got {entry!r:.200}."
            )
        found.append(steps)
    return found


class Grid:
    """Entries that lie `steps` apart along some axes. The other axes count separate fields."""

    def __init__(self, shape: torch.Size, steps: dict[int, float]) -> None:
        self._shape, self.dims = shape, tuple(steps)
        self.extent = max(shape[dim] * step for dim, step in steps.items())
        self.spacing = math.prod(steps.values()) ** (1 / len(steps))
        self._factors = [self.spacing / step for step in steps.values()]
        self.bound = 4 * sum(factor**2 for factor in self._factors)

    def differences(self, x: Tensor, former: Tensor | None = None) -> Tensor:
        vectors = x.new_zeros(len(self.dims), *x.shape) if former is None else former
        for part, dim, factor in zip(vectors, self.dims, self._factors, strict=True):
            inner = x.shape[dim] - 1
            torch.sub(x.narrow(dim, 1, inner), x.narrow(dim, 0, inner), out=part.narrow(dim, 0, inner))
            if factor != 1:
                part.mul_(factor)
        return vectors

    def transposed(self, vectors: Tensor) -> Tensor:
        x = vectors[0] * -self._factors[0]
        for part, factor in zip(vectors[1:], self._factors[1:], strict=True):
            x.sub_(part, alpha=factor)
        for part, dim, factor in zip(vectors, self.dims, self._factors, strict=True):
            inner = x.shape[dim] - 1
            x.narrow(dim, 1, inner).add_(part.narrow(dim, 0, inner), alpha=factor)
        return x

    def matrix(self, shape: torch.Size) -> Any:
        parts = []
        for dim, factor in zip(self.dims, self._factors, strict=True):
            own = factor * forward_differences(np.ones(shape[dim] - 1))
            parts.append(sp.kron(sp.kron(sp.identity(shape[:dim].numel()), own), sp.identity(shape[dim + 1 :].numel())))
        return sp.vstack(parts)

    def by_vector(self, values: Tensor) -> Tensor:
        return values

    def eigenvalues(self, like: Tensor) -> Tensor:
        """Of `transposed` after `differences`, for the cosines along `dims`. They broadcast to a tensor `like` this."""
        total = like.new_zeros([1] * like.ndim)
        for dim, factor in zip(self.dims, self._factors, strict=True):
            size = self._shape[dim]
            waves = 2 * factor * torch.arange(size, device=like.device).to(like).mul(math.pi / 2 / size).sin()
            total = total + waves.view(-1, *[1] * (like.ndim - dim - 1)) ** 2
        return total

    def least_neighbours(self, values: Tensor) -> Tensor:
        """For each vector of `differences`, the least of the `values` at the entries that it compares."""
        least = values.clone()
        for dim in self.dims:
            inner = values.shape[dim] - 1
            least.narrow(dim, 0, inner).clamp_(max=values.narrow(dim, 1, inner))
        return least

    def smoother(self, length: float, power: int) -> Map:
        # It is several times the size of the unknown, and most runs never apply the smoother of most lengths.
        @cache
        def response(dtype: torch.dtype, device: torch.device) -> Tensor:
            squares: Any = 0.0
            for dim, factor in zip(self.dims, self._factors, strict=True):
                size = self._shape[dim]
                counts = np.arange(size + 1 if dim == self.dims[-1] else 2 * size)
                waves = 2 * factor * np.sin(np.pi * counts / (2 * size))
                squares = squares + waves.reshape(-1, *[1] * (len(self._shape) - dim - 1)) ** 2
            return moved(torch.from_numpy((1 + (length / self.spacing) ** 2 * squares) ** -float(power)), device, dtype)

        def smooth(x: Tensor) -> Tensor:
            if x.is_complex():
                return torch.complex(smooth(x.real), smooth(x.imag))
            mirrored = x.to(torch.promote_types(x.dtype, torch.float32))
            for dim in self.dims:
                mirrored = torch.cat([mirrored, mirrored.flip(dim)], dim)
            spectrum = torch.fft.rfftn(mirrored, dim=self.dims).mul_(response(mirrored.dtype, mirrored.device))
            del mirrored
            whole = torch.fft.irfftn(spectrum, dim=self.dims)
            return whole[tuple(slice(size) for size in x.shape)].to(x.dtype, copy=True)

        return smooth

    def roughener(self, length: float, power: int) -> Map:
        def roughen(x: Tensor) -> Tensor:
            for _ in range(power):
                x = torch.add(x, self.transposed(self.differences(x)), alpha=(length / self.spacing) ** 2)
            return x

        return roughen

    def root(self, length: float) -> Map:
        return self.smoother(length, 1)
