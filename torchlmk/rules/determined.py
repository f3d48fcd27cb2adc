"""Whether the data determine every unknown, so that the least-squares solution needs no regularization.

It is judged with each column of the derivative scaled to unit length, and so depends on no unit.
"""

import math
from collections.abc import Callable

import numpy as np
from torch import Tensor

from torchlmk.derivatives.operator import View, without
from torchlmk.derivatives.stack import Stack
from torchlmk.inner.ritz import Quadratic
from torchlmk.rules.units import units_from_columns
from torchlmk.rules.weight import DOF_FACTOR
from torchlmk.space.vectors import norm, random_signs

#: So many directions can lack signal by chance, where the start happens to be right.
_BY_CHANCE = 3.0
#: A solve has seen every direction once this much is left of random signs, which put 1 on each.
_UNSEEN = 0.01
#: The spectrum is searched for twice as many steps as the choice of the weight took, and for at least these.
_LEAST_STEPS = 64


def is_determined(
    stack: Stack,
    held: Tensor | None,
    sizes: Tensor,
    variance: float,
    dof: float,
    steps: int,
    dof_from_zero: Callable[[], float],
) -> bool:
    """Judge at a regularized solution that spends `dof` degrees of freedom, on unknowns of these `sizes`.

    Least squares must have less error than the unknown has size; and regularization, whether towards the start or
    towards zero, must not be able to remove most of that error.
    """
    is_seen = stack.columns > 0
    count = int(is_seen.sum())
    if not 0 < count <= sum(stack.entries):
        return False
    scaled = View(stack, stack.space.in_units(units_from_columns(stack.columns, 1.0)))
    spectrum = Quadratic(scaled, None, random_signs(len(sizes), 0, sizes) * stack.columns)
    signal = norm(sizes * stack.columns) ** 2
    while True:
        counts = np.maximum(spectrum.slopes**2, 1.0)
        # These only grow with further steps.
        errors = variance * counts / spectrum.values.clip((4 * stack.eps) ** 2 * spectrum.values.max(), None)
        if errors.sum() > signal or spectrum.values.min() <= (4 * stack.eps) ** 2 * spectrum.values.max():
            return False
        if spectrum.defect(0.0) <= _UNSEEN:
            break
        if not spectrum.can_grow or (spectrum.steps >= max(_LEAST_STEPS, 2 * steps) and not stack.is_explicit):
            return False
        spectrum.grow()
    free = count if held is None else int((is_seen & ~held).sum())

    def keeps_most_error(dof: float) -> bool:
        # The weakest directions are the ones dropped.
        removed = np.interp(
            free - dof - _BY_CHANCE, np.append(0, counts[::-1].cumsum()), np.append(0, errors[::-1].cumsum())
        )
        return bool(removed <= errors.sum() / 2)

    return keeps_most_error(dof) or _hides_signal(stack, scaled, held, free, dof) or keeps_most_error(dof_from_zero())


def _hides_signal(stack: Stack, scaled: View, held: Tensor | None, free: int, dof: float) -> bool:
    """Whether least squares has the lower risk after all, as where units keep a Krylov space from some unknowns."""
    model = Quadratic(scaled, held, without(stack.gradient, held))
    while model.can_grow and model.defect(0.0) > math.sqrt(stack.eps) * model.length:
        model.grow()
    gain, spare = model.fit(0.0).slope, sum(stack.entries) - free
    return gain * spare > 2 * DOF_FACTOR * (stack.misfit - gain) * max(free - dof, _BY_CHANCE) and spare > _BY_CHANCE
