"""Tells apart the reasons for which a step makes no progress.

The closure returns only a difference, so the size of its rounding noise is inferred from the derivative: rounding
the unknown changes the residual by about eps·‖x ∘ Aᵀw‖, for random signs w.
"""

import math

import torch
from torch import Tensor

from torchlmk.derivatives.taylor import second_order_residual
from torchlmk.devices import on_host
from torchlmk.optim.visit import Visit
from torchlmk.rules.record import Finding
from torchlmk.rules.stopping import Progress, is_nearly_exact, stationary_within
from torchlmk.space.vectors import dot, norm, without

#: A derivative is negligible if doubling the unknown changes the residual by less than this power of eps. Empirical.
_NEGLIGIBLE = 0.8
#: A residual within this many times its rounding noise is zero. Empirical.
_ROUNDINGS = 4
#: Where Krylov steps still reduce ‖r‖², one unknown alone must offer this many times as much. Empirical.
_NEGLECT = 10
#: Noise aligns the residual with a column by fewer standard deviations than this. A convention.
_SIGNIFICANT = 5
#: The unknowns that are tried, of those whose columns are best aligned with the residual. Empirical.
_SUSPECTS = 3


def has_no_gradient(visit: Visit) -> bool:
    """Whether Aᵀr is zero, or so small that it may be rounding noise and indeed fails to predict."""
    gradient, size = visit.jacobian.gradient, visit.jacobian.gradient_norm
    if size == 0:
        return True
    if not _is_negligible(visit, size):
        return False
    step = gradient / -size * (math.sqrt(visit.jacobian.eps) * visit.equation.norm / size)
    return not _is_as_predicted(visit, gradient, step)


def neglects_an_unknown(visit: Visit, possible: float = 0.0) -> bool:
    """Whether moving one unknown alone would remove far more than the share of ‖r‖² that steps find `possible`.

    That takes a column that is aligned with r, which depends on no unit. A column that vanishes at a minimum keeps its
    cosine, so a trial must also confirm the reduction.
    """
    jacobian, size = visit.jacobian, visit.equation.norm
    least = max(stationary_within(jacobian.eps, visit.rounding / size), math.sqrt(_NEGLECT * possible))
    if visit.noise:
        least = max(least, _SIGNIFICANT / math.sqrt(jacobian.rows))
    gradient = without(
        jacobian.gradient, visit.space.active_bounds(visit.origin, jacobian.gradient, with_frozen_groups=True)
    )
    columns = jacobian.columns
    cosines = (gradient.abs() / columns).where(columns > 0, 0.0).topk(min(_SUSPECTS, len(columns)))
    for cosine, index in zip(cosines.values.tolist(), cosines.indices.tolist(), strict=True):
        if cosine <= least:
            break
        step = torch.zeros_like(gradient)
        step[index] = -size * min(math.sqrt(visit.space.eps) / min(cosine, 1.0), cosine**2 / 4) / gradient[index]
        if _is_as_predicted(visit, gradient, step):
            return True
    return False


def inspect(visit: Visit, progress: Progress, first_norm: float, is_loss: bool) -> Finding:
    """Classify the equation at the start of `visit`, and set `visit.rounding`. Costs one backward pass, mostly."""
    jacobian, residual_norm, eps = visit.jacobian, visit.equation.norm, visit.jacobian.eps
    probe, probe_norm = jacobian.probe, norm(jacobian.probe)
    sensitivity = norm(probe * visit.origin)
    # A solution at 0 has no size of its own, and is reached once it is rounding noise of earlier iterates.
    floor = eps**2 * progress.largest_size * probe_norm
    visit.rounding = max(eps * sensitivity, floor)
    if residual_norm <= math.sqrt(eps) * first_norm:
        visit.rounding = max(visit.rounding, _grain(visit) / 2)
    # The noise of one large row may hide small ones that are still converging.
    if residual_norm <= _ROUNDINGS * (floor if progress.is_improving else visit.rounding):
        return Finding.EXACT
    if is_nearly_exact(eps, visit.rounding / residual_norm):
        return Finding.NEARLY_EXACT
    gradient = without(jacobian.gradient, visit.active)
    tolerance = stationary_within(eps, visit.rounding / residual_norm)
    if is_loss and residual_norm < first_norm:
        # The root of a loss has no derivative left at its minimum, so the gradient is compared with the loss itself.
        is_small = norm(gradient) * progress.largest_size <= tolerance * residual_norm
        return Finding.STATIONARY if is_small else Finding.UNFIT
    if probe_norm == 0 or (_is_negligible(visit, probe_norm) and has_no_gradient(visit)):
        return Finding.FLAT
    is_small = norm(gradient) <= tolerance * probe_norm and norm(gradient * visit.origin) <= tolerance * sensitivity
    return Finding.STATIONARY if is_small and not neglects_an_unknown(visit) else Finding.UNFIT


def _is_negligible(visit: Visit, derivative_norm: float) -> bool:
    return 0 < derivative_norm * visit.origin_norm <= visit.jacobian.eps**_NEGLIGIBLE * visit.equation.norm


def _is_as_predicted(visit: Visit, gradient: Tensor, step: Tensor) -> bool:
    """Whether a short `step` lowers ‖r‖ about as its `gradient` predicts; also if there is no telling."""
    target = visit.space.clamp(visit.origin + step)
    predicted = dot(gradient, visit.origin - target)
    if not (target.isfinite().all() and predicted > -dot(gradient, step) / 10):
        return False
    actual = _reduction(visit, target)
    return actual is None or 0.5 < actual / predicted < 2


def _reduction(visit: Visit, point: Tensor) -> float | None:
    """How much lower ‖r‖ is at `point`, if that can be found. The parameters and their graph stay as they are."""
    space, equation = visit.space, visit.equation
    if equation.evaluate is None:
        reached = second_order_residual(visit.jacobian, point - visit.origin)
        return None if reached is None else equation.norm - equation.norm_of(reached)
    try:
        space.write(point, keep_graph=True)
        return equation.norm - equation.trial()[1]
    finally:
        space.write(visit.origin, keep_graph=True)


def _grain(visit: Visit) -> float:
    """A difference of large numbers is a multiple of their last bit; this is the norm of those bits."""
    residual = on_host(visit.equation.residual.detach())
    mantissa, exponent = torch.frexp(residual)
    digits = (mantissa * 2.0**53).long()
    bits = torch.ldexp((digits & -digits).double(), (exponent - 53).double())
    return visit.equation.norm_of(bits)
