"""The stages of the plan that make constraints hold, and keep a fact's weight true to a level that is estimated.

Both repeat the solve at its fixed weight, with a misfit that an `Audit` of the last answer has amended.
"""

import math
from collections.abc import Callable, Generator
from typing import Any, TypeVar

from torchlmk.objective.noise import Noise
from torchlmk.objective.objective import Objective
from torchlmk.objective.solution import Solution
from torchlmk.optim.auto.best import Best
from torchlmk.optim.full_batch.constraints import (
    Audit,
    Audited,
    Projection,
    Scales,
    can_project,
    infeasible,
    stiffness_for,
)
from torchlmk.optim.full_batch.fixed_weight import FixedWeight
from torchlmk.optim.full_batch.large_fit import LargeFit
from torchlmk.optim.full_batch.least_squares import LeastSquares
from torchlmk.optim.full_batch.levenberg_marquardt import LevenbergMarquardt, can_afford_jacobian
from torchlmk.optim.full_batch.stage import Solver

T = TypeVar("T")
#: Those that come after the sweeps. They yield solvers and best answers, and return a `T`.
SolverStages = Generator[Solver | Best, Any, T]
#: The most solves after the first. Empirical.
_MOST_ROUNDS = 10
#: The misfit that a projection onto the constraints may add, in σ²: to a fit, under one quadratic form, and under a
#: penalty, whose kinks add about its root. Empirical.
_OF_FIT, _OF_FORM, _OF_PENALTY = 1e-4, 1e-2, 1e-5
#: The same for the violation that is left where there is no projection. Empirical.
_UNPROJECTED = 1e-8
#: Unless a round has divided the violation by the first, the scales shrink by the second (Nocedal and Wright, 17.4).
_LEAST_FALL, _TIGHTENING = 16.0, 0.3
#: The relative change of a fact's standard deviation that is not worth a solve; and that is not worth a path, whose
#: level scatters. Empirical.
_SAME_SCALE, _SAME_PATH_SCALE = 0.005, 0.05


def with_scales(start: Solution, *, is_sparse: bool = False) -> SolverStages[Solution]:
    """Of the constraints. Early stopping reads the spectrum from its steps, and would be misled by a stiff one."""
    objective = start.objective
    if not objective.noise.constraints.equations:
        return start
    has_matrix = is_sparse or can_afford_jacobian(objective.regularizer, objective.noise.entries)
    is_soft = objective.regularizer.is_default and not (has_matrix or objective.is_least_squares)
    return (yield Scales(start, start.point, is_soft))


def at_fixed_weight(start: Solution) -> Solver:
    """The solver for an objective that differs a little from the one which `start` has minimized."""
    objective = start.objective
    if can_afford_jacobian(objective.regularizer, objective.noise.entries):
        return LevenbergMarquardt.at_fixed_weight(start)
    if start.patterns is not None:
        return LargeFit.again(start)
    return FixedWeight.at(start) if objective.weight else LeastSquares.at(start)


def enforced(
    solution: Solution, stop_early: Callable[[Objective], SolverStages[Solution]] | None = None
) -> SolverStages[Solution]:
    """An iterate that was stopped early is far from the minimizer at its weight, so `stop_early` finds it again."""
    noise, former, stiffening = solution.objective.noise, math.inf, 1.0
    if not noise.constraints.equations and (noise.is_given or not noise.fact_rows):
        return solution
    for remaining in reversed(range(_MOST_ROUNDS + 1)):
        yield Best(solution)
        audited: Audited = yield Audit.of(solution)
        audit, noise = audited.audit, solution.objective.noise
        violation, fact_scale = sum(audit.of_constraints.values()), _fact_scale(audit)
        is_near = violation <= _tolerance(audit) * stiffening
        slack = _SAME_PATH_SCALE if solution.is_early_stopped else _SAME_SCALE
        if (is_near and math.isclose(fact_scale, noise.fact_scale, rel_tol=slack)) or not remaining:
            break
        tightening = 1.0 if is_near or _LEAST_FALL * violation <= former else _TIGHTENING
        factor, stiffening = noise.constraints.factor * tightening, stiffening / tightening**2
        is_stale = solution.is_early_stopped or _is_weight_stale(solution.objective, fact_scale)
        noise = (noise if is_near else _amended(noise, audit, factor))._replace(fact_scale=fact_scale)
        former = math.inf if is_near else violation / factor**2
        objective = solution.objective._replace(noise=noise)
        if is_stale and stop_early is not None:
            solution = yield from stop_early(objective)
        else:
            solution = yield at_fixed_weight(solution._replace(objective=objective))
    if can_project(audit.objective) and (is_near or violation <= audit.objective.variance):
        noise = _amended(noise, audit, noise.constraints.factor)
        return (yield Projection.of(solution._replace(objective=solution.objective._replace(noise=noise))))
    return audit.solution if is_near else infeasible(audit)


def _is_weight_stale(objective: Objective, fact_scale: float) -> bool:
    """Whether a path has chosen the default penalty's weight beside facts that counted for far more, or far less."""
    regularizer, noise = objective.regularizer, objective.noise
    has_path = regularizer.is_default and objective.weight > 0 and not can_afford_jacobian(regularizer, noise.entries)
    return has_path and not math.isclose(fact_scale, noise.fact_scale, rel_tol=0.5)


def _amended(noise: Noise, audit: Audit, factor: float) -> Noise:
    scales = [scale * (factor if index in audit.violations else 1.0) for index, scale in enumerate(noise.scales)]
    return noise._replace(scales=scales, constraints=noise.constraints.after(audit.violations, factor))


def _tolerance(audit: Audit) -> float:
    objective = audit.objective
    variance = 1.0 if objective.noise.is_given else audit.of_data / max(audit.start.residual_dof, 1.0)
    share = _OF_PENALTY if objective.regularizer.is_composite else _OF_FORM if objective.weight else _OF_FIT
    if audit.start.is_early_stopped:
        # It has minimized nothing that a projection could spoil, but the misfit must not rise beyond its scatter.
        share = math.sqrt(objective.noise.rows)
    stiffness = stiffness_for(objective) * objective.noise.constraints.factor**2
    return variance * stiffness * (share if can_project(objective) else _UNPROJECTED)


def _fact_scale(audit: Audit) -> float:
    """That which gives the facts the variance of the scaled residual.

    They take up as many degrees of freedom as their misfit has. Any more is a conflict, and no sign of noise.
    """
    solution, noise = audit.start, audit.objective.noise
    if noise.is_given or not noise.fact_rows:
        return noise.fact_scale
    residual_dof = max(solution.residual_dof - min(audit.of_facts, noise.fact_rows), 1.0)
    variance = noise.level.variance if audit.objective.weight else audit.of_data / residual_dof
    return max(variance, audit.objective.space.eps) ** -0.5
