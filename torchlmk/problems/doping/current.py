"""The map from γ to the current, as a single autograd node.

On a small mesh, a graph of general solves and products costs as much as the factorization. So the value, A* w and A v
are written out here, and only higher derivatives go through the general operations.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlmk.fem.functions import is_wanted, to_array, to_tensor
from torchlmk.problems.doping.carriers import Carriers, check_nodal, check_positive


class Current(torch.nn.Module):
    """γ → the flux of both carriers at the `sensors` (nodes), each times its `scale`; summed if there is no scale."""

    def __init__(self, carriers: Carriers, voltage: np.ndarray, sensors: np.ndarray, scale: np.ndarray | None) -> None:
        super().__init__()
        self.carriers, self.scale = carriers, scale
        # Solving for −û in place of û gives both carriers the same boundary values and the same sign.
        self.prescribed = np.tile(voltage, 2)
        self.sensors = np.stack([sensors, sensors + carriers.num_nodes])

    def forward(self, gamma: Tensor) -> Tensor:
        check_nodal("γ", gamma, self.carriers.num_nodes)
        return _Value.apply(gamma, self)

    def by_general_operations(self, gamma: Tensor) -> Tensor:
        """The same value as `forward`, differentiable to any order."""
        conductivities = self.carriers.conductivities(gamma)
        solution = self.carriers.extend(conductivities, to_tensor(self.prescribed, gamma))
        flux = -self.carriers.matrix.multiply(conductivities, solution)[torch.from_numpy(self.sensors)].sum(0)
        return flux.sum() if self.scale is None else flux * to_tensor(self.scale, gamma)


class _Linearization:
    """A `Current` and its Jacobian at one γ, all from one factorization."""

    def __init__(self, model: Current, point: Tensor) -> None:
        gamma, carriers = to_array(point), model.carriers
        check_positive(gamma.min())
        self.model, self.kernels = model, carriers.matrix.kernels
        self.rounding = 1e-12 + 4 * torch.finfo(point.dtype).eps
        mean = np.exp(carriers.mean @ np.log(gamma))
        self.electrons, self.holes, self.reciprocal = carriers.mu_n * mean, carriers.mu_p / mean, 1 / gamma
        self.matrix, self.inverse = self.kernels.factorize(np.concatenate([self.electrons, self.holes]))
        self.solution = self._extend(model.prescribed)

    def value(self) -> np.ndarray:
        return self._read(self.matrix @ self.solution)

    def tangent(self, direction: np.ndarray) -> np.ndarray:
        relative = self.model.carriers.mean @ (direction * self.reciprocal)
        change = np.concatenate([self.electrons * relative, -self.holes * relative])
        source = self.kernels.assemble(change) @ self.solution
        return self._read(source - self.matrix @ self.inverse(source))

    def adjoint(self, cotangent: np.ndarray) -> np.ndarray:
        probe = np.zeros(self.solution.size)
        probe[self.model.sensors] = -cotangent if self.model.scale is None else -cotangent * self.model.scale
        electrons, holes = self.kernels.contract(self._extend(probe), self.solution).reshape(2, -1)
        electrons *= self.electrons
        gradient = electrons - self.holes * holes
        # At γ = sqrt(μp/μn) the carriers cancel. A scale-free step would blow up the rounding errors that remain.
        if np.abs(gradient).max() <= self.rounding * np.abs(electrons).max():
            gradient[:] = 0
        return self.model.carriers.mean_transposed @ gradient * self.reciprocal

    def _extend(self, prescribed: np.ndarray) -> np.ndarray:
        return prescribed - self.inverse(self.matrix @ prescribed)

    def _read(self, reaction: np.ndarray) -> np.ndarray:
        at_sensors, scale = reaction.take(self.model.sensors), self.model.scale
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
