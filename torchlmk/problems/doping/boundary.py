"""The two electrical boundaries of a device, and the voltages applied to one of them."""

import numbers
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from skfem import MeshTri

Voltage = Callable[[np.ndarray, np.ndarray], ArrayLike]

# Voltages jump inside edges, where a Gauss rule is no better than midpoints.
_MIDPOINTS = (np.arange(1024) + 0.5) / 1024


class Boundary:
    """The edges that the mesh names `name`, or else its lowest ("bottom") or highest ("top") edges.

    Attributes:
        nodes: The nodes on it, in the order of the coordinate `axis`, along which it extends most.
        weights: The integral over it of each of their hat functions.
    """

    def __init__(self, mesh: MeshTri, name: str) -> None:
        self.edges = _edges(mesh, name)
        self.ends = mesh.p[:, self.edges]
        self.lengths = np.linalg.norm(self.ends[:, 1] - self.ends[:, 0], axis=0)
        self.axis = int(np.ptp(self.ends, axis=(1, 2)).argmax())
        nodes = np.unique(self.edges)
        self.nodes = nodes[np.argsort(mesh.p[self.axis, nodes], kind="stable")]
        self.weights = np.bincount(self.edges.ravel(), np.tile(self.lengths / 2, 2))[self.nodes]

    def nodal_values(self, voltage: Voltage) -> np.ndarray:
        """The mean of U(x, y) around each node. It keeps ∫U wherever U jumps, which point values would not."""
        hats = np.stack([1 - _MIDPOINTS, _MIDPOINTS])
        x, y = np.einsum("dke,kq->deq", self.ends, hats)
        samples = np.broadcast_to(np.asarray(voltage(x, y), dtype=np.float64), x.shape)
        if not np.isfinite(samples).all():
            raise ValueError(f"voltages must be finite, got {samples[~np.isfinite(samples)][0]}")
        integrals = hats @ samples.T * self.lengths / _MIDPOINTS.size
        return np.bincount(self.edges.ravel(), integrals.ravel())[self.nodes] / self.weights

    def voltages(self, contacts: int | Sequence[Voltage], half_width: float | None) -> np.ndarray:
        """One row of nodal values for each contact."""
        if isinstance(contacts, numbers.Integral) and int(contacts) >= 1:
            contacts = self._evenly_spaced(int(contacts), half_width)
        if not (isinstance(contacts, Sequence) and contacts and all(map(callable, contacts))):
            raise ValueError(f"contacts must be a positive count or a list of functions U(x, y), got {contacts!r}")
        return np.stack([self.nodal_values(voltage) for voltage in contacts])

    def _evenly_spaced(self, count: int, half_width: float | None) -> list[Voltage]:
        low, high = self.ends[self.axis].min(), self.ends[self.axis].max()
        reach = (high - low) / (2 * max(count - 1, 1)) if half_width is None else half_width

        def contact(centre: float) -> Voltage:
            return lambda *point: np.abs(point[self.axis] - centre) <= reach

        return [contact(centre) for centre in (np.linspace(low, high, count) if count > 1 else [(low + high) / 2])]


def _edges(mesh: MeshTri, name: str) -> np.ndarray:
    if name in (mesh.boundaries or {}):
        edges = mesh.facets[:, np.asarray(mesh.boundaries[name])]
    else:
        height = mesh.p[1]
        on_line = np.abs(height - (height.min() if name == "bottom" else height.max())) <= 1e-9 * np.ptp(height)
        sides = mesh.t[[[0, 1, 2], [1, 2, 0]]].reshape(2, -1)
        edges = sides[:, on_line[sides].all(axis=0)]
    if not edges.size:
        raise ValueError(f"the mesh has no {name!r} edges; name them with mesh.with_boundaries({{{name!r}: ...}})")
    return edges
