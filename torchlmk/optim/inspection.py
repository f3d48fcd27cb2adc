"""Tells apart the reasons for which a step makes no progress.

The closure returns only a difference, so the size of its rounding noise is inferred from the derivative: rounding
the unknown changes the residual by about eps·‖x ∘ Aᵀw‖, for random signs w.
"""

import torch

from torchlmk.optim.visit import Visit
from torchlmk.rules.record import Finding
from torchlmk.rules.stopping import Progress
from torchlmk.space.vectors import dot, norm


def has_no_gradient(visit: Visit) -> bool:
    """Whether Aᵀr is zero, or so small that doubling the unknown would not change the residual."""
    gradient_norm = norm(visit.jacobian.gradient)
    if gradient_norm == 0:
        return True
    return _is_negligible(visit, gradient_norm) and not _gradient_is_real(visit, gradient_norm)


def inspect(visit: Visit, progress: Progress, first_norm: float, is_loss: bool) -> Finding:
    """Classify the equation at the start of `visit`, and set `visit.rounding`. Costs one backward pass."""
    jacobian, residual_norm, eps = visit.jacobian, visit.equation.norm, visit.jacobian.eps
    probe, probe_norm = jacobian.probe, norm(jacobian.probe)
    sensitivity = norm(probe * visit.origin)
    # A solution at 0 has no size of its own, and is reached once it is rounding noise of earlier iterates.
    floor = eps**2 * progress.largest_size * probe_norm
    visit.rounding = max(eps * sensitivity, floor)
    if residual_norm <= eps**0.5 * first_norm:
        visit.rounding = max(visit.rounding, _grain(visit) / 2)
    # The noise of one large row may hide small ones that are still converging.
    if residual_norm <= 4 * (floor if progress.is_improving else visit.rounding):
        return Finding.EXACT
    if residual_norm <= eps**-0.25 * visit.rounding:
        return Finding.NEARLY_EXACT
    gradient = jacobian.gradient if visit.held is None else jacobian.gradient.masked_fill(visit.held, 0.0)
    tolerance = eps ** (1 / 3) + 10 * visit.rounding / residual_norm
    if is_loss and residual_norm < first_norm:
        # The root of a loss has no derivative left at its minimum, so the gradient is compared with the loss itself.
        return (
            Finding.STATIONARY if norm(gradient) * progress.largest_size <= tolerance * residual_norm else Finding.UNFIT
        )
    if probe_norm == 0 or _is_negligible(visit, probe_norm):
        return Finding.FLAT
    if norm(gradient) <= tolerance * probe_norm and norm(gradient * visit.origin) <= tolerance * sensitivity:
        return Finding.STATIONARY
    return Finding.UNFIT


def _is_negligible(visit: Visit, derivative_norm: float) -> bool:
    return 0 < derivative_norm * norm(visit.origin) <= visit.jacobian.eps**0.8 * visit.equation.norm


def _gradient_is_real(visit: Visit, gradient_norm: float) -> bool:
    """A tiny gradient may be rounding noise, or the unknown may just be tiny. Only the former fails to predict."""
    space, equation, gradient = visit.space, visit.equation, visit.jacobian.gradient
    if equation.evaluate is None:
        return False
    change = visit.jacobian.eps**0.5 * equation.norm
    point = space.clamp(visit.origin - gradient / gradient_norm * (change / gradient_norm))
    predicted = dot(gradient, visit.origin - point)
    if not (point.isfinite().all() and predicted > change / 10):
        return False
    try:
        space.write(point, keep_graph=True)
        return 0.5 < (equation.norm - equation.trial()[1]) / predicted < 2
    finally:
        space.write(visit.origin, keep_graph=True)


def _grain(visit: Visit) -> float:
    """A difference of large numbers is a multiple of their last bit; this is the norm of those bits."""
    residual = visit.equation.residual.detach().to("cpu", torch.float64)
    mantissa, exponent = torch.frexp(residual)
    digits = (mantissa * 2.0**53).long()
    bits = torch.ldexp((digits & -digits).double(), (exponent - 53).double())
    return visit.equation.norm_of(bits)
