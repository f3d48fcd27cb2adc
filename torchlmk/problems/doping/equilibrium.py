"""Thermal equilibrium, λ² ΔV = exp(V) − exp(−V) − C, with charge-neutral contacts and a lumped mass matrix."""

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchlmk.errors import DomainError
from torchlmk.fem import SymmetricMatrix

MAX_NEWTON_STEPS = 100


class Equilibrium:
    """The maps between the doping profile C and the potential V, on float64 tensors."""

    def __init__(self, stiffness: SymmetricMatrix, mass: Tensor, contact_nodes: np.ndarray, debye_length: float):
        nodes = np.arange(stiffness.size)
        self.laplacian = stiffness.with_coefficients(
            sp.csr_array(np.full((stiffness.num_coefficients, 1), debye_length**2))
        )
        self.jacobian = SymmetricMatrix.sum(
            [self.laplacian, SymmetricMatrix(nodes, nodes, nodes.size, fixed=contact_nodes)]
        )
        self.mass, self.on_contact = mass, torch.from_numpy(np.isin(nodes, contact_nodes))

    def doping(self, potential: Tensor) -> Tensor:
        """C from V."""
        curvature = self.laplacian.multiply(potential.new_ones(1), potential) / self.mass.to(potential.device)
        return 2 * potential.sinh() + curvature.masked_fill(self.on_contact.to(potential.device), 0)

    def potential(self, doping: Tensor) -> Tensor:
        """V from C, by Newton's method, with implicit first and second derivatives."""
        neutral = torch.asinh(doping / 2)
        potential = neutral.detach()
        for _ in range(MAX_NEWTON_STEPS):
            step = self._newton_step(potential, doping.detach(), potential)
            if step.abs().max() <= 1e-11:
                break
            # The exponentials make long steps overshoot; short ones are left as they are.
            potential = potential + step.sign() * step.abs().log1p()
        else:
            raise DomainError(f"no thermal equilibrium was found in {MAX_NEWTON_STEPS} Newton steps; scale C down")
        # From the solution, each step with its factorization makes one more derivative exact.
        solution = potential
        potential = torch.where(self.on_contact.to(doping.device), neutral, solution)
        for _ in range(2):
            potential = potential + self._newton_step(potential, doping, solution)
        return potential

    def _newton_step(self, potential: Tensor, doping: Tensor, linearized_at: Tensor) -> Tensor:
        mass = self.mass.to(doping.device)
        coefficients = torch.cat([mass.new_ones(1), 2 * mass * linearized_at.cosh()])
        return self.jacobian.solve(coefficients, mass * (doping - self.doping(potential)))
