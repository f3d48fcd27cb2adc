"""Adaptive refinement, for data that do not come from the mesh of the inversion."""

from collections.abc import Callable

import numpy as np
import torch
from skfem import Basis, ElementTriP1, MeshTri
from torch import Tensor

from torchlmk.problems.doping.device import Device, unit_square


def _flux_jumps(mesh: MeshTri, fields: np.ndarray) -> np.ndarray:
    """For each triangle, the norm of edge length × jump of the gradient, over its edges and all nodal `fields`."""
    hats = np.stack([function[0].grad[..., 0] for function in Basis(mesh, ElementTriP1()).basis])
    gradients = np.einsum("fke,kde->fde", fields[:, mesh.t], hats)
    one_side, other_side = mesh.f2t
    jumps = np.square(gradients[..., one_side] - gradients[..., other_side]).sum(axis=(0, 1))
    lengths = np.square(mesh.p[:, mesh.facets[0]] - mesh.p[:, mesh.facets[1]]).sum(axis=0)
    return np.sqrt(np.where(other_side >= 0, lengths * jumps, 0)[mesh.t2f].sum(axis=0))


def refined_device(gamma: Callable[[Tensor], Tensor], elements: int) -> Device:
    """The default device on a mesh of about `elements` triangles, refined where that improves the currents for γ.

    The error of a current is the product of those of û and of the adjoint solution, and so is the indicator. The error
    of û alone would spend every triangle on the jumps of the voltage.
    """
    device = Device(mesh=unit_square(32))
    while (missing := elements - device.mesh.t.shape[1]) > 0.02 * elements:
        fields = torch.stack(device.concentrations(gamma(device.points))).numpy()
        # The contacts cover Γ0, so up to a constant their solutions add up to the adjoint one.
        indicator = _flux_jumps(device.mesh, np.concatenate(fields)) * _flux_jumps(device.mesh, fields.sum(axis=1))
        # A marked triangle adds about five, with the neighbours that keep the mesh conforming.
        marked = np.argsort(-indicator, kind="stable")[: min(indicator.size // 8, missing // 5 + 1)]
        device = Device(mesh=device.mesh.refined(marked))
    return device
