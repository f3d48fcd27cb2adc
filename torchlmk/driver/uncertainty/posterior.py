"""Which distribution describes a result."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchlmk.derivatives.stack import Stack
from torchlmk.driver.uncertainty.gaussians import Dense, Gaussian, LowRank, Sampled
from torchlmk.driver.uncertainty.refits import DenseRefits, LargeRefits, Refits, Scatter
from torchlmk.optim.joint.dense import can_afford_matrix
from torchlmk.optim.joint.sample import Task
from torchlmk.rules.determined import BY_CHANCE
from torchlmk.rules.losses import robust_variance
from torchlmk.rules.summary import Aim, Summary
from torchlmk.rules.units import freeing_numbers, units_from_columns
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.vectors import MEMORY_BUDGET

#: Up to this many unknowns, the dense formula costs less than samples would.
_CHEAP = 1500


class Posterior(NamedTuple):
    gaussian: Gaussian | None  # for noise of the variance 1; None under a penalty
    scale: float  # the noise's standard deviation
    dense: Callable[[], Dense | None]  # None if it does not fit in memory
    is_fit: bool  # whether the data alone speak, and no prior
    reduced_chi_square: float
    undetermined: Tensor | None = None  # a mask, where that is known
    refits: Refits | None = None  # for the bounds, or under a penalty


def posterior(stack: Stack, task: Task, summary: Summary, has_finish: bool) -> Posterior:
    stack.prepare()
    space = task.space
    if space.has_penalties:
        if not has_finish:
            raise ValueError("Under this prior, error bars need the weight of a finish. Solve without tau.")
        spare = max(summary.rows - summary.dof, 1)
        scale = math.sqrt(1.0 if _is_as_given(summary) else summary.level.found or stack.misfit / spare)
        return Posterior(None, scale, lambda: None, False, stack.misfit / spare, None, Scatter(stack, task, summary))
    is_small, metric = can_afford_matrix(space, summary.entries), penalty_metric(space, summary)
    found = _gaussian(stack, metric, summary, has_finish)
    if not space.bounded or torch.equal(space.fixed(), torch.stack(space.limits()).isfinite().any(0)):
        return found
    summary = summary._replace(weight=0.0) if found.is_fit else summary
    return found._replace(refits=(DenseRefits if is_small else LargeRefits)(stack, task, summary, metric))


def penalty_metric(space: ParameterSpace, summary: Summary) -> ParameterSpace:
    # Steps without a matrix keep their own units apart from those of the penalty.
    units = summary.units if can_afford_matrix(space, summary.entries) else freeing_numbers(space, summary.units)
    return summary._replace(units=units).space(space)


def _gaussian(stack: Stack, space: ParameterSpace, state: Summary, has_finish: bool) -> Posterior:
    """`space` has the metric of the penalty."""
    fits = 8 * space.size * max(stack.rows, 4 * space.size) <= MEMORY_BUDGET
    triangle = stack.triangle if fits and (space.size <= _CHEAP or not state.weight) else None
    is_stated = any(block.prior is not None or block.inverse_gram is not None for block in space.blocks)
    entries, is_fixed = sum(stack.entries), space.fixed()
    size = space.size - int(is_fixed.sum())
    if triangle is not None and not (state.weight and is_stated):
        fit = Dense.of_data(triangle, stack.product_eps, is_fixed.cpu())
        rank = fit.root.shape[1]
        # A weight that nobody stated says nothing about unknowns that the data leave open.
        if not state.weight or (rank - state.dof <= BY_CHANCE and 2 * rank >= size):
            if not has_finish and state.aim in (Aim.GIVEN, Aim.FOUND) and not _is_sharp(fit, stack):
                raise ValueError(_NO_WEIGHT)
            chi_square = stack.misfit / max(entries - rank, 1)
            return Posterior(fit, _scale(stack, state, rank), lambda: fit, True, chi_square, fit.is_free)
    if not state.weight:
        if not state.dof:
            raise ValueError(_NO_WEIGHT)
        sampled = Sampled(stack, space.in_units(units_from_columns(stack.columns), alone=True), 0.0, 0.0)
        rank = min(size - int(((stack.columns == 0) & ~is_fixed).sum()), entries)
        chi_square = stack.misfit / max(entries - rank, 1)
        return Posterior(sampled, _scale(stack, state, rank), lambda: None, True, chi_square, sampled.unseen())

    def dense() -> Dense | None:
        return Dense.with_prior(stack.triangle, space, state.weight) if fits else None

    scale, chi_square = math.sqrt(state.level.variance), stack.misfit / max(entries - state.dof, 1)
    if (triangle is not None or not space.has_root) and (whole := dense()) is not None:
        return Posterior(whole, scale, lambda: whole, False, chi_square, whole.is_free)
    if not space.has_root:
        raise ValueError(f"With {space.size} unknowns, error bars need weights as the metric, or the prior Smooth.")
    low_rank = None if is_fixed.any() else LowRank(stack, space, state.weight)
    gaussian = low_rank if low_rank and low_rank.is_whole() else Sampled(stack, space, state.weight, state.dof)
    return Posterior(gaussian, scale, dense, False, chi_square)


_NO_WEIGHT = (
    "Nothing shows that the data determine these unknowns, and the run has chosen no weight for a prior, so there is "
    "no posterior. Solve with a noise level or delta='auto', with alpha='auto' and without tau."
)


def _is_sharp(fit: Dense, stack: Stack) -> bool:
    """Whether least squares would have less error than the unknown has size, so that stopping early left it alone."""
    columns = stack.columns.to(fit.root)
    errors, sizes = (fit.root * columns[:, None]).norm(), (stack.space.read().to(columns) * columns).norm()
    return not fit.is_free.all() and bool(errors <= sizes)


def _is_as_given(summary: Summary) -> bool:
    return summary.aim is Aim.GIVEN and not summary.level.is_too_low


def _scale(stack: Stack, state: Summary, rank: float) -> float:
    if state.loss != "squares":
        residual, probe = map(stack.ranks.stack, (stack.residual, stack.probe))
        return math.sqrt(robust_variance(state.loss, residual, probe != 0, rank))
    if state.aim is Aim.GIVEN:
        return 1.0 if _is_as_given(state) else math.sqrt(state.level.found or 1.0)
    if sum(stack.entries) <= rank:
        raise ValueError("The fit leaves no residual from which to judge the noise. Give noise_std.")
    return math.sqrt(stack.misfit / (sum(stack.entries) - rank))
