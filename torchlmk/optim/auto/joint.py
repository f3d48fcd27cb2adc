"""What stands in for the finish in a loop of the user's own: one Levenberg-Marquardt step for each cycle.

Kaczmarz steps on inconsistent equations circle the least-squares solution, and on similar ones they crawl. Here the
iterate rests during a cycle, the linearized equations are gathered in one triangular matrix, and the next cycle judges
the step.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchlmk.inner.choice import MAX_GRAM_ORDER
from torchlmk.inner.direct import solve_tall
from torchlmk.optim.visit import Visit
from torchlmk.rules.damping import ACCEPTED, next_alpha
from torchlmk.rules.stopping import stationary_within
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.ranks import Ranks, compress
from torchlmk.space.vectors import column_norms, dot, norm, without

#: The matrix takes a pass for each unknown. A cycle may cost this many times as much as all sweeps before it.
OUTLAY = 4
#: A network of more parameters has no least-squares solution that a few steps would reach, or that is worth having.
_SMALL_NETWORK = 256
#: The least α, relative to ‖A* u‖².
_UNDAMPED = 1e-50


def is_network(space: ParameterSpace) -> bool:
    return len(space.parameters) > 1 and any(parameter.ndim > 1 for parameter in space.parameters)


def is_affordable(space: ParameterSpace, passes: float) -> bool:
    """After sweeps that have taken so many `passes` through each equation."""
    return space.size <= min(OUTLAY * passes, _SMALL_NETWORK if is_network(space) else MAX_GRAM_ORDER)


class Joint(NamedTuple):
    gathered: Tensor | None = None  # [A r] of this cycle so far, compressed
    base: Tensor | None = None  # the last accepted iterate, with its matrix and misfit
    system: Tensor | None = None
    misfit: float = math.inf
    alpha: float = 0.0
    predicted: float = 0.0
    resolution: float = 0.0
    is_settled: bool = False
    has_failed: bool = False
    is_spoiled: bool = False  # whether the model has failed at this cycle's point
    rows: int = 0  # of this cycle so far

    def gather(self, visit: Visit, unit: float) -> "Joint":
        """Add the equation of `visit`, divided by `unit`."""
        matrix, residual = visit.jacobian.matrix(), visit.equation.residual.detach()
        rows = compress(torch.cat([matrix, residual.to(matrix)[:, None]], 1), visit.equation.ranks) / unit
        if self.gathered is not None:
            rows = compress(torch.cat([self.gathered.cpu(), rows]), Ranks())
        return self._replace(gathered=rows, rows=self.rows + visit.equation.rows)

    def would_fit_noise(self, point: Tensor) -> bool:
        """Whether the least-squares solution of this cycle's equations has more error than `point` has size."""
        if self.gathered is None or len(self.gathered) <= len(point):
            return True
        matrix, columns = self.gathered[:, :-1], self.gathered[:, :-1].norm(dim=0)
        singular = torch.linalg.svdvals(matrix[:, columns > 0] / columns[columns > 0])
        variance = self.gathered[-1, -1] ** 2 / (self.rows - len(point))
        return not variance * singular.pow(-2).sum() <= (point.to(columns) * columns).square().sum()

    def advance(self, space: ParameterSpace, point: Tensor, misfit: float) -> tuple["Joint", Tensor]:
        """Judge the last step by the `misfit` that it led to, and return the next point to try."""
        base, system, least, alpha = point, self.gathered, misfit, self.alpha
        if system is None:
            return Joint(has_failed=True), point if self.base is None else self.base
        actual = (1 - misfit / self.misfit) * (1 + misfit / self.misfit)
        gain = 1.0 if self.base is None or abs(actual - self.predicted) <= self.resolution else actual / self.predicted
        if gain < ACCEPTED and self.base is not None and self.system is not None:
            base, system, least = self.base, self.system, self.misfit
        matrix, unit = system[:, :-1].to(point), system[:, -1].to(point) / least
        resolution = 4 * space.eps * (1 + norm((matrix * base).flatten()) / least)
        gradient = unit @ matrix
        held = space.held(base, gradient, with_idle_groups=True)
        solve = solve_tall(matrix, unit, space, held, Ranks(), accurate=True)
        if solve.scale == 0:
            return Joint(is_settled=True), base
        undamped = _UNDAMPED * solve.scale
        if solve.fit(undamped).slope <= resolution:
            return Joint(is_settled=True), space.clamp(base + least * solve.step(undamped))
        alpha = solve.scale if self.base is None else next_alpha(alpha, solve.fit(alpha), gain)
        while gain >= ACCEPTED and alpha > undamped and solve.fit(alpha).decrease(alpha) <= resolution:
            alpha /= 10
        fit = solve.fit(alpha)
        if fit.decrease(alpha) <= resolution:
            # What a column alone could gain, or else what it would by doubling its unknown, if the column vanishes.
            slopes = without(gradient, held).abs()
            gains = torch.minimum(slopes / column_norms(matrix), slopes * base.abs().where(base != 0, math.inf))
            is_stationary = gains.nan_to_num(0.0).max().item() <= stationary_within(space.eps, resolution / 4)
            return Joint(is_settled=is_stationary, has_failed=not is_stationary), base
        target = space.clamp(base + least * space.scale_by_lr(solve.step(alpha)))
        predicted = max(resolution, fit.decrease(alpha, dot(gradient, base - target) / least))
        return Joint(None, base, system, least, alpha, predicted, resolution), target
