"""Units for unknowns of unlike size, such as an amplitude of 10⁴ beside a time of 10⁻³, where no metric was given.

The metric decides which of many solutions is found, so the Euclidean one is given up only on evidence: the start shows
the units, or the run is stuck because of them.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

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


def units_from_sizes(start: Tensor, find_columns: Callable[[], Tensor]) -> Tensor | None:
    """The sizes at the `start`, if they are why the norms of the derivative's columns differ; else None."""
    sizes = start.abs()
    if _spread(sizes[sizes > 0]) <= _UNLIKE:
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
