"""Draws that respect bounds and penalties: each fits the linearized problem again, to redrawn noise.

A Gaussian prior has its centre redrawn too. Without bounds that gives the posterior exactly.
"""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchlmk.derivatives.stack import Stack
from torchlmk.driver.uncertainty.gaussians import normal
from torchlmk.inner.linear import Box, Linear, as_array, root_matrix
from torchlmk.optim.joint.proximal import Proximal
from torchlmk.optim.joint.sample import Closing, Sample, Task
from torchlmk.optim.joint.secants import Secants
from torchlmk.optim.joint.settle import Settle
from torchlmk.rules.summary import Summary
from torchlmk.rules.units import units_from_columns
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.vectors import dot

_MOST_STEPS = 200


class Refits:
    """`count` draws describe the spread well enough for what they cost."""

    count = 100

    def __init__(self, stack: Stack, task: Task, summary: Summary, metric: ParameterSpace | None = None) -> None:
        self._stack, self._task, self._summary, self._metric = stack, task, summary, metric or task.space
        self._point = task.space.read()

    def draw(self, generator: torch.Generator, scale: float) -> Tensor:
        """A point, for noise with the standard deviation `scale`."""
        raise NotImplementedError

    @cached_property
    def _pressure(self) -> Tensor:
        """The gradient of the objective, on the entries that it presses against a bound."""
        pull = self._summary.weight * self._metric.gram(self._point - self._task.centre)
        gradient = self._stack.gradient + pull
        held = self._metric.held(self._point, gradient)
        return gradient * (0.0 if held is None else held)

    def _settled(self, solver: Settle, task: Task, noise: Tensor, slope: Tensor) -> Tensor:
        """The minimizer for the misfit ‖A h + noise‖² + 2⟨slope, h⟩."""
        stack = self._stack
        while True:
            step = solver.point - self._point
            residual = stack.push(step) + noise
            misfit, gradient = stack.norm_of(residual) ** 2 + 2 * dot(slope, step), stack.pull(residual) + slope
            probe = stack.pull(stack.probe) if solver.needs.probe else None
            columns = stack.columns if solver.needs.columns else None
            sample = Sample(solver.point, misfit, gradient=gradient, columns=columns, probe=probe, eps=stack.eps)
            following = solver.told(sample, task)
            if isinstance(following, Closing):
                return following.point
            if following.cycles >= _MOST_STEPS and following.safe is not None:
                return following.safe
            solver = following

    def _noise(self, generator: torch.Generator, scale: float) -> Tensor:
        return self._stack.own_rows(normal(self._stack.rows, generator, self._point)) * scale


class DenseRefits(Refits):
    count = 400

    def draw(self, generator: torch.Generator, scale: float) -> Tensor:
        noise = scale * as_array(normal(len(self._linear.values), generator, self._point))
        point = self._linear.disturbed_minimizer(self._summary.weight, as_array(self._pressure), noise)
        return self._metric.clamp(torch.from_numpy(point).to(self._point))

    @cached_property
    def _linear(self) -> Linear:
        triangle, point = self._stack.triangle, as_array(self._point)
        root = root_matrix(self._metric) if self._summary.weight else units_from_columns(triangle.norm(dim=0)).diag()
        system, box = np.pad(triangle.numpy(), ((0, 0), (0, 1))), Box.of(self._metric, self._point)
        return Linear(system, root.numpy(), point, point, box, self._stack.product_eps)


class LargeRefits(Refits):
    def draw(self, generator: torch.Generator, scale: float) -> Tensor:
        space, weight, centre = self._metric, self._summary.weight, self._point
        if weight and not space.has_root:
            raise ValueError(f"Within bounds, {space.size} unknowns need weights as the metric, or the prior Smooth.")
        if weight:
            centre = centre + space.root(normal(space.size, generator, centre)) * (scale / math.sqrt(weight))
        stepper = Secants(units=None if weight else units_from_columns(self._stack.columns))
        solver = Settle(self._summary, space.clamp(centre.clone()), stepper)
        return self._settled(solver, self._task._replace(centre=centre), self._noise(generator, scale), self._pressure)


class Scatter(Refits):
    """Of the estimate under a penalty, if the estimate were the truth."""

    count = 50

    def draw(self, generator: torch.Generator, scale: float) -> Tensor:
        # Without degrees of freedom, no rough minimum is good enough.
        summary = self._summary._replace(dof=0.0)
        solver = Settle(summary, self._point, Proximal())
        return self._settled(solver, self._task, self._noise(generator, scale), torch.zeros_like(self._point))
