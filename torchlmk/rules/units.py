"""Units for unknowns of unlike size, such as an amplitude of 10⁴ beside a time of 10⁻³. Every rule for them is here.

Units of the *metric* decide which of many solutions is found, so the Euclidean one is given up only on evidence, and a
given one never: the sizes at the start explain the derivative's columns, or the unknowns are separate things.
Units of the *steps* decide only how soon a unique solution is found, and go by the columns.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchlmk.derivatives.adjoint import Adjoint
from torchlmk.inner.linear import root_matrix
from torchlmk.space.groups import Block
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.vectors import column_norms, norm

#: Sizes are units if they take this much off the variance of the columns' logarithms: a factor of 3 either way.
_UNLIKE = math.log(3) ** 2
#: No unit has less than this share of the typical effect on the residual, so that an unknown can start at zero.
_LEAST_EFFECT = 0.01
#: A unit follows its unknown downwards by at most this factor in a step, so that the unknown can cross zero.
_SHRINKING = 0.7
#: Named unknowns are balanced anew in so many cycles, whenever the effect of one has grown by the second factor.
_BALANCING_CYCLES, _OUTDATED = 3, 3.0
#: A flat unknown beside a field is next to free: its unit has this many times the effect of the whole field's.
_FREE = 1e3
#: A proximal step exceeds a typical long one by at most this factor.
_LONGEST = 10.0


class Units(NamedTuple):
    """Of the metric, as the first visits of a run show them."""

    values: Tensor | None = None
    effects: list[float] | None = None  # of each named unknown on the residual
    visits: int = 0

    def seen(self, adjoint: Adjoint, point: Tensor, count: int, *, may_take_sizes: bool) -> "Units":
        """After a visit to one of `count` equations."""
        space, units = adjoint.space, self._replace(visits=self.visits + 1)
        if not has_unlike_blocks(space):
            if self.visits or not (may_take_sizes and is_metric_open(space)):
                return units
            return units._replace(values=_units_from_sizes(point, lambda: _as_if_seen(adjoint.columns, point, count)))
        if self.visits >= _BALANCING_CYCLES * max(count, 2):
            return units
        # An unknown may have no effect at first, or on some equations, so each one's largest effect so far counts.
        effects = _effects_of_blocks(space, adjoint.probe)
        effects = list(map(max, effects, self.effects or effects))
        if self.visits + 1 < count:
            sizes = [
                part.abs().min() * block.is_flat for part, block in zip(space.split(point), space.blocks, strict=True)
            ]
            floors = _as_if_seen(point.new_tensor(effects), torch.stack(sizes), count).tolist()
            return units._replace(values=units_of_blocks(space, floors), effects=effects)
        if (
            self.effects
            and self.visits >= count
            and all(new <= _OUTDATED * old for new, old in zip(effects, self.effects, strict=True))
        ):
            return units
        return units._replace(values=units_of_blocks(space, effects), effects=effects)


def units_of_matrix(space: ParameterSpace, start: Tensor, matrix: Tensor, rows: int) -> Tensor | None:
    """Of the metric, from the whole derivative, which has so many `rows` before it is compressed to `matrix`."""
    columns = column_norms(matrix).to(start)
    if not has_unlike_blocks(space):
        return _units_from_sizes(start, lambda: columns) if is_metric_open(space) and rows >= space.size else None
    units = units_of_blocks(
        space, [norm(part.flatten()) for part in space.split(column_norms(matrix @ root_matrix(space)))]
    )
    for block, piece, own in zip(space.blocks, space.split(units), space.split(columns), strict=True):
        # Each entry of a flat unknown is as free as a single number, whatever its size.
        if block.is_flat and block.group["metric"] is None:
            piece.mul_(torch.where(own > 0, own.norm() / own, 1.0))
    return units


class StepUnits(NamedTuple):
    """Of dense steps: relative if the sizes at the start are units, else by the longest columns so far (Moré, 1978)."""

    values: Tensor
    is_relative: bool

    @classmethod
    def first(cls, start: Tensor, columns: Tensor) -> "StepUnits":
        sizes = _units_from_sizes(start.to(columns), lambda: columns)
        return cls(units_from_columns(columns) if sizes is None else sizes, sizes is not None)

    def at(self, point: Tensor, columns: Tensor) -> "StepUnits":
        values, sizes = self.values.cpu(), point.to(columns).abs()
        if self.is_relative:
            return self._replace(values=values.where(sizes == 0, sizes.maximum(_SHRINKING * values)))
        return self._replace(values=units_from_columns(columns).minimum(values))


def units_of_fit(space: ParameterSpace, columns: Tensor, present: Tensor | None, rows: int) -> Tensor | None:
    """Of steps towards least squares without a matrix; None if the `present` ones, of the metric, will do."""
    # With fewer numbers than unknowns, the metric decides which solution is found.
    is_free = (is_metric_open(space) or present is not None) and rows >= space.size
    return (
        units_from_columns(columns) if is_free and are_unlike(columns * (1 if present is None else present)) else None
    )


def factors_under_penalty(columns: Tensor) -> Tensor:
    """On proximal steps: the inverse of each entry's curvature, but at most a multiple of what the weaker half has."""
    squares = columns.square()
    seen = squares[squares > 0]
    return 1 / (squares + seen[seen <= seen.median()].median() / _LONGEST)


