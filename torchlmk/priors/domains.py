"""Where an unknown lives: on a grid or on a mesh. Each has differences, for edges, and a smoother."""

import math
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import splu
from torch import Tensor

Map = Callable[[Tensor], Tensor]


class Domain(Protocol):
    extent: float  # the length of its longest side
    spacing: float  # the typical distance of neighbouring entries
    bound: float  # on the squared norm of `differences`

    def differences(self, x: Tensor) -> Tensor:
        """Vectors along a new first axis, whose lengths add up to the total variation."""

    def transposed(self, vectors: Tensor) -> Tensor:
        """The adjoint of `differences`."""

    def smoother(self, length: float, power: int) -> Map:
        """(1 − length²Δ)^−power, with no flux through the boundary, as an inverse Gram matrix."""

    def roughener(self, length: float, power: int) -> Map:
        """The inverse of `smoother`."""

    def root(self, length: float) -> Map:
        """R with R Rᵀ equal to the smoother of the power 2."""


class Grid:
    """Entries one unit apart along `dims`. The other axes count separate fields."""

    spacing = 1.0

    def __init__(self, like: Tensor, dims: int | Sequence[int] | None) -> None:
        listed: Any = range(like.ndim) if dims is None else dims if isinstance(dims, Sequence) else [dims]
        is_valid = all(isinstance(dim, Integral) and -like.ndim <= int(dim) < like.ndim for dim in listed)
        if not is_valid or len({dim % like.ndim for dim in listed}) < len(listed):
            raise ValueError(f"dims must be distinct axes of an unknown of shape {tuple(like.shape)}, got {dims!r}.")
        self._dims, self._shape = [dim % like.ndim for dim in listed if like.shape[dim] > 1], like.shape
        if not self._dims:
            raise ValueError(f"An unknown of shape {tuple(like.shape)} has no neighbours along dims={dims!r}.")
        self.extent, self.bound = float(max(like.shape[dim] for dim in self._dims)), 4.0 * len(self._dims)

    def differences(self, x: Tensor) -> Tensor:
        vectors = x.new_zeros(len(self._dims), *x.shape)
        for part, dim in zip(vectors, self._dims, strict=True):
            inner = x.shape[dim] - 1
            torch.sub(x.narrow(dim, 1, inner), x.narrow(dim, 0, inner), out=part.narrow(dim, 0, inner))
        return vectors

    def transposed(self, vectors: Tensor) -> Tensor:
        x = vectors.sum(0).neg_()
        for part, dim in zip(vectors, self._dims, strict=True):
            inner = x.shape[dim] - 1
            x.narrow(dim, 1, inner).add_(part.narrow(dim, 0, inner))
        return x

    def smoother(self, length: float, power: int) -> Map:
        squares: Any = 0.0
        for dim in self._dims:
            size = self._shape[dim]
            waves = np.arange(size + 1 if dim == self._dims[-1] else 2 * size)
            squares = (
                squares + (2 * np.sin(np.pi * waves / (2 * size))).reshape(-1, *[1] * (len(self._shape) - dim - 1)) ** 2
            )
        response = torch.from_numpy((1 + length**2 * squares) ** -float(power))

        def smooth(x: Tensor) -> Tensor:
            nonlocal response
            if x.is_complex():
                return torch.complex(smooth(x.real), smooth(x.imag))
            mirrored = x.to(torch.promote_types(x.dtype, torch.float32))
            for dim in self._dims:
                mirrored = torch.cat([mirrored, mirrored.flip(dim)], dim)
            response = response.to(mirrored)
            whole = torch.fft.irfftn(torch.fft.rfftn(mirrored, dim=self._dims).mul_(response), dim=self._dims)
            return whole[tuple(slice(size) for size in x.shape)].to(x.dtype)

        return smooth

    def roughener(self, length: float, power: int) -> Map:
        def roughen(x: Tensor) -> Tensor:
            for _ in range(power):
                x = torch.add(x, self.transposed(self.differences(x)), alpha=length**2)
            return x

        return roughen

    def root(self, length: float) -> Map:
        return self.smoother(length, 1)


