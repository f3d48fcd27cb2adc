"""Domains whose operators are sparse matrices, on the CPU: meshes, and uneven grids."""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import splu
from torch import Tensor

Map = Callable[[Tensor], Tensor]


def forward_differences(steps: np.ndarray) -> Any:
    """A square matrix, whose last row is 0."""
    return sp.diags([np.append(-1 / steps, 0.0), 1 / steps], [0, 1])


class Graph:
    """Entries along the axes in `dims`, which has their sizes. Their `gradient` is a sparse matrix.

    Each of its rows stands for a volume in `measures`, as each entry does in `masses`.
    """

    def __init__(
        self, dims: dict[int, int], sides: np.ndarray, components: int, gradient: Any, measures: Any, masses: np.ndarray
    ) -> None:
        self._dims, self._components = dims, components
        self.extent, self.spacing = float(sides.max()), float(masses.mean() ** (1 / len(sides)))
        # In units of a mean entry's share of the volume, as on a grid.
        self._masses = masses / masses.mean()
        self._stiffness = gradient.T @ sp.diags(measures / masses.mean()) @ gradient
        self._differences = sp.csr_array(sp.diags(measures / masses.mean() * self.spacing) @ gradient)
        sizes = abs(self._differences)
        self.bound = float((sizes.T @ (sizes @ np.ones(len(masses)))).max())

    def differences(self, x: Tensor, former: Tensor | None = None) -> Tensor:
        return _apply(self._differences.dot, self._flat(x)).unflatten(-1, (self._components, -1)).movedim(-2, 0)

    def transposed(self, vectors: Tensor) -> Tensor:
        return self._shaped(_apply(self._differences.T.dot, vectors.movedim(0, -2).flatten(-2)))

    def matrix(self, shape: torch.Size) -> Any:
        columns = self._flat(torch.arange(shape.numel(), device="cpu").view(shape)).reshape(-1, len(self._masses))
        fields = sp.csr_array(sp.kron(sp.identity(len(columns)), self._differences))
        rows = np.arange(fields.shape[0]).reshape(len(columns), self._components, -1).swapaxes(0, 1)
        return fields[rows.ravel()][:, columns.flatten().argsort().numpy()]

    def by_vector(self, values: Tensor) -> Tensor:
        return self._flat(values)

    def smoother(self, length: float, power: int) -> Map:
        factor = splu(sp.csc_matrix(sp.diags(self._masses) + length**2 * self._stiffness))

        def smooth(columns: np.ndarray) -> np.ndarray:
            for _ in range(power - 1):
                columns = self._masses[:, None] * factor.solve(columns)
            return factor.solve(columns)

        return lambda x: self._shaped(_apply(smooth, self._flat(x)))

    def roughener(self, length: float, power: int) -> Map:
        matrix = sp.diags(self._masses) + length**2 * self._stiffness

        def roughen(columns: np.ndarray) -> np.ndarray:
            for _ in range(power - 1):
                columns = matrix @ columns / self._masses[:, None]
            return matrix @ columns

        return lambda x: self._shaped(_apply(roughen, self._flat(x)))

    def root(self, length: float) -> Map:
        smooth, roots = self.smoother(length, 1), torch.from_numpy(np.sqrt(self._masses))
        return lambda x: smooth(self._shaped(self._flat(x) * roots.to(x)))

    def _flat(self, x: Tensor) -> Tensor:
        return x.movedim(tuple(self._dims), tuple(range(-len(self._dims), 0))).flatten(-len(self._dims))

    def _shaped(self, x: Tensor) -> Tensor:
        return x.unflatten(-1, tuple(self._dims.values())).movedim(tuple(range(-len(self._dims), 0)), tuple(self._dims))


class Uneven(Graph):
    """A grid whose neighbours lie at the given distances along some axes."""

    def __init__(self, shape: torch.Size, steps: dict[int, np.ndarray]) -> None:
        # An entry reaches halfway to each neighbour, and as far beyond an end.
        widths = {dim: np.convolve(np.pad(step, 1, "edge"), [0.5, 0.5], "valid") for dim, step in steps.items()}
        slopes, measures = [], []
        for dim, step in steps.items():
            own = forward_differences(step)
            slopes.append(reduce(sp.kron, [own if other == dim else sp.identity(shape[other]) for other in steps]))
            measures.append(reduce(np.kron, (widths | {dim: np.append(step, 0.0)}).values()))
        sides, masses = np.array([width.sum() for width in widths.values()]), reduce(np.kron, widths.values())
        dims = {dim: shape[dim] for dim in steps}
        super().__init__(dims, sides, len(steps), sp.vstack(slopes).tocsr(), np.concatenate(measures), masses)


class Mesh(Graph):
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
        super().__init__({-1: count}, np.ptp(points, axis=1), *build(mesh, slopes, volumes))
        self._entries = torch.from_numpy(cells if build is _on_nodes else mesh.f2t[:, mesh.f2t[1] >= 0]).long()

    def by_vector(self, values: Tensor) -> Tensor:
        """The mean of an element's corners, or of the two elements at a facet."""
        return values[..., self._entries.to(values.device)].mean(-2)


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
