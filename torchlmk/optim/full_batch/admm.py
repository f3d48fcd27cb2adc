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

from torchlmk.curvature.model import Curvature, Part, product
from torchlmk.curvature.penalties import quadratic_parts
from torchlmk.curvature.secants import Secant, Updated
from torchlmk.objective.evaluation import Evaluation
from torchlmk.objective.objective import Objective
from torchlmk.objective.terms import Nonsmooth
from torchlmk.optim.full_batch.function_split import Function
from torchlmk.optim.full_batch.splits import Bounds, ByProx, Form, Lengths, Split, largest
from torchlmk.priors.function import Penalty
from torchlmk.rules.optimality import tolerance_at
from torchlmk.space.conjugate import Map
from torchlmk.space.vectors import dot, norm

#: Over-relaxation, in the middle of the range that Eckstein recommends (1994).
_RELAXATION = 1.6
#: ρ is moved towards this multiple of the one that would balance the residuals. Empirical.
_RHO_FACTOR = 3.0
#: The most by which one round changes it. Empirical.
_RHO_STEP = 3.0
#: The factor by which it may differ, either way, from the model's mean curvature. Empirical.
_RHO_RANGE = 1e7
#: Away from its kink, a vector's own ρ falls to this share of its term's curvature. Empirical.
_STIFFNESS_SHARE = 0.01
#: Where a `Penalty` is flat, an entry's ρ falls to this share of the others'. Far lower ones would spoil the search
#: for its proximal point. Empirical.
_LEAST_RHO_SHARE = 0.01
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
        self._origin, self._tolerance = curvature.precise(base.point), tolerance_at(objective, base)
        self._splits, self._quadratics = _split_terms(objective, curvature)
        self._gradient = self._misfit_gradient = curvature.dual_coefficients(base.gradient, space)
        self._hessian = curvature.sum_of(self._quadratics, space) if self._quadratics else None
        if self._hessian is not None:
            offset = curvature.coefficients(self._origin - curvature.precise(objective.centre), space)
            self._gradient = self._gradient + product(self._hessian, offset)
        diagonals = space.split(curvature.diagonal)
        self._means = [part.mean().item() or curvature.diagonal.mean().item() or 1.0 for part in diagonals]
        self._damping = [(k, damping, part + self._means[k]) for k, part in enumerate(diagonals) if damping]
        self._first_values = [s.value(self._image(s, self._origin)) if s.is_known else 0.0 for s in self._splits]

    def first_iterate(self) -> Iterate:
        duals = []
        for split in self._splits:
            z, top = self._image(split, self._origin), self._space.split(self._curvature.diagonal)[split.index].max()
            rho = top.item() if split.is_denoiser and top > 0 else self._means[split.index]
            duals.append(Dual(z, torch.zeros_like(z), rho))
        return Iterate(self._origin, tuple(duals))

    def after_round(self, iterate: Iterate, first: Iterate) -> tuple[Iterate, Progress]:
        """`first` is the iterate that this subproblem has begun with."""
        curvature, space, splits, x = self._curvature, self._space, self._splits, iterate.x
        majorant, inverse = self._operators([dual.rho for dual in iterate.duals])
        states = [_State(split, dual, self._image(split, x)) for split, dual in zip(splits, iterate.duals, strict=True)]
        step = curvature.coefficients(x - self._origin, space)
        for remaining in reversed(range(1 if not splits else _DENSE_ROUND if curvature.is_dense else _ROUND)):
            pull = self._transposed(state.pull() for state in states)
            step = inverse(product(majorant, step).sub_(self._gradient).sub_(pull))
            x = curvature.vector(step, space).add(self._origin)
            for state in states:
                state.advance(self._image(state.split, x), is_last=not remaining)
        duals = tuple(self._balanced(state) for state in states)
        del states, majorant
        return Iterate(x, duals), self._progress(x, duals, first, inverse)

    def _operators(self, rhos: list[Any]) -> tuple[Tensor, Map]:
        """The majorant of all splits, and the inverse of the whole augmented Hessian."""
        curvature, space = self._curvature, self._space
        majorant = curvature.sum_of((s.majorant(rho) for s, rho in zip(self._splits, rhos, strict=True)), space)
        others = [*self._quadratics, *self._damping]
        return majorant, self._model.inverse_with(
            curvature.sum_of(others, space).add_(majorant) if others else majorant
        )

    def _progress(self, x: Tensor, duals: tuple[Dual, ...], first: Iterate, inverse: Map) -> Progress:
        curvature, space, pieces = self._curvature, self._space, self._space.split(x)
        for split, dual in zip(self._splits, duals, strict=True):
            pieces[split.index] = split.snapped(pieces[split.index], dual.z, dual.y)
        point = space.clamp(space.joined(pieces).clone())
        x = curvature.precise(point)
        step = curvature.coefficients(x - self._origin, space)
        change = self._model.product(step)
        modelled = -2 * dot(self._misfit_gradient, step) - dot(change, step)
        change = change if self._hessian is None else change.add_(product(self._hessian, step))
        if rhos := [dual.rho for split, dual in zip(self._splits, duals, strict=True) if split.is_denoiser]:
            # There is no objective. The squared length of the step, in ADMM's metric, stands in for its reduction.
            return Progress(point, dot(step, change) + min(rhos) * norm(x - self._origin) ** 2, modelled, 0.0)
        reduction, gap = self._of_splits(x, duals, first)
        predicted = reduction - 2 * dot(self._gradient, step) - dot(change, step)
        defect = self._transposed(dual.y for dual in duals).add_(self._gradient).add_(change)
        if self._damping:
            defect += product(curvature.sum_of(self._damping, space), step)
        left = gap + abs(dot(defect, inverse(defect)))
        if curvature.is_dense and self._splits and predicted + left <= self._tolerance:
            # A ρ that has yet to fall holds its vector back, and would hide that from the test of optimality.
            inverse = self._operators([self._released(*pair) for pair in zip(self._splits, duals, strict=True)])[1]
            left = gap + abs(dot(defect, inverse(defect)))
        return Progress(point, predicted, modelled, left)

    def _of_splits(self, x: Tensor, duals: tuple[Dual, ...], first: Iterate) -> tuple[float, float]:
        """Their reduction at `x`, and how far their multipliers are from subgradients there."""
        reduction = gap = 0.0
        for split, (z, y, rho), earlier, before in zip(
            self._splits, duals, first.duals, self._first_values, strict=True
        ):
            image = self._image(split, x)
            if split.is_known:
                reduction += 2 * (before - (value := split.value(image)))
                # Fenchel and Young's gap.
                gap += 2 * max(value - split.value(z) - _inner(y, image.sub_(z)), 0.0) + split.inexactness
            else:
                # The subgradient at the end bounds the rise. The trapezoidal rule is nearer, if the other is at hand.
                move = image - self._image(split, self._origin)
                reduction -= _inner(y, move) + min(_inner(y, move), _inner(earlier.y, move))
                gap += rho * _inner(image.sub_(z), image)
        return reduction, gap

    def _balanced(self, state: "_State") -> Dual:
        split, dual, mean = state.split, state.dual(), self._means[state.split.index]
        least, most = mean / _RHO_RANGE, mean * _RHO_RANGE
        if self._curvature.is_dense and (stiffness := split.stiffness(dual.z, dual.y)) is not None:
            factors = (_STIFFNESS_SHARE * stiffness / state.rho).sqrt().clamp_(1 / _RHO_STEP, _RHO_STEP)
            return dual._replace(rho=factors.mul_(dual.rho).clamp_(least, most))
        if split.is_denoiser or math.isnan(state.imbalance):
            return dual
        factor = min(max(math.sqrt(_RHO_FACTOR * state.imbalance), 1 / _RHO_STEP), _RHO_STEP)
        rho = min(max(largest(dual.rho) * factor, least), most)
        if self._curvature.is_dense and (rows := split.hessian_rows(dual.z)) is not None:
            # A ρ above an entry's own curvature only holds it back.
            rows = rows.clamp_(_LEAST_RHO_SHARE * rho, rho)
            return dual._replace(rho=rows.clamp_(dual.rho / _RHO_STEP, dual.rho * _RHO_STEP))
        return dual._replace(rho=rho)

    def _released(self, split: Split, dual: Dual) -> Any:
        """The ρ that would be left if each had fallen at once."""
        if (rows := split.hessian_rows(dual.z)) is not None:
            return rows.clamp_(min=self._means[split.index] / _RHO_RANGE).clamp_(max=dual.rho)
        if (stiffness := split.stiffness(dual.z, dual.y)) is None:
            return dual.rho
        lowest = _STIFFNESS_SHARE * stiffness / (1.0 if split.factors is None else split.factors)
        return lowest.clamp_(min=self._means[split.index] / _RHO_RANGE).minimum(dual.rho)

    def _image(self, split: Split, x: Tensor) -> Tensor:
        """K·x, in memory of its own."""
        piece = self._space.split(x)[split.index]
        image = split.apply(piece)
        return image.clone() if image.data_ptr() == piece.data_ptr() else image

    def _transposed(self, parts: Iterable[Tensor]) -> Tensor:
        """The sum of Kᵀ times each split's part, in coefficients."""
        covector = torch.zeros_like(self._origin)
        pieces = self._space.split(covector)
        for split, part in zip(self._splits, parts, strict=True):
            pieces[split.index].add_(split.transposed(part))
        return self._curvature.dual_coefficients(covector, self._space)


