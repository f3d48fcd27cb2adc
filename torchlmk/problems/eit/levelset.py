"""Inclusions as the places where one smooth function lies below −1 (resistive) or above 1 (conductive)."""

import math

import numpy as np
import torch
from scipy import ndimage
from skfem import MeshTri
from torch import Tensor

from torchlmk.fem import SymmetricMatrix, lumped_mass, stiffness_matrix
from torchlmk.problems.eit.challenge import CONDUCTIVE, RESISTIVE
from torchlmk.problems.eit.tank import Tank

# In radii: the distance over which the function varies, and the strength with which the wall pulls it to 0.
LENGTH = 0.2
WALL = 3.0
# The logit of σ_resistive/σ_water and of σ_water/σ_conductive: its start, and the spread expected of it.
CONTRAST, CONTRAST_SPREAD = -2.0, 2.5
DRIFT_SPREAD = 0.3
# In pixels: a spot below the first area is an artefact, and so is one below the second beside one much larger.
LEAST_AREA, DOUBTFUL_AREA, MUCH_LARGER = 150, 400, 6
# Just past the middle of the edge, which drops the faint bridges between neighbours.
THRESHOLD = 1.02


class LevelSet:
    """Maps unknowns that are each expected to be of size 1 to a conductivity relative to water.

    The unknowns `shape`, one for each node, are white noise whose smoothing is the level-set function, so that their
    Euclidean norm is its H² norm. The three unknowns `materials` are the two contrasts and the drift of the water.
    """

    def __init__(self, tank: Tank) -> None:
        mesh = MeshTri(tank.points, tank.mesh.t)
        mass, wall = lumped_mass(mesh), mesh.facets[:, mesh.boundary_facets()]
        lengths = np.linalg.norm(mesh.p[:, wall[0]] - mesh.p[:, wall[1]], axis=0)
        diagonal = mass + WALL * LENGTH * np.bincount(wall.ravel(), np.tile(lengths / 2, 2), mass.size)
        nodes = np.arange(mass.size)
        self._smoother = SymmetricMatrix.sum(
            [stiffness_matrix(mesh, "elements"), SymmetricMatrix(nodes, nodes, mass.size)]
        )
        self._coefficients = torch.from_numpy(np.r_[np.full(mesh.t.shape[1], LENGTH**2), diagonal])
        # Gives the function a variance of 1 away from the wall.
        self._scale = torch.from_numpy(LENGTH * np.sqrt(4 * math.pi * mass))
        self._corners = torch.from_numpy(mesh.t).long().flatten()
        self._quadrature = torch.eye(3, dtype=torch.float64) / 2 + 1 / 6
        self.num_nodes = mass.size

    def function(self, shape: Tensor) -> Tensor:
        """The level-set function on the nodes."""
        return self._smoother.solve(self._coefficients, self._scale * shape)

    def on_triangles(self, shape: Tensor, materials: Tensor, softness: float) -> Tensor:
        """The conductivity of each triangle, from three points in it, so that edges move smoothly through the mesh."""
        points = self._quadrature @ self.function(shape).index_select(0, self._corners).view(3, -1)
        return mixture(points, materials, softness)


def mixture(points: Tensor, materials: Tensor, softness: float) -> Tensor:
    """The conductivity of cells, from values of the function at points in them (along the first axis).

    Current runs along the edge of an insulator and across that of a conductor. So the first mixes with water in
    parallel and the second in series, and a soft edge acts like a sharp one at its middle.
    """
    resistive, conductive = torch.sigmoid(-CONTRAST - CONTRAST_SPREAD * materials[:2]).unbind()
    steep = points / softness
    below, above = torch.sigmoid(-1 / softness - steep).mean(dim=0), torch.sigmoid(steep - 1 / softness).mean(dim=0)
    return (1 - resistive * below) / (1 - conductive * above)


def resistivity(materials: Tensor) -> Tensor:
    """The factor by which the water's resistivity has drifted since the reference."""
    return torch.exp(DRIFT_SPREAD * materials[2])


def segment(image: np.ndarray) -> np.ndarray:
    """Label an image of the function. Holes are filled: no current reaches them, so the data say nothing of them."""
    labels = np.zeros(image.shape, dtype=np.uint8)
    parts = {RESISTIVE: ndimage.label(image < -THRESHOLD)[0], CONDUCTIVE: ndimage.label(image > THRESHOLD)[0]}
    largest = max(np.bincount(numbers.ravel())[1:].max(initial=0) for numbers in parts.values())
    least = np.clip(largest / MUCH_LARGER, LEAST_AREA, DOUBTFUL_AREA)
    for label, numbers in parts.items():
        large = (numbers > 0) & (np.bincount(numbers.ravel()) >= least)[numbers]
        labels[large | (ndimage.binary_fill_holes(large) & (labels == 0) & np.isfinite(image))] = label
    return labels
