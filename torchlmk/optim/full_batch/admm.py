"""ADMM on the subproblem of a proximal Newton step: the misfit's quadratic model, the penalties and the bounds.

It takes no pass. The update of x is one solve in the model's basis, where a majorant stands in for a KᵀK that is not
diagonal (He, Liao, Han and Yang, 2002). Each ρ balances its term's relative residuals (Wohlberg, 2017).
With the matrix, each vector or bound has a ρ of its own, which rises while it is at its kink and else falls (Verheijen,
Goswami and Lazar, 2025). The iteration then ends like an active-set method, however ill-conditioned the matrix is.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlmk.curvature.model import Curvature, product
from torchlmk.curvature.secants import Secant, Updated
from torchlmk.objective.evaluation import Evaluation
from torchlmk.objective.objective import Objective
from torchlmk.optim.full_batch.splits import Split, split_terms
from torchlmk.space.conjugate import Map
from torchlmk.space.vectors import dot, norm

#: Over-relaxation, in the middle of the range that Eckstein recommends (1994).
_RELAXATION = 1.6
#: ρ is set to this multiple of the one that would balance the residuals. Empirical.
_RHO_FACTOR = 3.0
#: The most by which one round changes it. Empirical.
_RHO_STEP = 3.0
#: The factor by which it may differ, either way, from the model's mean curvature. Empirical.
_RHO_RANGE = 1e7
#: Away from its kink, a vector's own ρ falls to this share of its term's curvature. Empirical.
_STIFFNESS_SHARE = 0.01
#: The iterations of a round, with a diagonal model and with the matrix, which a new ρ must factor again. Empirical.
_ROUND, _DENSE_ROUND = 6, 16


class Dual(NamedTuple):
    """Of one split."""

    z: Tensor
    y: Tensor  # the multiplier, which is a subgradient of the term at z
    rho: Any  # a number; or, with the matrix, a tensor


class Iterate(NamedTuple):
    """A later subproblem goes on from it."""

    x: Tensor
    duals: tuple[Dual, ...]


class Progress(NamedTuple):
    """In values of 2·J."""

    point: Tensor  # within the bounds
    predicted: float  # the reduction there, by the model
    modelled: float  # the part of it that is the misfit's
    left: float  # about what the subproblem's minimizer would add


class Subproblem:
    """About the `base`. The `damping` is that of Levenberg and Marquardt, relative to the model's diagonal."""

    def __init__(
        self, objective: Objective, base: Evaluation, curvature: Curvature, secants: tuple[Secant, ...], damping: float
    ) -> None:
        assert base.gradient is not None
        space = self._space = objective.space
        self._curvature, self._model = curvature, Updated(curvature.values, secants)
        self._splits, self._fixed = split_terms(objective, curvature)
        self._origin, self._misfit_gradient = (
            curvature.precise(base.point),
            curvature.dual_coefficients(base.gradient, space),
        )
        self._quadratic = curvature.sum_of(self._fixed, space) if self._fixed else None
        self._gradient = self._misfit_gradient
        if self._quadratic is not None:
            offset = curvature.coefficients(self._origin - curvature.precise(objective.centre), space)
            self._gradient = self._gradient + product(self._quadratic, offset)
        diagonals = space.split(curvature.diagonal)
        self._means = [part.mean().item() or curvature.diagonal.mean().item() or 1.0 for part in diagonals]
        self._tops = [part.max().item() or mean for part, mean in zip(diagonals, self._means, strict=True)]
        self._damping = [(k, damping, part + self._means[k]) for k, part in enumerate(diagonals) if damping]
        self._at_origin = self._images(self._origin)

    def first_iterate(self) -> Iterate:
        duals = []
        for split, z in zip(self._splits, self._at_origin, strict=True):
            rho = self._tops[split.index] if split.has_fixed_rho else self._means[split.index]
            duals.append(Dual(z, torch.zeros_like(z), rho))
        return Iterate(self._origin, tuple(duals))

    def after_round(self, iterate: Iterate, first: Iterate) -> tuple[Iterate, Progress]:
        """`first` is the iterate that this subproblem has begun with."""
        curvature, space, splits, duals = self._curvature, self._space, self._splits, list(iterate.duals)
        majorant = curvature.sum_of((s.majorant(d.rho) for s, d in zip(splits, duals, strict=True)), space)
        rhos = [_with_factors(d.rho, s) for s, d in zip(splits, duals, strict=True)]
        inverse = self._model.inverse_with(curvature.sum_of([*self._fixed, *self._damping], space).add_(majorant))
        x, images = iterate.x, self._images(iterate.x)
        step, former = curvature.coefficients(x - self._origin, space), duals
        for _ in range(1 if not splits else _DENSE_ROUND if curvature.is_dense else _ROUND):
            pulls = ((image - z).mul_(rho).add_(y) for (z, y, _), rho, image in zip(duals, rhos, images, strict=True))
            step = inverse(product(majorant, step).sub_(self._gradient).sub_(self._transposed(pulls)))
            x = curvature.vector(step, space).add(self._origin)
            former, images = duals, self._images(x)
            duals = [_updated(*one) for one in zip(splits, duals, rhos, images, strict=True)]
        progress = self._progress(x, duals, first, inverse)
        duals = [self._balanced(*one) for one in zip(splits, duals, former, images, strict=True)]
        return Iterate(x, tuple(duals)), progress

    def _progress(self, x: Tensor, duals: list[Dual], first: Iterate, inverse: Map) -> Progress:
        curvature, space, pieces = self._curvature, self._space, self._space.split(x)
        for split, dual in zip(self._splits, duals, strict=True):
            pieces[split.index] = split.snapped(pieces[split.index], dual.z, dual.y)
        point = space.clamp(space.joined(pieces).clone())
        x = curvature.precise(point)
        step = curvature.coefficients(x - self._origin, space)
        change = self._model.product(step)
        modelled = -dot(2 * self._misfit_gradient + change, step)
        change = change if self._quadratic is None else change.add_(product(self._quadratic, step))
        predicted, left = -dot(2 * self._gradient + change, step), 0.0
        if denoisers := [dual.rho for split, dual in zip(self._splits, duals, strict=True) if split.has_fixed_rho]:
            # There is no objective. The squared length of the step, in ADMM's metric, stands in for its reduction.
            return Progress(point, dot(step, change) + min(denoisers) * norm(x - self._origin) ** 2, modelled, 0.0)
        parts = zip(self._splits, duals, first.duals, self._at_origin, self._images(x), strict=True)
        for split, (z, y, rho), earlier, before, after in parts:
            if split.is_known:
                value = split.value(after)
                predicted += 2 * (split.value(before) - value)
                # Fenchel and Young's gap.
                left += 2 * max(value - split.value(z) - _total(y * (after - z)), 0.0)
            else:
                # The subgradient at the end bounds the rise. The trapezoidal rule is nearer, if the other is at hand.
                rise = _total(y * (after - before))
                predicted -= min(2 * rise, rise + _total(earlier.y * (after - before)))
                left += rho * _total((after - z).square_())
        defect = self._transposed(dual.y for dual in duals).add_(self._gradient).add_(change)
        if self._damping:
            defect += product(curvature.sum_of(self._damping, space), step)
        return Progress(point, predicted, modelled, left + abs(dot(defect, inverse(defect))))

    def _balanced(self, split: Split, dual: Dual, former: Dual, image: Tensor) -> Dual:
        if split.has_fixed_rho:
            return dual
        mean = self._means[split.index]
        if self._curvature.is_dense and (stiffness := split.stiffness(dual.z, dual.y)) is not None:
            ratios = (_STIFFNESS_SHARE * stiffness / _with_factors(dual.rho, split)).sqrt()
            rho = ratios.clamp_(1 / _RHO_STEP, _RHO_STEP).mul_(dual.rho)
            return dual._replace(rho=rho.clamp_(mean / _RHO_RANGE, mean * _RHO_RANGE))
        roots = 1.0 if split.factors is None else split.factors.sqrt()
        size = max(norm((one * roots).flatten()) for one in (dual.z, image))
        duals = math.sqrt(norm(((dual.y - former.y) / roots).flatten())) * math.sqrt(norm((dual.y / roots).flatten()))
        primals = math.sqrt(norm(((dual.z - former.z) * roots).flatten())) * math.sqrt(size)
        if not (duals or primals):
            return dual
        factor = math.sqrt(_RHO_FACTOR * duals / primals / dual.rho) if primals else math.inf
        rho = dual.rho * min(max(factor, 1 / _RHO_STEP), _RHO_STEP)
        return dual._replace(rho=min(max(rho, mean / _RHO_RANGE), mean * _RHO_RANGE))

    def _images(self, x: Tensor) -> list[Tensor]:
        pieces = self._space.split(x)
        return [split.apply(pieces[split.index]) for split in self._splits]

    def _transposed(self, parts: Iterable[Tensor]) -> Tensor:
        """The sum of Kᵀ times each split's part, in coefficients."""
        covector = torch.zeros_like(self._origin)
        pieces = self._space.split(covector)
        for split, part in zip(self._splits, parts, strict=True):
            pieces[split.index].add_(split.transposed(part))
        return self._curvature.dual_coefficients(covector, self._space)


def _with_factors(rho: Any, split: Split) -> Any:
    return rho if split.factors is None else rho * split.factors


def _updated(split: Split, dual: Dual, rho: Any, image: Tensor) -> Dual:
    # Over-relaxation needs a convex term.
    target = torch.lerp(dual.z, image, _RELAXATION if split.is_known else 1.0)
    target = target.addcdiv_(dual.y, rho) if isinstance(rho, Tensor) else target.add_(dual.y, alpha=1 / rho)
    z = split.prox(target, rho)
    return Dual(z, target.sub_(z).mul_(rho), dual.rho)


def _total(values: Tensor) -> float:
    return values.sum().item()
