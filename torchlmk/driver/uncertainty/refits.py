"""Draws that respect bounds and penalties: each fits the linearized problem again, to redrawn noise.

A Gaussian prior has its centre redrawn too. Without bounds that gives the posterior exactly.
"""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchlmk.derivatives.stack import Stack
from torchlmk.devices import as_array
from torchlmk.driver.uncertainty.gaussians import normal, sketch_of
from torchlmk.inner.linear import Box, Linear, root_matrix
from torchlmk.objective.evaluation import Evaluation
from torchlmk.objective.solution import Solution
from torchlmk.optim.full_batch.fixed_weight import FixedWeight
from torchlmk.optim.full_batch.lbfgs import LBFGS
from torchlmk.rules.step_scaling import scaling_by_columns
from torchlmk.space.vectors import dot

#: The steps for one draw without the Jacobian. Empirical.
_MOST_STEPS = 200


class Refits:
    """`count` draws describe the spread well enough for what they cost."""

    count = 100

    def __init__(self, stack: Stack, solution: Solution) -> None:
        self._stack, self._solution, self._objective, self._point = stack, solution, solution.objective, solution.point

    def draw(self, generator: torch.Generator, scale: float) -> Tensor:
        """A point, for noise with the standard deviation `scale`."""
        raise NotImplementedError

    @cached_property
    def _multipliers(self) -> Tensor:
        """Of the active bounds: the gradient of the objective on their entries, and 0 on the others."""
        gradient = self._objective.gradient(self._point, self._stack.gradient)
        active = self._objective.space.active_bounds(self._point, gradient)
        return gradient * (0.0 if active is None else active)

    def _minimizer(self, solver: FixedWeight, noise: Tensor, slope: Tensor) -> Tensor:
        """For the misfit ‖A h + noise‖² + 2⟨slope, h⟩."""
        stack = self._stack
        while True:
            step, request = solver.point - self._point, solver.ask()
            residual = stack.jvp(step) + noise
            evaluation = Evaluation(
                solver.point,
                misfit=stack.norm_of(residual) ** 2 + 2 * dot(slope, step),
                gradient=stack.vjp(residual) + slope,
                columns=stack.columns if request.columns else None,
                probe_vjp=stack.vjp(stack.probe) if request.probe_vjp else None,
                eps=stack.eps,
                normal=stack.triangle.T @ stack.triangle if request.normal else None,
                sketch=self._sketch if request.sketch else (),
            )
            following = solver.tell(evaluation)
            if isinstance(following, Solution):
                return following.point
            if following.cycles >= _MOST_STEPS and (best := following.best) is not None:
                return best.point
            solver = following

    @cached_property
    def _sketch(self) -> tuple[Tensor, ...]:
        return sketch_of(self._stack)

    def _noise(self, generator: torch.Generator, scale: float) -> Tensor:
        return self._stack.own_rows(normal(self._stack.rows, generator, self._point)) * scale


class DenseRefits(Refits):
    count = 400

    def draw(self, generator: torch.Generator, scale: float) -> Tensor:
        noise = scale * as_array(normal(len(self._linear.values), generator, self._point))
        point = self._linear.disturbed_minimizer(self._objective.weight, as_array(self._multipliers), noise)
        return self._objective.space.clamp(torch.from_numpy(point).to(self._point))

    @cached_property
    def _linear(self) -> Linear:
        triangle, point = self._stack.triangle, as_array(self._point)
        root = (
            root_matrix(self._objective.penalty_metric)
            if self._objective.weight
            else scaling_by_columns(triangle.norm(dim=0)).diag()
        )
        system, box = np.pad(triangle.numpy(), ((0, 0), (0, 1))), Box.of(self._objective.space, self._point)
        return Linear(system, root.numpy(), point, point, box, self._stack.product_eps)


class LargeRefits(Refits):
    def draw(self, generator: torch.Generator, scale: float) -> Tensor:
        space, weight, centre = self._objective.penalty_metric, self._objective.weight, self._point
        if weight and not space.has_root:
            raise ValueError(f"Within bounds, {space.size} unknowns need weights as the metric, or the prior Smooth.")
        if weight:
            centre = centre + space.root(normal(space.size, generator, centre)) * (scale / math.sqrt(weight))
        stepper = LBFGS(scaling=None if weight else scaling_by_columns(self._stack.columns))
        start = self._solution._replace(objective=self._objective._replace(centre=centre))
        solver = FixedWeight(start, space.clamp(centre.clone()), stepper)
        return self._minimizer(solver, self._noise(generator, scale), self._multipliers)


class Scatter(Refits):
    """Of the estimate under a penalty, if the estimate were the truth."""

    count = 50

    def draw(self, generator: torch.Generator, scale: float) -> Tensor:
        # Without degrees of freedom, no rough minimum is good enough.
        solver = FixedWeight.at(self._solution._replace(dof=0.0))
        return self._minimizer(solver, self._noise(generator, scale), torch.zeros_like(self._point))
