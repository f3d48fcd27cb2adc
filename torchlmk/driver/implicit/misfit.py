"""The data's part of the objective, ½‖r/σ‖², with a graph that reaches all that the residuals depend on."""

import math
from typing import Any

import torch
from torch import Tensor

from torchlmk.driver.implicit.rule import NO_SECOND_DERIVATIVES, needing_second_derivatives
from torchlmk.driver.uncertainty.answer import Answer
from torchlmk.errors import DomainError
from torchlmk.objective.noise import Noise
from torchlmk.space.vectors import dot, flatten, random_signs, widest_dtype

#: The backward passes that estimate the lengths of the derivative's columns.
_PROBES = 6
#: The Hessian may miss a difference of gradients by this share, or by what the precision allows.
_MISMATCH = 1e-3


class Misfit:
    """It counts its `passes` through single equations."""

    def __init__(self, answer: Answer, noise: Noise) -> None:
        self._system, self._unknowns, self._scales = answer.system.with_graph(), answer.unknowns, noise.scales
        self._noise, self.space, self.passes = noise, answer.space, 0

    def at(self, point: Tensor) -> "Expansion | None":
        """None where a model fails."""
        leaf = point.detach().requires_grad_()
        argument = self._unknowns.attached(self.space.values(leaf))
        try:
            residuals = [self._residual(index, argument) for index in range(len(self._scales))]
        except (DomainError, FloatingPointError):
            return None
        residual = torch.cat([part.to(leaf) / scale for part, scale in zip(residuals, self._scales, strict=True)])
        self.passes += len(residuals)
        if not residual.isfinite().all():
            return None
        return Expansion(self, leaf, residual, [part.detach().norm().item() for part in residuals])

    def vjp(self, outputs: Tensor, leaf: Tensor, weights: Tensor, **options: Any) -> Tensor:
        self.passes += len(self._scales)
        if not outputs.requires_grad:
            return torch.zeros_like(leaf)
        return torch.autograd.grad(outputs, leaf, weights, retain_graph=True, materialize_grads=True, **options)[0]

    def _residual(self, index: int, argument: Any) -> Tensor:
        residual = flatten(self._system.residual(index, argument)) / self._system.level_ratio(index)
        self.eps = max(self.space.eps, torch.finfo(residual.dtype).eps)
        return self._noise.residual_with_loss(residual.to(widest_dtype(residual.device)), index)


class Expansion:
    """The misfit around one point. `norms` are those of each equation's plain residual."""

    def __init__(self, misfit: Misfit, leaf: Tensor, residual: Tensor, norms: list[float]) -> None:
        self._misfit, self._leaf, self._residual, self.norms = misfit, leaf, residual, norms
        self.point, self.value = leaf.detach(), dot(residual.detach(), residual.detach()) / 2
        with needing_second_derivatives():
            self.gradient = misfit.vjp(residual, leaf, residual, create_graph=True)

    def hessian(self, direction: Tensor) -> Tensor:
        # It runs through the graphs of the forward and of the backward pass.
        self._misfit.passes += len(self.norms)
        with needing_second_derivatives():
            return self._misfit.vjp(self.gradient, self._leaf, direction)

    def columns(self) -> Tensor:
        probes = (random_signs(len(self._residual), seed, self.point) for seed in range(_PROBES))
        return torch.stack([self._misfit.vjp(self._residual, self._leaf, b) for b in probes]).square().mean(0).sqrt()

    def check_hessian(self, columns: Tensor) -> None:
        """A backward pass that leaves autograd, as through NumPy, drops its second derivative without an error."""
        misfit, scaling = self._misfit, (1 / columns).where(columns > 0, 0.0)
        size = math.hypot((self.point * columns).norm().item(), math.sqrt(self.value)) / math.sqrt(len(scaling))
        precision = misfit.eps ** (1 / 3)
        # A model may be noisier than its type, or bend over a way that is far shorter than the size of x.
        for share in (1.0, 1e2, 1e-2, 1e-4):
            step = random_signs(len(scaling), 0, scaling) * scaling * (share * size * precision)
            ends = [misfit.at(misfit.space.clamp(self.point + sign * step)) or self for sign in (1, -1)]
            change = (ends[0].gradient - ends[1].gradient).detach()
            error = (self.hessian(ends[0].point - ends[1].point) - change) * scaling
            if error.norm() <= max(_MISMATCH, precision) * (change * scaling).norm():
                return
        raise ValueError(NO_SECOND_DERIVATIVES.format("those of autograd do not match the change of the gradient"))
