"""The semiconductor device."""

import functools
import math
import numbers
from collections.abc import Sequence
from typing import Literal

import numpy as np
import torch
from skfem import MeshTri
from torch import Tensor

from torchlmk.fem import lumped_mass, stiffness_matrix
from torchlmk.problems.doping.boundary import Boundary, Voltage
from torchlmk.problems.doping.carriers import Carriers, check_nodal, check_positive
from torchlmk.problems.doping.current import Current
from torchlmk.problems.doping.equilibrium import Equilibrium
from torchlmk.problems.doping.snapshot import Snapshots

Measurement = Literal["current", "density"]


def unit_square(resolution: int) -> MeshTri:
    """The unit square in 2·resolution² triangles, with diagonals from upper left to lower right."""
    if not (isinstance(resolution, numbers.Integral) and resolution >= 2):
        raise ValueError(f"resolution must be a whole number of at least 2, got {resolution!r}")
    ticks, side = np.linspace(0, 1, resolution + 1), resolution + 1
    points = np.stack([np.repeat(ticks, side), np.tile(ticks, side)])
    corner = np.arange(side**2).reshape(side, side)[:-1, :-1].ravel()
    return MeshTri(
        points, np.hstack([corner + np.array([[0], [1], [side]]), corner + np.array([[1], [side], [side + 1]])])
    )


class Device:
    """A bipolar device close to equilibrium. Voltages are applied on Γ0 (y = 0), and currents read on Γ1 (y = 1).

    Args:
        resolution: The unit square is cut into 2·resolution² linear triangles.
        mu_n: The mobility of electrons.
        mu_p: The mobility of holes.
        contacts: How many contacts to space evenly from one end of Γ0 to the other, each in turn at voltage 1. Or
            the voltage profiles themselves, as functions U(x, y) of NumPy arrays.
        half_width: Half the width of the evenly spaced contacts; by default half their distance.
        debye_length: λ, which relates γ to the doping profile. The currents do not depend on it.
        mesh: A scikit-fem triangle mesh in place of the unit square. Γ0 and Γ1 are its boundaries named "bottom" and
            "top", or else its lowest and highest edges.

    Attributes:
        mesh: The scikit-fem mesh.
        points: The nodes, at which γ is sampled; shape (n, 2).
        weights: Their weights in the L² inner product, for `metric=`; shape (n,).
        voltages: Each contact's voltage at the nodes, which is 0 away from Γ0; shape (contacts, n).
        sensor_points: The nodes of Γ1; shape (m, 2).
        sensor_weights: Their weights in the inner product of L²(Γ1); shape (m,).
    """

    def __init__(
        self,
        resolution: int = 32,
        mu_n: float = 1.0,
        mu_p: float = 0.3,
        *,
        contacts: int | Sequence[Voltage] = 9,
        half_width: float | None = None,
        debye_length: float = 0.1,
        mesh: MeshTri | None = None,
    ) -> None:
        for name, value in dict(mu_n=mu_n, mu_p=mu_p, half_width=half_width, debye_length=debye_length).items():
            if not (
                0 < value < math.inf if isinstance(value, numbers.Real) else name == "half_width" and value is None
            ):
                raise ValueError(f"{name} must be a positive number, got {value!r}")
        self.mesh: MeshTri = unit_square(resolution) if mesh is None else mesh
        self.weights: Tensor = torch.from_numpy(lumped_mass(self.mesh))
        self.points: Tensor = torch.from_numpy(self.mesh.p.T.copy())
        if not self.weights.all():
            raise ValueError("the mesh has nodes that belong to no triangle; use mesh.remove_unused_nodes()")
        driven, measured = Boundary(self.mesh, "bottom"), Boundary(self.mesh, "top")
        if np.intersect1d(driven.nodes, measured.nodes).size:
            raise ValueError("the boundaries 'bottom' and 'top' touch; leave an insulating edge between them")
        on_boundary = driven.voltages(contacts, half_width)
        self.voltages: Tensor = self.weights.new_zeros(len(on_boundary), len(self.points))
        self.voltages[:, driven.nodes] = torch.from_numpy(on_boundary)
        self.sensor_points: Tensor = self.points[measured.nodes]
        self.sensor_weights: Tensor = torch.from_numpy(measured.weights)
        self._contact_nodes = np.concatenate([driven.nodes, measured.nodes])
        self._stiffness = stiffness_matrix(self.mesh, "elements").with_fixed(self._contact_nodes)
        self._debye_length = debye_length
        self._carriers = Carriers(self._stiffness, self.mesh.t, float(mu_n), float(mu_p))
        self._snapshots = Snapshots(self._carriers, measured.nodes)

    def models(self, measurement: Measurement = "current") -> list[torch.nn.Module]:
        """The F_i: one twice differentiable module for each contact. They share a factorization while γ is unchanged.

        Args:
            measurement: "current" is the total current through Γ1, a scalar. "density" is the current density at
                `sensor_points` times `sensor_weights.sqrt()`, so that its Euclidean norm is that of L²(Γ1).
        """
        if measurement not in ("current", "density"):
            raise ValueError(f"measurement must be 'current' or 'density', got {measurement!r}")
        scale = self.sensor_weights.rsqrt().numpy() if measurement == "density" else None
        return [Current(self._snapshots, voltage, scale) for voltage in self.voltages.numpy()]

    def concentrations(self, gamma: Tensor) -> tuple[Tensor, Tensor]:
        """The paper's û (electrons) and v̂ (holes) for every contact, each of shape (contacts, n)."""
        conductivities = self._carriers.conductivities(gamma)
        prescribed = torch.cat([-self.voltages, self.voltages], dim=1).to(gamma)
        electrons, holes = self._carriers.extend(conductivities, prescribed.T).T.chunk(2, dim=1)
        return electrons, holes

    def equilibrium(self, doping: Tensor) -> Tensor:
        """γ = exp(V⁰) for the doping profile C, where λ² ΔV⁰ = γ − 1/γ − C. Twice differentiable.

        Γ0 and Γ1 are charge-neutral: there V⁰ is the built-in potential, asinh(C/2).
        """
        check_nodal("doping", doping, len(self.points))
        if not doping.isfinite().all():
            raise ValueError(f"doping must be finite, got {doping[~doping.isfinite()][0].item()}")
        return self._equilibrium.potential(doping.double()).exp().to(doping.dtype)

    def doping(self, gamma: Tensor) -> Tensor:
        """The doping profile C = γ − 1/γ − λ² Δ ln γ: the inverse of `equilibrium`. It is 0 on the pn-junction."""
        check_nodal("γ", gamma, len(self.points))
        check_positive(float(gamma.detach().min()))
        return self._equilibrium.doping(gamma.double().log()).to(gamma.dtype)

    @functools.cached_property
    def _equilibrium(self) -> Equilibrium:
        return Equilibrium(self._stiffness, self.weights, self._contact_nodes, self._debye_length)
