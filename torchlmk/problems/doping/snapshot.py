"""The carriers' system at one γ, in NumPy: what all contacts and all Jacobian products share."""

import functools
from typing import Any

import numpy as np
import scipy.sparse as sp

from torchlmk.problems.doping.carriers import Carriers, check_positive


class Snapshots:
    """Makes the `Snapshot` for a γ, and keeps the latest while γ has the same values.

    A stiffness matrix is a network of conductances, uᵀKv = Σ_edges conductance·Δu·Δv. Its derivatives are cheapest in
    that form, with a third of the terms.
    """

    def __init__(self, carriers: Carriers, sensors: np.ndarray) -> None:
        self.carriers, kernels = carriers, carriers.matrix.kernels
        self.sensors = np.stack([sensors, sensors + carriers.num_nodes])
        self.on_sensors = np.bincount(self.sensors.ravel(), minlength=carriers.matrix.size).astype(np.float64)
        edges = np.flatnonzero(kernels.rows < kernels.columns)
        identity = sp.csr_array(sp.identity(carriers.matrix.size))
        self.difference = identity[kernels.rows[edges]] - identity[kernels.columns[edges]]
        self.conductance = -kernels.weights[edges]
        corners = carriers.triangles
        thirds = (np.full(corners.size, 1 / 3), corners.T.ravel(), np.arange(0, corners.size + 1, 3))
        self.mean = sp.csr_array(thirds, shape=(corners.shape[1], carriers.num_nodes))
        self.difference_t, self.conductance_t, self.mean_t = (
            sp.csr_array(matrix.T) for matrix in (self.difference, self.conductance, self.mean)
        )
        self._latest: Snapshot | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_latest": None}

    def at(self, gamma: np.ndarray) -> "Snapshot":
        snapshot = self._latest
        if snapshot is None or not np.array_equal(snapshot.gamma, gamma):
            snapshot = self._latest = None  # Frees the old factor before the new one is made.
            snapshot = self._latest = Snapshot(self, gamma.copy())
        return snapshot


class Snapshot:
    """K(γ), factorized. Vectors hold the electrons' values above the holes'."""

    def __init__(self, network: Snapshots, gamma: np.ndarray) -> None:
        check_positive(gamma.min())
        self.network, self.gamma, carriers = network, gamma, network.carriers
        mean = np.exp(network.mean @ np.log(gamma))
        self.electrons, self.holes = carriers.mu_n * mean, carriers.mu_p / mean
        self.matrix, self.inverse = carriers.matrix.kernels.factorize(np.concatenate([self.electrons, self.holes]))

    def extend(self, prescribed: np.ndarray) -> np.ndarray:
        """The solution that equals `prescribed` on the contacts."""
        return prescribed - self.inverse(self.matrix @ prescribed)

    @functools.cached_property
    def reciprocal(self) -> tuple[np.ndarray, np.ndarray]:
        """The solution for a voltage of 1 on Γ1, and its flux, which by reciprocity gives every contact's current."""
        solution = self.extend(self.network.on_sensors)
        return solution, self.matrix @ solution

    def flux_change(self, drops: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """How the flux of a solution with these Δu changes when γ moves in `direction`, its contacts held fixed."""
        relative = self.network.mean @ (direction / self.gamma)
        change = self.network.conductance @ np.concatenate([self.electrons * relative, -self.holes * relative])
        source = self.network.difference_t @ (change * drops)
        return source - self.matrix @ self.inverse(source)

    def gradient(self, drops: np.ndarray, other: np.ndarray, rounding: float) -> np.ndarray:
        """The gradient of otherᵀK(γ)u, for a solution u with these Δu."""
        electrons, holes = (self.network.conductance_t @ (self.network.difference @ other * drops)).reshape(2, -1)
        electrons *= self.electrons
        net = electrons - self.holes * holes
        # At γ = sqrt(μp/μn) the carriers cancel. A scale-free step would blow up the rounding errors that remain.
        if np.abs(net).max() <= rounding * np.abs(electrons).max():
            net[:] = 0
        return self.network.mean_t @ net / self.gamma
