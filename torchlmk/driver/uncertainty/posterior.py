"""Which distribution describes a result."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchlmk.derivatives.stack import Stack
from torchlmk.devices import MEMORY_BUDGET, alike
from torchlmk.driver.uncertainty.gaussians import MOST_STEPS, Dense, Gaussian, LowRank, Preconditioned, Sampled
from torchlmk.driver.uncertainty.refits import DenseRefits, LargeRefits, Refits, Scatter
from torchlmk.driver.uncertainty.sparse import Sparse, SparseRefits
from torchlmk.objective.losses import influences_of, robust_variance
from torchlmk.objective.noise import Noise
from torchlmk.objective.objective import Objective
from torchlmk.objective.solution import Solution
from torchlmk.optim.full_batch.constraints import can_project, onto_tangents
from torchlmk.optim.full_batch.levenberg_marquardt import MOST_UNKNOWNS, can_afford_jacobian
from torchlmk.rules.step_scaling import scaling_by_columns
from torchlmk.rules.well_posed import BY_CHANCE
from torchlmk.space.conjugate import Map

#: The most unknowns for which the dense formula costs less than samples would. Empirical.
_CHEAP = 1500
#: The samples behind an estimated standard deviation, where each takes a solve.
SOLVED_SAMPLES = 100
#: The passes that a Krylov space takes for each degree of freedom, and that preconditioned samples take in all.
#: Empirical.
_PASSES_PER_DOF, _USUAL_PASSES = 6, 2000


class Posterior(NamedTuple):
    gaussian: Gaussian | None  # for noise of the variance 1; None under a penalty
    scale: float  # the noise's standard deviation
    dense: Callable[[], Dense | None]  # None if it does not fit in memory
    is_fit: bool  # whether the data alone speak, and no prior
    reduced_chi_square: float
    undetermined: Tensor | None = None  # a mask, where that is known
    refits: Refits | None = None  # for the bounds, or under a penalty
    tangential: Map | None = None  # takes a deviation onto the constraints


def scales_for_errors(objective: Objective) -> list[float]:
    """Of the equations and the facts. A dense formula can take the constraints far stiffer than the steps could."""
    noise, space = objective.noise.with_facts, objective.space
    is_dense = can_afford_jacobian(objective.regularizer, noise.entries)
    factor = space.eps**0.25 if is_dense else 1.0
    return [scale * (factor if k in noise.constraints.equations else 1.0) for k, scale in enumerate(noise.scales)]


def posterior(stack: Stack, solution: Solution, *, has_finish: bool) -> Posterior:
    """The Laplace approximation of the solution's objective, whose misfit the `stack` linearizes."""
    stack.prepare()
    found, objective = _within_bounds(stack, solution, has_finish), solution.objective
    if not can_project(objective):
        return found
    exact = objective.noise.constraints.equations
    matrix = torch.cat([stack.ranks.stack(one.matrix()) for k, (one, _) in enumerate(stack.equations()) if k in exact])
    steps = onto_tangents(objective, matrix, ~objective.space.fixed())
    return found._replace(tangential=lambda change: change - matrix @ change @ steps)


def _within_bounds(stack: Stack, solution: Solution, has_finish: bool) -> Posterior:
    objective = solution.objective
    space, noise = objective.space, objective.noise
    if objective.regularizer.is_composite:
        if not has_finish:
            raise ValueError("Under this prior, error bars need the weight of a finish. Solve without tau.")
        chi_square = stack.misfit / max(solution.residual_dof, 1)
        scale = math.sqrt(1.0 if noise.is_as_given else noise.level.found or chi_square)
        return Posterior(None, scale, lambda: None, False, chi_square, None, Scatter(stack, solution))
    found = _gaussian(stack, solution, has_finish)
    if not space.bounded or torch.equal(space.fixed(), torch.stack(space.limits()).isfinite().any(0)):
        return found
    solution = solution._replace(objective=objective._replace(weight=0.0)) if found.is_fit else solution
    if isinstance(found.gaussian, Sparse):
        return found._replace(refits=SparseRefits(stack, solution, found.gaussian))
    is_small = can_afford_jacobian(objective.regularizer, noise.entries)
    return found._replace(refits=(DenseRefits if is_small else LargeRefits)(stack, solution))


