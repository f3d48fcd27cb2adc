"""Differentiable sparse solves, and linear finite elements on scikit-fem's triangle meshes."""

from torchlmk.fem.assembly import lumped_mass, mass_matrix, stiffness_matrix
from torchlmk.fem.matrix import SymmetricMatrix
from torchlmk.fem.metric import H1Metric

__all__ = ["H1Metric", "SymmetricMatrix", "lumped_mass", "mass_matrix", "stiffness_matrix"]
