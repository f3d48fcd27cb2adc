"""The equations of electrons and holes, as one block-diagonal system."""

import numpy as np
import torch
from torch import Tensor

from torchlmk.errors import DomainError
from torchlmk.fem import SymmetricMatrix


def check_nodal(name: str, values: Tensor, size: int) -> None:
    """Refuse anything but a floating-point tensor with one entry for each node."""
    if not (isinstance(values, Tensor) and values.is_floating_point()):
        found = values.dtype if isinstance(values, Tensor) else type(values).__name__
        raise TypeError(f"{name} must be a floating-point tensor, got {found}")
    if values.shape != (size,):
        raise ValueError(f"{name} must have shape ({size},), one value for each point, got {tuple(values.shape)}")


def check_positive(lowest: float) -> None:
    """Refuse a γ with this least value, unless it is positive."""
    if not lowest > 0:
        raise DomainError(f"γ must be positive, got {lowest:g}; keep it so with bounds=(0.1, 10), for example")


class Carriers:
    """div(μn γ ∇u) = 0 above div(μp γ⁻¹ ∇v) = 0, with u and v prescribed on the fixed nodes of `stiffness`.

    The potential ln γ is piecewise linear, so a triangle gets the geometric mean of γ. That treats both carriers
    alike; the arithmetic mean would overrate the conductivity of each, and double the error of the currents.
    """

    def __init__(self, stiffness: SymmetricMatrix, triangles: np.ndarray, mu_n: float, mu_p: float) -> None:
        self.num_nodes, self.mu_n, self.mu_p = stiffness.size, mu_n, mu_p
        self.matrix = SymmetricMatrix.sum([stiffness] * 2, offsets=[0, self.num_nodes])
        self.triangles = triangles.astype(np.int64)

    def conductivities(self, gamma: Tensor) -> Tensor:
        """The coefficients of both equations, on the triangles."""
        check_nodal("γ", gamma, self.num_nodes)
        check_positive(float(gamma.detach().min()))
        mean = gamma.log()[torch.from_numpy(self.triangles)].mean(0).exp()
        return torch.cat([self.mu_n * mean, self.mu_p / mean])

    def extend(self, conductivities: Tensor, prescribed: Tensor) -> Tensor:
        """The solution that equals `prescribed` on the contacts."""
        return prescribed - self.matrix.solve(conductivities, self.matrix.multiply(conductivities, prescribed))