def _gaussian(stack: Stack, solution: Solution, has_finish: bool) -> Posterior:
    objective, dof = solution.objective, solution.dof
    space, noise, weight = objective.penalty_metric, objective.noise, objective.weight
    fits = 8 * space.size * max(stack.rows, 4 * space.size) <= MEMORY_BUDGET
    if not weight and dof and space.size > MOST_UNKNOWNS and (sparse := Sparse.of(stack)) is not None:
        chi_square, scale = stack.misfit / max(sum(stack.entries) - sparse.rank, 1), _scale(stack, noise, sparse.rank)
        return Posterior(sparse, scale, sparse.dense, True, chi_square, sparse.is_free)
    triangle = stack.triangle if fits and (space.size <= _CHEAP or not weight) else None
    is_stated = not (objective.regularizer.is_default and space.diagonal)
    entries, is_fixed = sum(stack.entries), space.fixed()
    size = space.size - int(is_fixed.sum())
    if triangle is not None and not (weight and is_stated):
        fit = Dense.of_data(triangle, stack.product_eps, is_fixed.cpu())
        rank = fit.root.shape[1]
        # A weight that nobody stated says nothing about unknowns that the data leave open.
        if not weight or (rank - dof <= BY_CHANCE and 2 * rank >= size):
            if not has_finish and (noise.is_given or noise.is_auto) and not _is_sharp(fit, stack):
                raise ValueError(_NO_WEIGHT)
            chi_square = stack.misfit / max(entries - rank, 1)
            return Posterior(fit, _scale(stack, noise, rank), lambda: fit, True, chi_square, fit.is_free)
    if not weight:
        if not dof:
            raise ValueError(_NO_WEIGHT)
        sampled = Sampled(stack, space.scaled(scaling_by_columns(stack.columns), alone=True), 0.0, 0.0)
        rank = min(size - int(((stack.columns == 0) & ~is_fixed).sum()), entries)
        chi_square = stack.misfit / max(entries - rank, 1)
        return Posterior(sampled, _scale(stack, noise, rank), lambda: None, True, chi_square, sampled.unseen())

    def dense() -> Dense | None:
        return Dense.with_prior(stack.triangle, space, weight) if fits else None

    scale, chi_square = math.sqrt(noise.level.variance), stack.misfit / max(entries - dof, 1)
    if (triangle is not None or not space.has_root) and (whole := dense()) is not None:
        return Posterior(whole, scale, lambda: whole, False, chi_square, whole.is_free)
    if not space.has_root:
        raise ValueError(f"With {space.size} unknowns, error bars need weights as the metric, or the prior Smooth.")
    price = sum(min(rows, space.size) for rows in stack.sizes) / len(stack.sizes) if fits else math.inf
    if (gaussian := _matrix_free(stack, solution, price)) is not None:
        return Posterior(gaussian, scale, dense, False, chi_square)
    whole = Dense.with_prior(stack.triangle, space, weight)
    return Posterior(whole, scale, lambda: whole, False, chi_square, whole.is_free)


def _matrix_free(stack: Stack, solution: Solution, price: float) -> Gaussian | None:
    """The cheapest that serves; None if it would take more passes through each equation than the matrix's `price`."""
    objective, dof = solution.objective, solution.dof
    space, weight, has_matrix = objective.penalty_metric, objective.weight, price < math.inf
    sampled: Gaussian | None = None if has_matrix else Sampled(stack, space, weight, dof)
    if objective.regularizer.is_smooth_on_grids:
        preconditioned, generator = Preconditioned(stack, objective), torch.Generator().manual_seed(0)
        most_steps = int(price / 2 / SOLVED_SAMPLES) if has_matrix else MOST_STEPS
        if (trial := preconditioned.draw_within(generator, most_steps)) is not None:
            # On average, a sample's misfit is the degrees of freedom.
            sampled, dof = preconditioned, stack.norm_of(stack.jvp(trial)) ** 2
            price = min(price, _USUAL_PASSES)
    # A given weight leaves the degrees of freedom unknown, as 0.
    is_cheap = _PASSES_PER_DOF * (dof or space.size) <= price
    if is_cheap and not space.fixed().any() and (low_rank := LowRank(stack, space, weight)).is_whole():
        return low_rank
    return sampled


_NO_WEIGHT = (
    "Nothing shows that the data determine these unknowns, and the run has chosen no weight for a prior, so there is "
    "no posterior. Solve with a noise level or delta='auto', with alpha='auto' and without tau."
)


def _is_sharp(fit: Dense, stack: Stack) -> bool:
    """Whether least squares would have less error than the unknown has size, so that stopping early left it alone."""
    columns = alike(stack.columns, fit.root)
    errors, sizes = (fit.root * columns[:, None]).norm(), (alike(stack.space.read(), columns) * columns).norm()
    return not fit.is_free.all() and bool(errors <= sizes)


def _scale(stack: Stack, noise: Noise, rank: float) -> float:
    if noise.is_robust:
        residuals, probes = map(stack.by_equation, (stack.residual, stack.probe))
        influences = torch.cat(
            [influences_of(noise.with_facts.loss_of(k), part) for k, part in enumerate(residuals)], 1
        )
        return math.sqrt(robust_variance(influences, torch.cat(probes) != 0, rank))
    if noise.is_given:
        return 1.0 if noise.is_as_given else math.sqrt(noise.level.found or 1.0)
    if noise.fact_rows and sum(stack.entries) > rank:
        return 1 / noise.fact_scale
    if sum(stack.entries) <= rank:
        raise ValueError("The fit leaves no residual from which to judge the noise. Give noise_std.")
    return math.sqrt(stack.misfit / (sum(stack.entries) - rank))
