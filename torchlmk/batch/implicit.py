"""Gradients of the minima of a batch, whose Hessians are small enough to invert."""

import warnings
from functools import partial

import torch
from torch import Tensor

from torchlmk.batch.problems import Problems
from torchlmk.derivatives.singular import HeldSingularities
from torchlmk.driver.implicit.rule import at_minimum, following, needing_second_derivatives
from torchlmk.driver.system import finite_graph

#: Newton steps end below this share of the unknowns' size, or after so many.
_EXACT, _MOST_STEPS = 1e-6, 4


def with_gradients(problems: Problems, x: Tensor, is_minimum: Tensor, loss: str) -> Tensor:
    """The other problems are left out altogether, since a NaN in one would spoil the gradient of what all share."""
    which, steps = is_minimum.nonzero()[:, 0], 0
    while len(which):
        gradient, hessian = _derivatives(problems, point := x[which].requires_grad_(), which, loss)
        low, high = problems.layout.low[which], problems.layout.high[which]
        is_free = (low < point) & (point < high)
        scaling = hessian.diagonal(0, 1, 2).abs().rsqrt().where(is_free, 0.0)
        scaled = hessian * scaling[:, None] * scaling[..., None] + torch.diag_embed((~is_free).double())
        factor, failures = torch.linalg.cholesky_ex(scaled)
        # The inverse multiplies the rounding of the Hessian by the square of what its least pivot lacks.
        is_sound = (failures == 0) & (factor.diagonal(0, 1, 2).amin(1) > 30 * problems.eps**0.5)
        if not is_sound.all():
            which = which[is_sound]
            continue
        inverse = partial(_each_times, torch.cholesky_inverse(factor) * scaling[:, None] * scaling[..., None])
        step, columns = inverse(gradient.detach()), (1 / scaling).where(is_free, 0.0)
        is_exact = (step * columns).norm(dim=1) <= max(_EXACT, 30 * problems.eps) * (point * columns).norm(dim=1)
        if is_exact.all() or steps == _MOST_STEPS:
            x = x.index_copy(0, which, at_minimum(point, gradient, inverse))
            break
        # The misfit shows a minimum to half the digits of the models' precision, and the gradient shows the rest.
        x, steps = x.index_copy(0, which, (point.detach() - step).to(x).clamp(low, high)), steps + 1
    if len(which) < len(x):
        warnings.warn(
            f"{len(x) - len(which)} of {len(x)} problems are at no clear minimum, and get a gradient of zero. "
            "Check their data, start and bounds; an ill-conditioned fit needs float64.",
            stacklevel=3,
        )
    if len(which):
        return x
    # With no problem left, the data and the models' tensors must still be in the graph.
    first = torch.zeros(1, dtype=torch.long, device=x.device)
    with finite_graph():
        residuals = problems.residuals(x[first].requires_grad_(), first, loss)
    return following(residuals, x, lambda change: torch.zeros_like(residuals))


def _each_times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices @ vectors.to(matrices)[..., None])[..., 0]


def _derivatives(problems: Problems, point: Tensor, which: Tensor, loss: str) -> tuple[Tensor, Tensor]:
    """The problems are independent, so one pass gives the same row of all their Hessians."""

    def gradient_by(residuals: Tensor) -> Tensor:
        return torch.autograd.grad(residuals.square().sum() / 2, point, create_graph=True)[0]

    with needing_second_derivatives():
        gradient = gradient_by(problems.residuals(point, which, loss))
        if not gradient.isfinite().all():
            # Singular entries are constants, or the descent would not have ended here.
            with HeldSingularities():
                residuals = problems.residuals(point, which, loss)
            gradient = gradient_by(residuals)
        rows = [
            torch.autograd.grad(column.sum(), point, retain_graph=True, materialize_grads=True)[0]
            for column in gradient.unbind(1)
        ]
    return gradient, torch.stack(rows, 1).double()
