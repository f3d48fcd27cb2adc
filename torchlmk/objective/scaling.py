"""The scaling of unknowns of unlike size, such as an amplitude of 10⁴ beside a time of 10⁻³, in the metric.

It decides which of many solutions is found, and so is part of the objective. The Euclidean metric is given up only on
evidence, and a given one never: the sizes at the start explain the Jacobian's columns, or the unknowns are separate
things. A scaling that only speeds up the steps is in `rules/step_scaling`.

The *sensitivity* of an unknown is the norm of its columns, in its scaling.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchlmk.derivatives.adjoint import COLUMN_PROBES, Adjoint
from torchlmk.inner.linear import root_matrix
from torchlmk.objective.regularizer import Regularizer
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.vectors import column_norms, norm

#: The variance of their logarithms above which sizes are unlike: a factor of 3 either way. Empirical.
_UNLIKE = math.log(3) ** 2
#: The least sensitivity that a scaling leaves, relative to the typical one, so that an unknown can start at zero.
#: Empirical.
_LEAST_SENSITIVITY = 0.01
#: The cycles in which the blocks are scaled anew. Empirical.
_RESCALING_CYCLES = 3
#: The growth of a block's sensitivity that calls for it. Empirical.
_RESCALING_GROWTH = 3.0
#: The factor on a flat block's scaling in the penalty, which then has a millionth of the weight: next to none.
_FREE = 1e3


class SweepScaling(NamedTuple):
    """The scaling as the first visits of a run show it."""

    values: Tensor | None = None
    sensitivities: list[float] | None = None  # of each block, the largest so far
    visits: int = 0
    first_residual: float = 0.0  # the largest of the first cycle

    def after_visit(
        self, adjoint: Adjoint, regularizer: Regularizer, point: Tensor, count: int, *, may_take_sizes: bool
    ) -> "SweepScaling":
        """To one of `count` equations."""
        space, state = regularizer.space, self._replace(visits=self.visits + 1)
        if not has_unlike_blocks(space):
            if self.visits or not (may_take_sizes and regularizer.is_metric_open):
                return state
            return state._replace(values=scaling_by_sizes(point, lambda: _floored(adjoint.columns, point, count)))
        if self.visits >= _RESCALING_CYCLES * max(count, 2):
            return state
        if self.visits < count:
            state = state._replace(first_residual=max(self.first_residual, adjoint.equation.norm))
        elif adjoint.equation.norm > _RESCALING_GROWTH * self.first_residual:
            # The sensitivities at a wild iterate would freeze a block for the rest of the run.
            return state
        # A block may have no effect at first, or on some equations.
        found = _block_sensitivities(space, adjoint, math.ceil(COLUMN_PROBES / count))
        found = list(map(max, found, self.sensitivities or found))
        if self.visits + 1 < count:
            sizes = [
                part.abs().min() * block.is_flat for part, block in zip(space.split(point), space.blocks, strict=True)
            ]
            floored = _floored(point.new_tensor(found), torch.stack(sizes), count).tolist()
            return state._replace(values=scaling_of_blocks(regularizer, floored), sensitivities=found)
        if (
            self.sensitivities
            and self.visits >= count
            and all(new <= _RESCALING_GROWTH * old for new, old in zip(found, self.sensitivities, strict=True))
        ):
            return state
        return state._replace(values=scaling_of_blocks(regularizer, found), sensitivities=found)


def scaling_by_jacobian(regularizer: Regularizer, start: Tensor, matrix: Tensor, rows: int) -> Tensor | None:
    """From the whole Jacobian, which has so many `rows` before it is compressed to `matrix`."""
    space, columns = regularizer.space, column_norms(matrix).to(start)
    if not has_unlike_blocks(space):
        return scaling_by_sizes(start, lambda: columns) if regularizer.is_metric_open and rows >= space.size else None
    scaling = scaling_of_blocks(
        regularizer, [norm(part.flatten()) for part in space.split(column_norms(matrix @ root_matrix(space)))]
    )
    for block, piece, own in zip(space.blocks, space.split(scaling), space.split(columns), strict=True):
        # Each entry of a flat unknown is as free as a single number, whatever its size.
        if block.is_flat and block.group["metric"] is None:
            piece.mul_(torch.where(own > 0, own.norm() / own, 1.0))
    return scaling


def scaling_by_sizes(start: Tensor, find_columns: Callable[[], Tensor]) -> Tensor | None:
    """The sizes at the `start`, if they are why the norms of the Jacobian's columns differ; else None."""
    sizes = start.abs()
    if not are_unlike(sizes):
        return None
    columns = find_columns()
    is_known = (sizes > 0) & (columns > 0)
    sensitivities = (sizes * columns)[is_known]
    if _log_variance(columns[is_known]) - _log_variance(sensitivities) <= _UNLIKE:
        return None
    typical = sensitivities.log().mean().exp()
    without_data = sizes.where(sizes > 0, sizes.max())
    with_data = torch.where(sizes > 0, torch.maximum(sizes, _LEAST_SENSITIVITY * typical / columns), typical / columns)
    return torch.where(columns > 0, with_data, without_data)


