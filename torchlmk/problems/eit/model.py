"""The complete electrode model."""

import numpy as np
import scipy.sparse as sp
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchlmk.errors import DomainError
from torchlmk.fem import SymmetricMatrix, stiffness_matrix
from torchlmk.problems.eit.tank import Tank


def _contact_matrix(tank: Tank, electrode: int) -> sp.coo_array:
    """The matrix of ∫ (u − U)(v − V) over one electrode, whose potential U follows the nodes among the unknowns."""
    edges = tank.electrodes[electrode]
    lengths = np.linalg.norm(tank.mesh.p[:, edges[0]] - tank.mesh.p[:, edges[1]], axis=0)
    num_nodes = tank.mesh.p.shape[1]
    unknowns = np.vstack([edges, np.full(lengths.size, num_nodes + electrode)])
    local = np.array([[2, 1, -3], [1, 2, -3], [-3, -3, 6]]) / 6
    rows, columns = np.repeat(unknowns, 3, axis=0), np.tile(unknowns, (3, 1))
    size = num_nodes + tank.num_electrodes
    return sp.coo_array((np.outer(local, lengths).ravel(), (rows.ravel(), columns.ravel())), shape=(size, size))


class ElectrodeModel:
    """Electrode potentials by the complete electrode model, on linear triangles.

    In the tank ∇·(σ∇u) = 0. On electrode l, u + z_l σ ∂u/∂n = U_l and ∫ σ ∂u/∂n = I_l; no current crosses the rest
    of the wall. The model is 2-D: σ is the conductivity times the height of the water, and z is the contact impedance
    divided by that height.

    Args:
        tank: The mesh and its electrodes.
    """

    def __init__(self, tank: Tank) -> None:
        self.tank = tank
        contacts = SymmetricMatrix.from_matrices([_contact_matrix(tank, index) for index in range(tank.num_electrodes)])
        terms = [stiffness_matrix(tank.mesh, "elements"), contacts]
        self._matrix = SymmetricMatrix.sum(terms).with_fixed([contacts.size - 1])

    def __call__(self, conductivity: Tensor, contact_impedance: Tensor | float, currents: ArrayLike) -> Tensor:
        """The potentials U, of shape (patterns, electrodes), each row with mean 0. Differentiable to any order.

        `U @ measurement_patterns` gives the measured voltages. Calls with equal σ and z share one factorization.

        Args:
            conductivity: σ > 0: one value, one for each triangle, or one for each node.
            contact_impedance: z > 0: one value, or one for each electrode.
            currents: Shape (electrodes, patterns). The mean of a column, which has nowhere to flow, is ignored.
        """
        coefficients = self._coefficients(conductivity, contact_impedance)
        potentials = self._matrix.solve(coefficients, self._loads(currents, coefficients))[-self.tank.num_electrodes :]
        return (potentials - potentials.mean(dim=0)).T

    def transfer(
        self, conductivity: Tensor, contact_impedance: Tensor | float, driven: Tensor, sensed: Tensor
    ) -> Tensor:
        """`self(σ, z, driven) @ sensed`, with a first derivative in σ and z that needs no solve, and no second one.

        By reciprocity the derivative is −Xᵀ dK Y, where X and Y are the fields of `driven` and `sensed` as currents.
        That is the faster route when an optimizer takes many Jacobian products at one point.
        """
        coefficients = self._coefficients(conductivity, contact_impedance)
        count = self.tank.num_electrodes
        fields = self._matrix.solve(coefficients.detach(), self._loads(np.eye(count), coefficients))
        left, right = fields @ driven.to(fields), fields @ sensed.to(fields)
        change = self._matrix.multiply(coefficients.detach() - coefficients, left)
        return left[-count:].T @ (sensed - sensed.mean(dim=0)).to(fields) + change.T @ right

    def _coefficients(self, conductivity: Tensor, contact_impedance: Tensor | float) -> Tensor:
        mesh, count = self.tank.mesh, self.tank.num_electrodes
        if not isinstance(conductivity, Tensor):
            conductivity = torch.tensor(np.array(conductivity, dtype=np.float64))
        if conductivity.shape not in ((), mesh.t.shape[1:], mesh.p.shape[1:]):
            raise ValueError(
                f"conductivity must have 1 value, {mesh.t.shape[1]} (triangles) or {mesh.p.shape[1]} (nodes), "
                f"got shape {tuple(conductivity.shape)}"
            )
        contact = torch.as_tensor(contact_impedance, dtype=conductivity.dtype, device=conductivity.device)
        if contact.shape not in ((), (count,)):
            raise ValueError(f"contact_impedance must have 1 value or {count}, got shape {tuple(contact.shape)}")
        for name, values in (("conductivity", conductivity), ("contact_impedance", contact)):
            if not (values > 0).all():
                raise DomainError(f"{name} must be positive, got {values.min().item()}; solve for its logarithm")
        if conductivity.shape not in ((), mesh.t.shape[1:]):
            conductivity = conductivity[torch.as_tensor(mesh.t, device=conductivity.device).long()].mean(dim=0)
        return torch.cat([conductivity.expand(mesh.t.shape[1]), (1 / contact).expand(count)])

    def _loads(self, currents: ArrayLike, like: Tensor) -> Tensor:
        columns = (currents if isinstance(currents, Tensor) else torch.tensor(np.array(currents))).to(like)
        if columns.ndim != 2 or len(columns) != self.tank.num_electrodes:
            raise ValueError(
                f"currents must have shape ({self.tank.num_electrodes}, patterns), got {tuple(columns.shape)}"
            )
        return torch.cat([like.new_zeros(self.tank.mesh.p.shape[1], columns.shape[1]), columns - columns.mean(dim=0)])