class Mesh:
    """A mesh of simplices, with an entry for each node or for each element along the unknown's last axis."""

    def __init__(self, like: Tensor, mesh: Any) -> None:
        points, cells = np.asarray(mesh.p, dtype=float), np.asarray(mesh.t)
        dimension, count = len(points), like.shape[-1] if like.ndim else 0
        if len(cells) != dimension + 1:
            raise ValueError(f"The mesh must be made of lines, triangles or tetrahedra, got {type(mesh).__name__}.")
        if count not in (points.shape[1], cells.shape[1]):
            raise ValueError(
                f"The mesh has {points.shape[1]} nodes and {cells.shape[1]} elements, but the unknown has shape "
                f"{tuple(like.shape)}. Its last axis must count one or the other."
            )
        edges = (points[:, cells[1:]] - points[:, cells[:1]]).transpose(2, 0, 1)
        volumes = abs(np.linalg.det(edges)) / math.factorial(dimension)
        inverse = np.linalg.inv(edges)
        # The gradient of each corner's hat function, by element, corner and direction.
        slopes = np.concatenate([-inverse.sum(1, keepdims=True), inverse], 1)
        build = _on_nodes if count == points.shape[1] else _on_elements
        self._components, gradient, measures, masses = build(mesh, slopes, volumes)
        self.extent, self.spacing = float(np.ptp(points, axis=1).max()), float(masses.mean() ** (1 / dimension))
        # In units of a mean entry's share of the volume, as on a grid.
        self._masses = masses / masses.mean()
        self._stiffness = gradient.T @ sp.diags(measures / masses.mean()) @ gradient
        self._differences = sp.csr_array(sp.diags(measures / masses.mean() * self.spacing) @ gradient)
        sizes = abs(self._differences)
        self.bound = float((sizes.T @ (sizes @ np.ones(count))).max())

    def differences(self, x: Tensor) -> Tensor:
        return _apply(self._differences.dot, x).unflatten(-1, (self._components, -1)).movedim(-2, 0)

    def transposed(self, vectors: Tensor) -> Tensor:
        return _apply(self._differences.T.dot, vectors.movedim(0, -2).flatten(-2))

    def smoother(self, length: float, power: int) -> Map:
        factor = splu(sp.csc_matrix(sp.diags(self._masses) + length**2 * self._stiffness))

        def smooth(columns: np.ndarray) -> np.ndarray:
            for _ in range(power - 1):
                columns = self._masses[:, None] * factor.solve(columns)
            return factor.solve(columns)

        return lambda x: _apply(smooth, x)

    def roughener(self, length: float, power: int) -> Map:
        matrix = sp.diags(self._masses) + length**2 * self._stiffness

        def roughen(columns: np.ndarray) -> np.ndarray:
            for _ in range(power - 1):
                columns = matrix @ columns / self._masses[:, None]
            return matrix @ columns

        return lambda x: _apply(roughen, x)

    def root(self, length: float) -> Map:
        smooth = self.smoother(length, 1)
        return lambda x: smooth(x * torch.from_numpy(np.sqrt(self._masses)).to(x))


def _on_nodes(mesh: Any, slopes: np.ndarray, volumes: np.ndarray) -> tuple[int, Any, np.ndarray, np.ndarray]:
    """The gradient's components; its matrix; the volume that each row stands for; and each entry's volume."""
    elements, corners, dimension = slopes.shape
    rows = np.arange(dimension) * elements + np.arange(elements)[:, None, None]
    rows, columns = np.broadcast_arrays(rows, mesh.t.T[:, :, None])
    gradient = sp.coo_array((slopes.ravel(), (rows.ravel(), columns.ravel())), (dimension * elements, mesh.p.shape[1]))
    masses = np.bincount(mesh.t.ravel(), np.tile(volumes / corners, corners), mesh.p.shape[1])
    if not masses.all():
        raise ValueError("The mesh has nodes that belong to no element. Use mesh.remove_unused_nodes().")
    return dimension, gradient.tocsr(), np.tile(volumes, dimension), masses


def _on_elements(mesh: Any, slopes: np.ndarray, volumes: np.ndarray) -> tuple[int, Any, np.ndarray, np.ndarray]:
    is_inner = mesh.f2t[1] >= 0
    (first, second), centres = mesh.f2t[:, is_inner], mesh.p[:, mesh.t].mean(1)
    distances = np.linalg.norm(centres[:, first] - centres[:, second], axis=0)
    corners = mesh.p[:, mesh.facets[:, is_inner]]
    sides = (corners[:, 1:] - corners[:, :1]).transpose(2, 1, 0)
    areas = np.sqrt(np.linalg.det(sides @ sides.transpose(0, 2, 1))) / math.factorial(len(mesh.p) - 1)
    entries = (
        np.concatenate([1 / distances, -1 / distances]),
        (np.tile(np.arange(len(first)), 2), np.append(first, second)),
    )
    return 1, sp.csr_array(entries, (len(first), len(volumes))), areas * distances, volumes


def _apply(function: Callable[[np.ndarray], np.ndarray], x: Tensor) -> Tensor:
    """A real linear `function` on columns, along the last axis of `x`."""
    if x.is_complex():
        return torch.complex(_apply(function, x.real), _apply(function, x.imag))
    image = function(x.detach().reshape(-1, x.shape[-1]).cpu().double().numpy().T)
    return torch.from_numpy(image.T).reshape(*x.shape[:-1], -1).to(x)