def scaling_of_blocks(regularizer: Regularizer, sensitivities: list[float]) -> Tensor:
    """One that makes all blocks equally sensitive, or else gives them the ratio of their given weights.

    The leading block keeps its metric, and with it its weight.
    """
    space, lead, weights = regularizer.space, regularizer.leading, regularizer.quadratic_weights
    scaling = torch.ones(space.size, dtype=space.dtype, device=space.device)
    for piece, weight, sensitivity in zip(space.split(scaling), weights, sensitivities, strict=True):
        if weight is not None:
            piece.fill_(math.sqrt((weights[lead] or weight) / weight))
        elif sensitivity:
            piece.fill_((sensitivities[lead] or max(sensitivities)) / sensitivity)
    return scaling


def block_scales(space: ParameterSpace, scaling: Tensor | None) -> list[float]:
    """One number for each block, of a `scaling` that was made for blocks."""
    return [1.0] * len(space.blocks) if scaling is None else [piece.max().item() for piece in space.split(scaling)]


def with_flat_blocks_free(space: ParameterSpace, scaling: Tensor | None, power: int = 1) -> Tensor | None:
    """The `scaling` of a penalty that regularizes some blocks, but not the flat ones. The `power` −1 undoes it."""
    if scaling is None or not is_partly_flat(space):
        return scaling
    return scaling * space.by_block(_FREE**power if block.is_flat else 1.0 for block in space.blocks)


def are_unlike(sizes: Tensor, *, beyond: float = 0.0) -> bool:
    """`beyond` is the variance that the scatter of an estimate adds to their logarithms."""
    return _log_variance(sizes[sizes > 0]) > _UNLIKE + beyond


def has_unlike_blocks(space: ParameterSpace) -> bool:
    """Whether the unknowns are separate things, such as an image and an offset, whose metrics have not been matched."""
    is_named = any(b.group.get("prior") for b in space.blocks) or all(b.is_named for b in space.blocks)
    is_matched = all(block.prior is None and block.group["metric"] is not None for block in space.blocks)
    return len(space.blocks) > 1 and is_named and not is_matched


def is_partly_flat(space: ParameterSpace) -> bool:
    """Whether there are flat unknowns, such as single numbers, beside others that may be regularized."""
    return has_unlike_blocks(space) and len({block.is_flat for block in space.blocks}) > 1


def _floored(columns: Tensor, start: Tensor, count: int) -> Tensor:
    """One equation of several may all but miss an unknown, such as a peak beyond its rows. That shows no scale."""
    least = _LEAST_SENSITIVITY * (columns * start.abs()).max() / start.abs()
    return columns.maximum(least).where((start != 0) & (count > 1), columns)


def _block_sensitivities(space: ParameterSpace, adjoint: Adjoint, draws: int) -> list[float]:
    """The Frobenius norm of each block's columns in its metric, by Hutchinson's estimate.

    From a single draw, that of a block with few entries is often several times too small.
    """
    probes = (adjoint.vjp(adjoint.signs(draw)) if draw else adjoint.probe for draw in range(draws))
    squares = reduce(torch.add, (probe * space.inverse_gram(probe) for probe in probes)) / draws
    return [math.sqrt(abs(part.sum().item())) for part in space.split(squares)]


def _log_variance(values: Tensor) -> float:
    return values.log().var(correction=0).item() if len(values) else 0.0