class _State:
    """One split during a round, in the variable z + y/ρ of Douglas and Rachford. Large images want few buffers."""

    def __init__(self, split: Split, dual: Dual, image: Tensor) -> None:
        self.split, self._z, self._image, self._plain_rho = split, dual.z, image, dual.rho
        self.rho = dual.rho if split.factors is None else dual.rho * split.factors
        self._target = (dual.y / self.rho).add_(dual.z)
        #: The factor on ρ that would balance the last iteration's residuals; NaN if nothing has moved.
        self.imbalance = math.nan

    def pull(self) -> Tensor:
        """y + ρ·(K·x − z), in place of K·x."""
        return self._image.add_(self._target).sub_(self._z, alpha=2).mul_(self.rho)

    def advance(self, image: Tensor, *, is_last: bool) -> None:
        # Over-relaxation needs a convex term.
        relaxation, former = _RELAXATION if self.split.is_known else 1.0, self._z
        self._target.add_(residual := torch.sub(image, former, out=self._image), alpha=relaxation)
        self._z, self._image = self.split.prox_after(former, self._target, self.rho), image
        if is_last:
            size, move = max(self._norm(self._z), self._norm(image)), torch.sub(self._z, former, out=image)
            of_z = math.sqrt(self._norm(move)) * math.sqrt(size)
            of_y = math.sqrt(self._norm(residual.mul_(relaxation).sub_(move)))
            of_y *= math.sqrt(self._norm(torch.sub(self._target, self._z, out=residual)))
            self.imbalance = of_y / of_z if of_z else math.inf if of_y else math.nan

    def dual(self) -> Dual:
        """It ends the round."""
        return Dual(self._z, self._target.sub_(self._z).mul_(self.rho), self._plain_rho)

    def _norm(self, values: Tensor) -> float:
        factors = self.rho if torch.is_tensor(self._plain_rho) else self.split.factors
        return math.sqrt(_inner(values, values if factors is None else values * factors))


def _split_terms(objective: Objective, curvature: Curvature) -> tuple[list[Split], list[Part]]:
    """And the quadratic terms that need no split. The bounds come last."""
    space, (quadratics, others) = objective.space, quadratic_parts(objective, curvature)
    splits: list[Split] = [Form(term, weight, objective, curvature) for term, weight in others]
    squares = space.split(curvature.diagonal)
    for term, weight in objective.weighted_terms:
        if isinstance(term, Nonsmooth) and isinstance(term.prior, Penalty):
            splits.append(Function(term, term.prior, weight, curvature))
        elif isinstance(term, Nonsmooth) and term.vector_map is None:
            splits.append(ByProx(term, weight, curvature))
        elif isinstance(term, Nonsmooth):
            splits.append(Lengths(term, weight, curvature, squares[term.index]))
    for index, block in enumerate(space.blocks):
        if block.low is not None or block.high is not None:
            splits.append(Bounds(block, index, curvature, squares[index]))
    return splits, quadratics


def _inner(left: Tensor, right: Tensor) -> float:
    return dot(left.flatten(), right.flatten())
