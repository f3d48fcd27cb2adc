"""The geometry of a tank: a triangle mesh, and the boundary edges that each electrode covers."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from matplotlib.tri import Triangulation
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components
from skfem import MeshTri

from torchlmk.problems.eit.disc import disc_mesh

PIXELS = 256


def pixel_centres() -> tuple[np.ndarray, np.ndarray]:
    """x and y of each pixel of an image of [−1, 1]², with row 0 at the top and column 0 at the left."""
    steps = (2 * np.arange(PIXELS) + 1) / PIXELS - 1
    x, y = np.meshgrid(steps, -steps)
    return x, y


class Tank:
    """A 2-D body with electrodes on its boundary.

    Args:
        mesh: A connected scikit-fem triangle mesh, in any unit of length.
        electrodes: For each electrode, the indices of its nodes. It covers the boundary edges between them.

    Attributes:
        mesh: The mesh.
        electrodes: For each electrode, its edges as node indices of shape (2, edges).
        centre: The middle of the smallest square around the mesh, which is what images show.
        radius: Half the side of that square.
    """

    def __init__(self, mesh: MeshTri, electrodes: Sequence[ArrayLike]) -> None:
        if not isinstance(mesh, MeshTri):
            raise TypeError(f"mesh must be a skfem.MeshTri, got {type(mesh).__name__}")
        if len(electrodes) < 2:
            raise ValueError(f"a tank needs at least 2 electrodes, got {len(electrodes)}")
        links = sp.coo_array((np.ones(mesh.facets.shape[1]), tuple(mesh.facets)), shape=(mesh.p.shape[1],) * 2)
        if (pieces := connected_components(links, directed=False)[0]) > 1:
            raise ValueError(f"the mesh has {pieces} separate pieces; remove unused nodes and merge repeated ones")
        boundary = mesh.facets[:, mesh.boundary_facets()]
        covered = np.array([np.isin(boundary, np.asarray(nodes)).all(axis=0) for nodes in electrodes])
        if not covered.any(axis=1).all():
            bare = covered.any(axis=1).argmin() + 1
            raise ValueError(f"electrode {bare} covers no edge; give it two or more neighbouring boundary nodes")
        if covered.sum(axis=0).max() > 1:
            first, second = np.flatnonzero(covered[:, covered.sum(axis=0).argmax()])[:2] + 1
            raise ValueError(f"electrodes {first} and {second} cover the same edge; give each its own nodes")
        low, high = mesh.p.min(axis=1), mesh.p.max(axis=1)
        self.mesh: MeshTri = mesh
        self.electrodes: list[np.ndarray] = [boundary[:, edges] for edges in covered]
        self.centre: np.ndarray = (low + high) / 2
        self.radius: float = float((high - low).max() / 2)

    @classmethod
    def disc(
        cls,
        num_electrodes: int = 32,
        *,
        radius: float = 1.0,
        width: ArrayLike | None = None,
        first_angle: float = 90.0,
        clockwise: bool = False,
        spacing: float = 0.05,
    ) -> "Tank":
        """A round tank with evenly spaced electrodes.

        Args:
            num_electrodes: How many electrodes.
            radius: The radius, in any unit of length.
            width: The length of an electrode along the wall, or one for each. By default they cover half of the wall.
            first_angle: Where the middle of electrode 1 is, in degrees counter-clockwise from the right.
            clockwise: Whether the numbering runs clockwise.
            spacing: The size of the inner triangles, in radii. Those at the wall are smaller.
        """
        if num_electrodes < 2:
            raise ValueError(f"a tank needs at least 2 electrodes, got {num_electrodes}")
        if not (0 < radius < math.inf and 0 < spacing <= 0.5 and math.isfinite(first_angle)):
            raise ValueError(
                "expected a positive radius, a spacing above 0 and up to 0.5, and a finite first_angle, "
                f"got {radius!r}, {spacing!r} and {first_angle!r}"
            )
        widths = np.asarray(math.pi * radius / num_electrodes if width is None else width, dtype=float)
        if widths.shape not in ((), (num_electrodes,)) or not (widths > 0).all():
            raise ValueError(f"width must be a positive number, or {num_electrodes} of them, got {width!r}")
        turns = np.arange(num_electrodes) / num_electrodes * (-1 if clockwise else 1)
        centres = math.radians(first_angle) + 2 * math.pi * turns
        mesh, electrodes = disc_mesh(centres, np.broadcast_to(widths / radius, centres.shape), spacing)
        tank = cls(mesh.scaled(float(radius)), electrodes)
        tank.centre, tank.radius = np.zeros(2), float(radius)
        return tank

    @property
    def num_electrodes(self) -> int:
        """How many electrodes the tank has."""
        return len(self.electrodes)

    @property
    def points(self) -> np.ndarray:
        """The nodes, of shape (2, nodes), in the coordinates of images: shifted and scaled into [−1, 1]²."""
        return (self.mesh.p - self.centre[:, None]) / self.radius

    @property
    def inside(self) -> np.ndarray:
        """Which of the 256×256 pixels lie in the tank."""
        return self._pixels[0].copy()

    def image(self, values: ArrayLike) -> np.ndarray:
        """Interpolate nodal values to 256×256 pixels, row 0 at the top. Pixels outside the tank are NaN."""
        inside, corners, weights = self._pixels
        image = np.full((PIXELS, PIXELS), np.nan)
        image[inside] = (np.asarray(values)[corners] * weights).sum(axis=0)
        return image

    @functools.cached_property
    def _pixels(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which pixels lie in the tank, the corners of their triangles, and their barycentric weights."""
        x, y = pixel_centres()
        found = np.asarray(Triangulation(self.points[0], self.points[1], self.mesh.t.T).get_trifinder()(x, y))
        inside = found >= 0
        corners = self.mesh.t[:, found[inside]]
        dx, dy = self.points[0][corners] - x[inside], self.points[1][corners] - y[inside]
        areas = dx[[1, 2, 0]] * dy[[2, 0, 1]] - dx[[2, 0, 1]] * dy[[1, 2, 0]]
        return inside, corners, areas / areas.sum(axis=0)
