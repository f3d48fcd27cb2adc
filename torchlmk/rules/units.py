"""Units for unknowns of unlike size, such as an amplitude of 10⁴ beside a time of 10⁻³, where no metric was given.

The metric decides which of many solutions is found, so the Euclidean one is given up only on evidence: the start shows
the units, or the run is stuck because of them.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchlmk.derivatives.adjoint import Adjoint
from torchlmk.space.groups import Block
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.vectors import dot

#: How much lower ‖r‖ is at a point, or None if that cannot be found.
Gain = Callable[[Tensor], float | None]
#: The unknowns that are tried, of those whose columns are best aligned with the residual.
_SUSPECTS = 3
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


class Units(NamedTuple):
    """Those that the first visits of a run show."""

    values: Tensor | None = None
    effects: list[float] | None = None  # of each named unknown on the residual
    visits: int = 0

    def seen(self, adjoint: Adjoint, point: Tensor, count: int, *, may_take_sizes: bool) -> "Units":
        """After a visit to one of `count` equations."""
        space, units = adjoint.space, self._replace(visits=self.visits + 1)
        if not has_unlike_blocks(space):
            if self.visits or not (may_take_sizes and is_metric_open(space)):
                return units
            return units._replace(values=units_from_sizes(point, lambda: _as_if_seen(adjoint.columns, point, count)))
        if self.visits >= _BALANCING_CYCLES * max(count, 2):
            return units
        # An unknown may have no effect at first, or on some equations, so each one's largest effect so far counts.
        effects = effects_of_blocks(space, adjoint.probe)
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


def towards_sizes(units: Tensor, point: Tensor) -> Tensor:
    return units.where(point == 0, torch.maximum(_SHRINKING * units, point.abs()))


def _as_if_seen(columns: Tensor, start: Tensor, count: int) -> Tensor:
    """One equation of several may all but miss an unknown, such as a peak beyond its rows. That shows no unit."""
    least = _LEAST_EFFECT * (columns * start.abs()).max() / start.abs()
    return columns.maximum(least).where((start != 0) & (count > 1), columns)


def is_metric_open(space: ParameterSpace) -> bool:
    """Whether the caller has said nothing about the sizes of the unknowns."""
    return space.euclidean and not space.has_priors


def are_unlike(sizes: Tensor) -> bool:
    return _spread(sizes[sizes > 0]) > _UNLIKE


def units_from_sizes(start: Tensor, find_columns: Callable[[], Tensor]) -> Tensor | None:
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


def effects_of_blocks(space: ParameterSpace, probe: Tensor) -> list[float]:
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


def is_neglecting(
    space: ParameterSpace, point: Tensor, gradient: Tensor, columns: Tensor, size: float, least: float, gain: Gain
) -> bool:
    """Whether ‖r‖ = `size`, which has this `gradient`, can be lowered by moving one unknown. It depends on no unit.

    That takes a column whose cosine with r is above `least`. A column that vanishes at a minimum keeps its cosine, so
    the model must also bear the decrease out.
    """
    cosines = (gradient.abs() / columns).where(columns > 0, 0.0).topk(min(_SUSPECTS, len(point)))
    for cosine, index in zip(cosines.values.tolist(), cosines.indices.tolist(), strict=True):
        if cosine <= least:
            break
        step = torch.zeros_like(point)
        step[index] = -size * min(math.sqrt(space.eps) / min(cosine, 1.0), cosine**2 / 4) / gradient[index]
        if is_gradient_real(space, point, gradient, step, gain):
            return True
    return False


def is_gradient_real(space: ParameterSpace, point: Tensor, gradient: Tensor, step: Tensor, gain: Gain) -> bool:
    """Whether a short `step` lowers ‖r‖ about as its `gradient` predicts; also if there is no telling."""
    target = space.clamp(point + step)
    predicted = dot(gradient, point - target)
    if not (target.isfinite().all() and predicted > -dot(gradient, step) / 10):
        return False
    actual = gain(target)
    return actual is None or 0.5 < actual / predicted < 2


def _spread(values: Tensor) -> float:
    return values.log().var(correction=0).item() if len(values) else 0.0
