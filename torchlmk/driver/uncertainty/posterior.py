"""Which Gaussian describes a result, if any."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch

from torchlmk.derivatives.stack import Stack
from torchlmk.driver.uncertainty.gaussians import Dense, Gaussian, LowRank, Sampled
from torchlmk.rules.determined import BY_CHANCE
from torchlmk.rules.summary import Aim, Summary
from torchlmk.rules.units import units_from_columns
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.vectors import MEMORY_BUDGET

#: Up to this many unknowns, the dense formula costs less than samples would.
_CHEAP = 1500


class Posterior(NamedTuple):
    gaussian: Gaussian  # for noise of the variance 1
    scale: float  # the noise's standard deviation
    dense: Callable[[], Dense | None]  # None if it does not fit in memory
    is_fit: bool  # whether the data alone speak, and no prior
    reduced_chi_square: float


def posterior(stack: Stack, space: ParameterSpace, state: Summary, has_finish: bool) -> Posterior:
    """`space` has the metric of the finish, and `state` is its last."""
    if space.has_penalties:
        raise ValueError(
            "This prior is not Gaussian, so the linearization has no posterior. Error bars need Smooth, Phases, a "
            "metric or no prior."
        )
    stack.prepare()
    fits = 8 * space.size * max(stack.rows, 4 * space.size) <= MEMORY_BUDGET
    triangle = stack.triangle() if fits and (space.size <= _CHEAP or not state.weight) else None
    is_stated = any(block.prior is not None or block.inverse_gram is not None for block in space.blocks)
    entries = sum(stack.entries)
    if triangle is not None and not (state.weight and is_stated):
        fit = Dense.of_data(triangle, stack.product_eps)
        rank = fit.root.shape[1]
        # A weight that nobody stated says nothing about unknowns that the data leave open.
        if not state.weight or (rank - state.dof <= BY_CHANCE and 2 * rank >= space.size):
            if not has_finish and state.aim in (Aim.GIVEN, Aim.FOUND) and not _is_sharp(fit, stack):
                raise ValueError(_NO_WEIGHT)
            return Posterior(fit, _scale(stack, state, rank), lambda: fit, True, stack.misfit / max(entries - rank, 1))
    chi_square = stack.misfit / max(entries - state.dof, 1)
    if not state.weight:
        if not state.dof:
            raise ValueError(_NO_WEIGHT)
        scaled = space.in_units(units_from_columns(stack.columns), alone=True)
        return Posterior(
            Sampled(stack, scaled, 0.0, 0.0), _scale(stack, state, state.dof), lambda: None, True, chi_square
        )

    def dense() -> Dense | None:
        return (
            Dense.with_prior(stack.triangle() if triangle is None else triangle, space, state.weight) if fits else None
        )

    scale = math.sqrt(state.level.variance)
    if (triangle is not None or not space.has_root) and (whole := dense()) is not None:
        return Posterior(whole, scale, lambda: whole, False, chi_square)
    if not space.has_root:
        raise ValueError(f"With {space.size} unknowns, error bars need weights as the metric, or the prior Smooth.")
    gaussian: Gaussian = LowRank(stack, space, state.weight)
    if not (isinstance(gaussian, LowRank) and gaussian.is_whole()):
        gaussian = Sampled(stack, space, state.weight, state.dof)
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


def _scale(stack: Stack, state: Summary, rank: float) -> float:
    if state.aim is Aim.GIVEN:
        return math.sqrt(state.level.found or 1.0) if state.level.is_too_low else 1.0
    if sum(stack.entries) <= rank:
        raise ValueError("The fit leaves no residual from which to judge the noise. Give noise_std.")
    return math.sqrt(stack.misfit / (sum(stack.entries) - rank))


def on_bounds(space: ParameterSpace) -> torch.Tensor:
    point = space.read()
    masks = [space.held(point, torch.full_like(point, sign)) for sign in (1, -1)]
    return sum((mask for mask in masks if mask is not None), torch.zeros_like(point)) > 0
