"""The last stage of `alpha="auto"` for few unknowns and no noise level: one Levenberg-Marquardt step for each cycle.

Kaczmarz steps on inconsistent equations circle the least-squares solution and never reach it. Here the iterate rests
during a cycle, the linearized equations are gathered in one triangular matrix, and the next cycle judges the step.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchlmk.linalg.direct import compress, solve_tall
from torchlmk.linalg.ranks import Ranks
from torchlmk.linalg.space import ParameterSpace
from torchlmk.linalg.vectors import dot, norm
from torchlmk.optim.damping import ACCEPTED, next_alpha
from torchlmk.optim.visit import Visit

MAX_UNKNOWNS = 256


class Joint(NamedTuple):
    gathered: Tensor | None = None  # [A r] of this cycle so far, compressed
    base: Tensor | None = None  # the last accepted iterate, with its matrix and misfit
    system: Tensor | None = None
    misfit: float = math.inf
    alpha: float = 0.0
    predicted: float = 0.0
    is_settled: bool = False
    has_failed: bool = False

    def gather(self, visit: Visit) -> "Joint":
        matrix = visit.jacobian.matrix()
        rows = compress(
            torch.cat([matrix, visit.equation.residual.detach().to(matrix)[:, None]], 1), visit.equation.ranks
        )
        return self._replace(
            gathered=rows if self.gathered is None else compress(torch.cat([self.gathered.cpu(), rows]), Ranks())
        )

    def advance(self, space: ParameterSpace, point: Tensor, misfit: float) -> tuple["Joint", Tensor]:
        """Judge the last step by the `misfit` that it led to, and return the next point to try."""
        base, system, least, alpha = point, self.gathered, misfit, self.alpha
        if system is None:
            return self._replace(has_failed=True), point
        resolution = 4 * space.eps * (1 + norm((system[:, :-1] * point.to(system)).flatten()) / misfit)
        actual = 1 - (misfit / self.misfit) ** 2
        gain = 1.0 if self.base is None or abs(actual - self.predicted) <= resolution else actual / self.predicted
        if gain < ACCEPTED and self.base is not None and self.system is not None:
            base, system, least = self.base, self.system, self.misfit
        matrix, unit = system[:, :-1].to(point), system[:, -1].to(point) / least
        gradient = unit @ matrix
        solve = solve_tall(
            matrix, unit, space, space.held(base, gradient, with_idle_groups=True), Ranks(), accurate=True
        )
        if solve.scale == 0:
            return Joint(is_settled=True), base
        undamped = 1e-50 * solve.scale
        if solve.fit(undamped).slope <= resolution:
            return Joint(is_settled=True), space.clamp(base + least * solve.step(undamped))
        alpha = next_alpha(alpha, solve.fit(alpha), gain) if self.base is not None else 1e-3 * solve.scale
        fit = solve.fit(alpha)
        target = space.clamp(base + least * space.scale_by_lr(solve.step(alpha)))
        predicted = fit.decrease(alpha, dot(gradient, base - target) / least)
        if gain < ACCEPTED and fit.decrease(alpha) <= resolution:
            return Joint(has_failed=True), base
        return Joint(None, base, system, least, alpha, max(predicted, resolution)), target