def _as_if_seen(columns: Tensor, start: Tensor, count: int) -> Tensor:
    """One equation of several may all but miss an unknown, such as a peak beyond its rows. That shows no unit."""
    least = _LEAST_EFFECT * (columns * start.abs()).max() / start.abs()
    return columns.maximum(least).where((start != 0) & (count > 1), columns)


def is_metric_open(space: ParameterSpace) -> bool:
    """Whether the caller has said nothing about the sizes of the unknowns."""
    return space.euclidean and not space.has_priors


def are_unlike(sizes: Tensor) -> bool:
    return _spread(sizes[sizes > 0]) > _UNLIKE


def _units_from_sizes(start: Tensor, find_columns: Callable[[], Tensor]) -> Tensor | None:
    """The sizes at the `start`, if they are why the norms of the derivative's columns differ; else None."""
    sizes = start.abs()
    if not are_unlike(sizes):
        return None
    columns = find_columns()
    is_known = (sizes > 0) & (columns > 0)
    effects = (sizes * columns)[is_known]
    if _spread(columns[is_known]) - _spread(effects) <= _UNLIKE:
        return None
    typical = effects.log().mean().exp()
    unseen = sizes.where(sizes > 0, sizes.max())
    by_effect = torch.where(sizes > 0, torch.maximum(sizes, _LEAST_EFFECT * typical / columns), typical / columns)
    return torch.where(columns > 0, by_effect, unseen)


def units_from_columns(columns: Tensor) -> Tensor:
    """The step in each unknown that changes the residual by 1."""
    units = 1 / columns
    return units.where(units.isfinite() & (units > 0), 1.0)


def has_unlike_blocks(space: ParameterSpace) -> bool:
    """Whether the unknowns are separate things, such as a field and a gain, whose metrics have not been matched."""
    is_named = any(b.group.get("prior") for b in space.blocks) or all(b.is_named for b in space.blocks)
    is_matched = all(block.prior is None and block.group["metric"] is not None for block in space.blocks)
    return len(space.blocks) > 1 and is_named and not is_matched


def _effects_of_blocks(space: ParameterSpace, probe: Tensor) -> list[float]:
    """The Frobenius norm of each block's columns, in its metric, from a `probe` Aᵀw of random signs w."""
    return [math.sqrt(abs(part.sum().item())) for part in space.split(probe * space.inverse_gram(probe))]


def has_numbers_beside_fields(space: ParameterSpace) -> bool:
    return has_unlike_blocks(space) and len({block.is_flat for block in space.blocks}) > 1


def freeing_numbers(space: ParameterSpace, units: Tensor | None) -> Tensor | None:
    """The `units` for a penalty, which is to hold back the fields among named unknowns, but not the flat ones."""
    if units is None or not has_numbers_beside_fields(space):
        return units
    return units * space.by_block(_FREE if block.is_flat else 1.0 for block in space.blocks)


def units_of_blocks(space: ParameterSpace, effects: list[float]) -> Tensor:
    """Units that give every block the same effect. The leading one keeps its metric, and with it its weight."""
    lead = leading_block(space)
    units = torch.ones(space.size, dtype=space.dtype, device=space.device)
    for block, piece, effect in zip(space.blocks, space.split(units), effects, strict=True):
        if (weight := quadratic_weight(block)) is not None:
            piece.fill_(math.sqrt((quadratic_weight(space.blocks[lead]) or weight) / weight))
        elif effect:
            piece.fill_((effects[lead] or max(effects)) / effect)
    return units


def block_units(space: ParameterSpace) -> list[float]:
    """One number for each block of a space that is in the units of its blocks."""
    return [1.0] * len(space.blocks) if space.units is None else [p.max().item() for p in space.split(space.units)]


def leading_block(space: ParameterSpace) -> int:
    """The one that the reported weight belongs to: with a weight given, else with a prior, else the largest."""
    ranks = [(quadratic_weight(b) is not None, b.prior is not None, b.shape.numel()) for b in space.blocks]
    return ranks.index(max(ranks))


def quadratic_weight(block: Block) -> float | None:
    return block.prior.weight if block.prior is not None and block.shrink is None else None


def _spread(values: Tensor) -> float:
    return values.log().var(correction=0).item() if len(values) else 0.0
