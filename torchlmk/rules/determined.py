"""Whether the data determine every unknown, so that the least-squares solution needs no regularization.

It is judged with each column of the derivative scaled to unit length, and so depends on no unit.
"""

import math
from collections.abc import Callable

import numpy as np
from torch import Tensor

from torchlmk.derivatives.operator import View
from torchlmk.derivatives.stack import Stack
from torchlmk.inner.ritz import Quadratic
from torchlmk.rules.units import units_from_columns
from torchlmk.rules.weight import DOF_FACTOR
from torchlmk.space.vectors import norm, random_signs, without

#: So many directions can lack signal by chance, where the start happens to be right.
BY_CHANCE = 3.0
#: A solve has seen every direction once this much is left of random signs, which put 1 on each.
_UNSEEN = 0.01
#: Where the errors are this many times those of orthogonal columns, the choice of the weight needs no second opinion.
_INFLATED = 30.0
#: The spectrum is searched for half again as many steps as the choice of the weight took, and for at least these.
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
    scaled = View(stack, stack.space.in_units(units_from_columns(stack.columns, 1.0), alone=True))
    spectrum = Quadratic(scaled, None, random_signs(len(sizes), 0, sizes) * stack.columns)
    # What regularization has left unfitted is signal too.
    signal = norm(sizes * stack.columns) ** 2 + norm((stack.gradient / stack.columns)[is_seen]) ** 2
    free = count if held is None else int((is_seen & (held == 0)).sum())
    while True:
        if spectrum.values.min() <= (4 * stack.eps) ** 2 * spectrum.values.max():
            return False
        counts = np.maximum(spectrum.slopes**2, 1.0)
        # Their sum only grows with further steps.
        errors = variance * counts / spectrum.values
        if errors.sum() > signal:
            return False
        if spectrum.defect(0.0) <= _UNSEEN:
            break
        is_ill_posed = errors.sum() > _INFLATED * variance * count and not _keeps_most(errors, counts, free - dof)
        is_costly = not stack.is_explicit and (is_ill_posed or spectrum.steps >= max(_LEAST_STEPS, 1.5 * steps))
        if is_costly or not spectrum.can_grow:
            return False
        spectrum.grow()
    return (
        _keeps_most(errors, counts, free - dof)
        or _hides_signal(stack, scaled, held, free, dof)
        or _keeps_most(errors, counts, free - dof_from_zero())
    )


def _keeps_most(errors: np.ndarray, counts: np.ndarray, dropped: float) -> bool:
    """Whether half of the error remains once the weakest directions are `dropped`."""
    removed = np.interp(dropped - BY_CHANCE, np.append(0, counts[::-1].cumsum()), np.append(0, errors[::-1].cumsum()))
    return bool(removed <= errors.sum() / 2)


def _hides_signal(stack: Stack, scaled: View, held: Tensor | None, free: int, dof: float) -> bool:
    """Whether least squares has the lower risk after all, as where units keep a Krylov space from some unknowns."""
    model = Quadratic(scaled, held, without(stack.gradient, held))
    while model.can_grow and model.defect(0.0) > math.sqrt(stack.eps) * model.length:
        model.grow()
    gain, spare = model.fit(0.0).slope, sum(stack.entries) - free
    return gain * spare > 2 * DOF_FACTOR * (stack.misfit - gain) * max(free - dof, BY_CHANCE) and spare > BY_CHANCE
