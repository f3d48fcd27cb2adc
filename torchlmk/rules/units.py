"""Units for unknowns of unlike size, such as an amplitude of 10⁴ beside a time of 10⁻³, where no metric was given.

The metric decides which of many solutions is found, so the Euclidean one is given up only on evidence: the start shows
the units, or the run is stuck because of them.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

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
#: A residual this many times above its threshold is not put down to a level that is too low.
FAR = 10.0
#: Unknowns of one kind do not move this many times further than the best seen ones.
_OUTGROWN = 30.0


def are_unlike(sizes: Tensor) -> bool:
    return _spread(sizes[sizes > 0]) > _UNLIKE


def may_take_columns(excess: float, entries: int, unknowns: int) -> bool:
    """Whether the units of the columns are safe for a residual that is `excess` times its threshold.

    In them even the weakest unknown fits its share of the noise, with however large a value. Noise above the given
    level must not be able to reach the threshold in that way.
    """
    return entries >= unknowns and (excess > FAR or excess**2 * (entries - unknowns) > entries)


def has_outgrown(moves: Tensor, weights: Tensor) -> bool:
    """Whether some unknown has moved far further than those of large `weights`, the squares of their gradients."""
    return bool(moves.square().max() * weights.sum() > _OUTGROWN**2 * (weights @ moves.square()))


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


def units_from_columns(columns: Tensor, effect: float) -> Tensor:
    """The step in each unknown that changes the residual by `effect`."""
    units = effect / columns
    return units.where(units.isfinite() & (units > 0), 1.0)


def has_unlike_blocks(space: ParameterSpace) -> bool:
    """Whether the unknowns are separate things, such as a field and a gain, whose metrics have not been matched."""
    is_named = space.has_priors or all("unknown" in block.group for block in space.blocks)
    is_matched = all(block.prior is None and block.group["metric"] is not None for block in space.blocks)
    return len(space.blocks) > 1 and is_named and not is_matched


def effects_of_blocks(space: ParameterSpace, probes: list[Tensor]) -> list[float]:
    """The Frobenius norm of each block's columns, in its metric, from `probes` Aᵀw of random signs w."""
    squares = [[part.sum().item() for part in space.split(probe * space.inverse_gram(probe))] for probe in probes]
    return [math.sqrt(abs(sum(some)) / len(probes)) for some in zip(*squares, strict=True)]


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


def following(units: Tensor, point: Tensor) -> Tensor:
    """`units`, moved towards the present sizes."""
    return torch.where(point == 0, units, torch.maximum(_SHRINKING * units, point.abs()))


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
