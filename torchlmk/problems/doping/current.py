"""The map from γ to the current, as a single autograd node.

On a small mesh, a graph of general solves and products costs as much as the factorization. So the value, A* w and A v
are written out here, and only higher derivatives go through the general operations.
"""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlmk.fem.functions import is_wanted, to_array, to_tensor
from torchlmk.problems.doping.carriers import check_nodal
from torchlmk.problems.doping.snapshot import Snapshots


class Current(torch.nn.Module):
    """γ → the flux of both carriers at the nodes of Γ1, each times its `scale`; summed if there is no scale."""

    def __init__(self, snapshots: Snapshots, voltage: np.ndarray, scale: np.ndarray | None) -> None:
        super().__init__()
        self.snapshots, self.carriers, self.scale = snapshots, snapshots.carriers, scale
        # Solving for −û in place of û gives both carriers the same boundary values and the same sign.
        self.prescribed = np.tile(voltage, 2)
        self.driven = np.flatnonzero(self.prescribed)

    def forward(self, gamma: Tensor) -> Tensor:
        check_nodal("γ", gamma, self.carriers.num_nodes)
        return _Value.apply(gamma, self)

    def by_general_operations(self, gamma: Tensor) -> Tensor:
        """The same value as `forward`, differentiable to any order."""
        conductivities = self.carriers.conductivities(gamma)
        solution = self.carriers.extend(conductivities, to_tensor(self.prescribed, gamma))
        sensors = torch.from_numpy(self.snapshots.sensors)
        flux = -self.carriers.matrix.multiply(conductivities, solution)[sensors].sum(0)
        return flux.sum() if self.scale is None else flux * to_tensor(self.scale, gamma)


class _Linearization:
    """A `Current` and its Jacobian at one γ. The fluxes K·u point into the device, hence the signs."""

    def __init__(self, model: Current, gamma: Tensor) -> None:
        self.model, self.snapshot = model, model.snapshots.at(to_array(gamma))
        self.rounding = 1e-12 + 4 * torch.finfo(gamma.dtype).eps

    @functools.cached_property
    def solution(self) -> np.ndarray:
        return self.snapshot.extend(self.model.prescribed)

    @functools.cached_property
    def drops(self) -> np.ndarray:
        return self.model.snapshots.difference @ self.solution

    def value(self) -> np.ndarray:
        if self.model.scale is None:
            driven = self.model.driven
            return np.asarray(-self.snapshot.reciprocal[1].take(driven) @ self.model.prescribed.take(driven))
        return self._read(self.snapshot.matrix @ self.solution)

    def tangent(self, direction: np.ndarray) -> np.ndarray:
        return self._read(self.snapshot.flux_change(self.drops, direction))

    def adjoint(self, cotangent: np.ndarray) -> np.ndarray:
        if self.model.scale is None:
            return self.snapshot.gradient(self.drops, self.snapshot.reciprocal[0], self.rounding) * -cotangent
        probe = np.zeros(self.solution.size)
        probe[self.model.snapshots.sensors] = -cotangent * self.model.scale
        return self.snapshot.gradient(self.drops, self.snapshot.extend(probe), self.rounding)

    def _read(self, flux: np.ndarray) -> np.ndarray:
        at_sensors, scale = flux.take(self.model.snapshots.sensors), self.model.scale
        return np.asarray(-at_sensors.sum() if scale is None else -at_sensors.sum(0) * scale)


class _Value(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, gamma: Tensor, model: Current) -> Tensor:
        context.save_for_backward(gamma)
        context.linearization = _Linearization(model, gamma)
        return to_tensor(context.linearization.value(), gamma)

    @staticmethod
    def backward(context: Any, cotangent: Tensor) -> tuple[Tensor, None]:
        if torch.is_grad_enabled():
            return _Adjoint.apply(*context.saved_tensors, cotangent, context.linearization), None
        return to_tensor(context.linearization.adjoint(to_array(cotangent)), cotangent), None


class _Adjoint(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, gamma: Tensor, cotangent: Tensor, linearization: _Linearization) -> Tensor:
        context.save_for_backward(gamma, cotangent)
        context.linearization = linearization
        return to_tensor(linearization.adjoint(to_array(cotangent)), gamma)

    @staticmethod
    def backward(context: Any, direction: Tensor) -> tuple[Tensor | None, ...]:
        higher_order = torch.is_grad_enabled()
        if not (higher_order or is_wanted(context, 0)):
            return None, to_tensor(context.linearization.tangent(to_array(direction)), direction), None
        with torch.enable_grad():
            # Copies make these partial derivatives, even where the cotangent itself depends on γ.
            gamma, cotangent = (tensor.clone().requires_grad_() for tensor in context.saved_tensors)
            value = context.linearization.model.by_general_operations(gamma)
            gradient = torch.autograd.grad(value, gamma, cotangent, create_graph=True)
            return *torch.autograd.grad(gradient, (gamma, cotangent), direction, create_graph=higher_order), None
