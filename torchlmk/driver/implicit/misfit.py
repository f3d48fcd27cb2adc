"""The part of the objective that autograd differentiates, with a graph that reaches all that it depends on.

That is ½‖r/σ‖², with the facts and the constraints' part of the augmented Lagrangian; and each `Penalty`.
"""

import math
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchlmk.derivatives.singular import HeldSingularities
from torchlmk.devices import widest_dtype
from torchlmk.driver.implicit.penalties import weight_ratio
from torchlmk.driver.implicit.rule import NO_SECOND_DERIVATIVES, needing_second_derivatives
from torchlmk.driver.uncertainty.answer import Answer
from torchlmk.errors import DomainError
from torchlmk.objective.objective import Objective
from torchlmk.objective.terms import Nonsmooth
from torchlmk.priors.function import Penalty
from torchlmk.space.conjugate import Map
from torchlmk.space.vectors import dot, flatten, norm, random_signs

#: The backward passes that estimate the lengths of the derivative's columns.
_PROBES = 6
#: The Hessian may miss a difference of gradients by this share, or by what the precision allows.
_MISMATCH = 1e-3
#: The factor on the scaled constraints. Newton's method takes them stiffer than the run could. Empirical.
_STIFFER = 10.0


class Misfit:
    """It counts its `passes` through single equations."""

    def __init__(self, answer: Answer, objective: Objective) -> None:
        self._system, self._unknowns, self._objective = answer.system.with_graph(), answer.unknowns, objective
        self._noise, self._scales, self.space, self.passes = objective.noise, objective.noise.scales, answer.space, 0
        #: Of the scaled constraints: their multipliers.
        self.shifts: Tensor | float = 0.0
        #: The precision of the models, which may be less than that of their types.
        self.eps = self.space.eps
        self._has_singularities = False

    def at(self, point: Tensor) -> "Expansion | None":
        """None where a model fails. Singular entries are constants, or the run would not have ended here."""
        with HeldSingularities() if self._has_singularities else nullcontext():
            found = self._expansion(point)
        if found is None or self._has_singularities or found.gradient.isfinite().all():
            return found
        self._has_singularities = True
        return self.at(point)

    def _expansion(self, point: Tensor) -> "Expansion | None":
        leaf, noise = point.detach().requires_grad_(), self._noise
        argument = self._unknowns.attached(values := self.space.values(leaf))
        try:
            residuals = [self._residual(index, argument) for index in range(len(self._scales))]
        except (DomainError, FloatingPointError):
            return None
        scaled = [part.to(leaf) / scale for part, scale in zip(residuals, self._scales, strict=True)]
        violation = torch.cat([leaf[:0], *(scaled[index] * _STIFFER for index in noise.constraints.equations)])
        facts = self._objective.regularizer.fact_residual(values).to(leaf) / noise.fact_scale
        residual = torch.cat([*(scaled[index] for index in noise.noisy), facts, violation + self.shifts])
        penalty = leaf.new_zeros(())
        for term, weight in self._objective.weighted_terms:
            if isinstance(term, Nonsmooth) and isinstance(term.prior, Penalty):
                penalty = penalty + weight * weight_ratio(term.block) * term.prior._value(values[term.index]).to(leaf)
        self.passes += len(residuals)
        if not (residual.isfinite().all() and penalty.isfinite()):
            return None
        return Expansion(self, leaf, residual, penalty, violation, [part.detach().norm().item() for part in residuals])

    def vjp(self, outputs: Tensor, leaf: Tensor, weights: Tensor, **options: Any) -> Tensor:
        self.passes += len(self._scales)
        if not outputs.requires_grad:
            return torch.zeros_like(leaf)
        return torch.autograd.grad(outputs, leaf, weights, retain_graph=True, materialize_grads=True, **options)[0]

    def _residual(self, index: int, argument: Any) -> Tensor:
        residual = flatten(self._system.residual(index, argument)) / self._system.level_ratio(index)
        self.eps = max(self.eps, torch.finfo(residual.dtype).eps)
        return self._noise.residual_with_loss(residual.to(widest_dtype(residual.device)), index)


class Expansion:
    """Around one point. `norms` are those of each equation's plain residual."""

    def __init__(
        self, misfit: Misfit, leaf: Tensor, residual: Tensor, penalty: Tensor, violation: Tensor, norms: list[float]
    ) -> None:
        """`violation` has the scaled constraints."""
        self._misfit, self._leaf, self._residual, self.violation, self.norms = misfit, leaf, residual, violation, norms
        total = residual @ residual / 2 + penalty
        self.point, self.value = leaf.detach(), total.item()
        #: That of the value's terms, which sets its rounding errors.
        self.size = dot(residual.detach(), residual.detach()) / 2 + abs(penalty.item())
        with needing_second_derivatives():
            self.gradient = misfit.vjp(total, leaf, torch.ones_like(total), create_graph=True)

    def constraint_products(self) -> tuple[Map, Map]:
        """With the derivative of the `violation`, and with its transpose."""
        weights = torch.zeros_like(self.violation).requires_grad_()
        transposed = self._misfit.vjp(self.violation, self._leaf, weights, create_graph=True)
        return partial(self._misfit.vjp, transposed, weights), partial(self._misfit.vjp, self.violation, self._leaf)

    def hessian(self, direction: Tensor) -> Tensor:
        # It runs through the graphs of the forward and of the backward pass.
        self._misfit.passes += len(self.norms)
        with needing_second_derivatives():
            return self._misfit.vjp(self.gradient, self._leaf, direction)

    def columns(self) -> Tensor:
        probes = (random_signs(len(self._residual), seed, self.point) for seed in range(_PROBES))
        return torch.stack([self._misfit.vjp(self._residual, self._leaf, b) for b in probes]).square().mean(0).sqrt()

    def measure_precision(self) -> None:
        """By how far the backward pass is from linear, as it is where products are rounded to TF32."""
        misfit, signs, factor = self._misfit, random_signs(len(self._residual), 0, self.point), math.sqrt(2)
        plain, scaled = (misfit.vjp(self._residual, self._leaf, one * signs) / one for one in (1.0, factor))
        misfit.eps = max(misfit.eps, norm(scaled - plain) / (norm(plain) or 1.0))

    def check_hessian(self, columns: Tensor) -> None:
        """A backward pass that leaves autograd, as through NumPy, drops its second derivative without an error."""
        misfit, scaling = self._misfit, (1 / columns).where(columns > 0, 0.0)
        size = math.hypot((self.point * columns).norm().item(), math.sqrt(self.size)) / math.sqrt(len(scaling))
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
