"""Matrices of linear triangles, as functions of a coefficient."""

from typing import Literal

import numpy as np
import scipy.sparse as sp
from skfem import Basis, ElementTriP1, MeshTri

from torchlmk.fem.matrix import SymmetricMatrix

Location = Literal["nodes", "elements"]


def _linear_basis(mesh: MeshTri) -> Basis:
    if not isinstance(mesh, MeshTri) or mesh.elem is not ElementTriP1:
        raise TypeError(f"mesh must be a skfem.MeshTri of straight triangles, got {type(mesh).__name__}")
    corners = mesh.p[:, mesh.t]
    first, second = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    flat = np.flatnonzero(~(np.abs(first[0] * second[1] - first[1] * second[0]) > 0))
    if flat.size:
        raise ValueError(f"triangle {flat[0]} of the mesh has no area; remove it or move its corners")
    return Basis(mesh, ElementTriP1(), quadrature=(np.full((2, 1), 1 / 3), np.array([0.5])))


def _assemble(mesh: MeshTri, local: np.ndarray, coefficient: Location) -> SymmetricMatrix:
    """Add up element matrices of shape (3, 3, elements), each times the coefficient on its element."""
    if coefficient not in ("nodes", "elements"):
        raise ValueError(f"coefficient must be 'nodes' or 'elements', got {coefficient!r}")
    num_nodes, num_elements = mesh.p.shape[1], mesh.t.shape[1]
    # A right angle decouples the two other corners. Dropping these zeros narrows the band.
    row, column, element = np.nonzero(np.abs(local) > 1e-14 * np.abs(local).max(axis=(0, 1)))
    weights = sp.csr_array((local[row, column, element], element, np.arange(row.size + 1)), (row.size, num_elements))
    matrix = SymmetricMatrix(mesh.t[row, element], mesh.t[column, element], num_nodes, weights=weights)
    if coefficient == "elements":
        return matrix
    mean = (np.full(mesh.t.size, 1 / 3), mesh.t.T.ravel(), 3 * np.arange(num_elements + 1))
    return matrix.with_coefficients(sp.csr_array(mean, shape=(num_elements, num_nodes)))


def stiffness_matrix(mesh: MeshTri, coefficient: Location = "nodes") -> SymmetricMatrix:
    """The matrix of ∫ c ∇u·∇v.

    Args:
        mesh: A scikit-fem triangle mesh. The unknowns are the values at its nodes, `mesh.p`.
        coefficient: Whether c is given on the "nodes" (piecewise linear) or on the "elements" (piecewise constant).
    """
    basis = _linear_basis(mesh)
    gradients = np.stack([function[0].grad[..., 0] for function in basis.basis])
    return _assemble(mesh, np.einsum("ide,jde,e->ije", gradients, gradients, basis.dx[:, 0]), coefficient)


def mass_matrix(mesh: MeshTri, coefficient: Location = "nodes") -> SymmetricMatrix:
    """The matrix of ∫ c u v, with the arguments of `stiffness_matrix`. A nodal c is averaged over each triangle."""
    return _assemble(mesh, (1 + np.eye(3))[..., None] / 12 * _linear_basis(mesh).dx[:, 0], coefficient)


def lumped_mass(mesh: MeshTri) -> np.ndarray:
    """The integral of each node's hat function: the weights of the L² inner product, for `metric=`."""
    thirds = np.tile(_linear_basis(mesh).dx[:, 0] / 3, 3)
    return np.bincount(mesh.t.ravel(), thirds, minlength=mesh.p.shape[1])
