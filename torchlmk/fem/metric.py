"""The H¹ inner product of nodal functions."""

import math

import numpy as np
import scipy.sparse as sp
import torch
from numpy.typing import ArrayLike
from skfem import MeshTri
from torch import Tensor

from torchlmk.fem.assembly import lumped_mass, stiffness_matrix
from torchlmk.fem.matrix import SymmetricMatrix


class H1Metric:
    """The inverse Gram matrix of ⟨u, v⟩ = ∫ u v + length² ∫ w ∇u·∇v, to pass as `metric=`. It smooths every step.

    Args:
        mesh: The scikit-fem triangle mesh on whose nodes the unknown lives.
        length: The distance over which steps are smoothed, in the units of the mesh.
        weights: w ≥ 0 on each triangle; by default 1. Small values let the unknown jump there.
        fixed: Nodes at which the unknown is known, and which no step changes.
    """

    def __init__(
        self, mesh: MeshTri, length: float = 1.0, *, weights: ArrayLike | None = None, fixed: ArrayLike = ()
    ) -> None:
        if not 0 <= length < math.inf:
            raise ValueError(f"length must be a finite number of at least 0, got {length!r}")
        stiffness = stiffness_matrix(mesh, "elements")
        weights = np.ones(stiffness.num_coefficients) if weights is None else np.asarray(weights, dtype=np.float64)
        if not (weights >= 0).all():
            raise ValueError(f"weights must be at least 0, got {weights.min()}")
        gram = sp.diags(lumped_mass(mesh)) + length**2 * stiffness.to_scipy(weights)
        self._gram = SymmetricMatrix.from_matrices([gram]).with_fixed(fixed)

    def __call__(self, gradient: Tensor) -> Tensor:
        """Turn a Euclidean gradient, with one entry or one row for each node, into the H¹ gradient."""
        return self._gram.solve(torch.ones(1, dtype=gradient.dtype), gradient)
