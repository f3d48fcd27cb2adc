"""L-BFGS steps (Nocedal, 1980) on the misfit and the quadratic terms, projected into the bounds.

There is no line search: a rejected trial still shows the curvature along it. Each new pair is made conjugate to those
that agree with it, so on a linear model the steps are about those of conjugate gradients. A pair keeps the misfit's
curvature apart from the penalty's, and so stays valid when the weight changes.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import solve_triangular
from torch import Tensor

from torchlmk.inner.linear import as_array
from torchlmk.objective.evaluation import Evaluation, Request
from torchlmk.objective.objective import Objective
from torchlmk.objective.solution import Solution
from torchlmk.optim.auto.cuts import capacity
from torchlmk.priors.smooth import preconditioner_length
from torchlmk.rules.record import Kind
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.vectors import dot, norm, without

#: The pairs kept, if the memory budget allows. Empirical.
_MOST_PAIRS = 30
#: The largest relative difference between s_i·y_j and s_j·y_i for two pairs from one quadratic. Empirical.
_MOST_ASYMMETRY = 0.03
#: The least share of the misfit that the first step aims to remove; else it aims at the noise level. Empirical.
_FIRST_REDUCTION = 0.05
#: The first weight of a continuation, relative to the one that is expected to be best. Empirical.
_FIRST_WEIGHT = 30.0
#: The usual least number of steps at each of its weights. Empirical.
_STEPS_PER_WEIGHT = 6
#: The rejected trials in a row that end the steps. The last is 2⁻⁵⁵ as long as the first, which is below rounding.
_MOST_FAILURES = 12


class Pair(NamedTuple):
    step: Tensor
    change: Tensor  # of the misfit's gradient
    penalty_change: Tensor | None  # of the penalty's, for each unit of its weight

    def total(self, weight: float) -> Tensor:
        return self.change if self.penalty_change is None else self.change.add(self.penalty_change, alpha=weight)


class LBFGS(NamedTuple):
    base: Evaluation | None = None  # the best point so far
    pairs: tuple[Pair, ...] = ()
    curvature: float = 0.0  # of the misfit along the last step, in the objective's scaling
    top_eigenvalue: float = 0.0  # about that of A*A, by the first step
    reductions: tuple[float, ...] = ()  # of the accepted steps on the present objective
    failures: int = 0
    scaling: Tensor | None = None  # a diagonal preconditioner, in place of the metric

    @property
    def kind(self) -> Kind:
        return Kind.SECANT

    @property
    def steps(self) -> int:
        return len(self.reductions)

    @property
    def is_ready(self) -> bool:
        return self.base is not None

    @property
    def is_stuck(self) -> bool:
        return self.failures >= _MOST_FAILURES

    def best(self, start: Solution) -> Solution | None:
        return self.base and start._replace(point=self.base.point, misfit=self.base.misfit)

    def ask(self) -> Request:
        return Request()

    def with_own_scaling(self, objective: Objective) -> Objective:
        return objective

    def for_other_data(self) -> "LBFGS":
        return self._replace(base=None, reductions=(), failures=0)

    def for_other_weight(self) -> "LBFGS":
        return self._replace(reductions=(), failures=0)

    def tell(self, evaluation: Evaluation | None, objective: Objective) -> "LBFGS":
        base, weight, amplitude = self.base, objective.weight, objective.amplitude
        if base is None or evaluation is None:
            return self._replace(base=evaluation) if base is None else self._replace(failures=self.failures + 1)
        assert base.gradient is not None and evaluation.gradient is not None
        step = evaluation.point - base.point
        pair = Pair(step, evaluation.gradient - base.gradient, objective.penalty_metric.gram(step) if weight else None)
        reduction = base.probed_misfit(amplitude) - evaluation.probed_misfit(amplitude)
        # The trapezoidal rule is exact for a linear model, and has digits left where the difference has none.
        trapezoid = -dot(base.gradient + evaluation.gradient, step)
        reduction = trapezoid if abs(reduction - trapezoid) <= 30 * evaluation.eps * base.misfit else reduction
        if pair.penalty_change is not None:
            reduction -= weight * dot(pair.penalty_change, base.point + evaluation.point - 2 * objective.centre)
        state = self._with_pair(pair, objective)
        if reduction > 0:
            return state._replace(base=evaluation, reductions=(*self.reductions, reduction), failures=0)
        # Pairs that keep misleading are out of date, or mere rounding noise.
        state = state._replace(pairs=state.pairs[-1:]) if self.failures >= 2 else state
        return state._replace(failures=_MOST_FAILURES if not step.any() else self.failures + 1)

    def stepped(self, objective: Objective) -> tuple["LBFGS", Tensor]:
        """With the point to be evaluated next."""
        assert self.base is not None and self.base.gradient is not None
        point, misfit, space = self.base.point, self.base.misfit, self._preconditioner(objective)
        gradient = objective.gradient(point, self.base.gradient)
        active = space.active_bounds(point, gradient, with_frozen_groups=True)
        direction = self._inverse_hessian(without(gradient, active), active, space, objective.weight)
        if direction is None:
            # Polyak's step length.
            direction = space.inverse_gram(gradient, active).clone()
            aim = max(_FIRST_REDUCTION * misfit, misfit - objective.noise.rows * objective.variance)
            direction *= aim / (dot(direction, gradient) or 1.0)
        # The first rejection is answered by its own pair. Further ones shorten the step ever more.
        share = 0.5 ** (self.failures * (self.failures - 1) / 2) if math.isfinite(norm(direction)) else 0.0
        return self, space.clamp(torch.sub(point, space.scale_by_lr(direction.nan_to_num_()), alpha=share))

    def has_reduced_less_than(self, tolerance: float) -> bool:
        """In the last fifth of the steps."""
        recent = max(3, self.steps // 5)
        return self.is_stuck or (self.steps >= recent and sum(self.reductions[-recent:]) <= tolerance)

    def is_near_minimum(self, variance: float, *, is_patient: bool) -> bool:
        """Near enough for a point of a regularization path."""
        least, recent, total = _STEPS_PER_WEIGHT * (1 + is_patient), sum(self.reductions[-2:]), sum(self.reductions)
        has_slowed = self.steps >= least and recent <= total / 10
        has_converged = self.steps >= 3 and recent <= min(total, variance) / 100
        return has_slowed or has_converged or self.is_stuck or self.steps >= 4 * least

    def first_weight(self, objective: Objective, stride: float) -> float:
        """Well above the best one, which is about the degrees of freedom over the penalty of its solution.

        At x0, the trace of A*A stands in, as a weight that spends at most one. It also fixes the grid of weights, which
        are a `stride` apart, so that they do not depend on where the sweeps have ended.
        """
        assert self.base is not None and self.base.probe_vjp is not None
        probe, penalty = self.base.probe_vjp, objective._replace(weight=1.0).penalty(self.base.point)
        trace = dot(probe, objective.metric.inverse_gram(probe))
        weight = _FIRST_WEIGHT * (self.base.misfit / penalty if penalty > 0 else trace) or 1.0
        return trace * stride ** round(math.log(weight / trace, stride)) if trace > 0 else weight

    def largest_curvature(self, scaling: Tensor) -> float:
        """That the pairs have shown, in this `scaling`."""
        return max((norm(pair.change * scaling) ** 2 / dot(pair.step, pair.change) for pair in self.pairs), default=0.0)

    def dof_between(self, higher: float, lower: float) -> float:
        """The degrees of freedom that a fall of the weight adds in the span of the pairs: a Rayleigh-Ritz bound."""
        if not (pairs := [pair for pair in self.pairs if pair.penalty_change is not None]):
            return 0.0
        steps, *changes = (torch.stack(parts) for parts in zip(*pairs, strict=True))
        curvatures, penalties = (as_array(steps @ other.T + other @ steps.T) for other in changes)
        lengths = np.sqrt(abs((curvatures + lower * penalties).diagonal()))
        curvatures, penalties = curvatures / lengths / lengths[:, None], penalties / lengths / lengths[:, None]
        sizes, axes = np.linalg.eigh(curvatures + lower * penalties)
        axes = (axes / np.sqrt(abs(sizes)))[:, sizes > math.sqrt(torch.finfo(steps.dtype).eps)]
        filters = np.linalg.eigvalsh(axes.T @ curvatures @ axes).clip(0, 1)
        return float((filters - filters / (filters + (1 - filters) * higher / lower)).sum())

    def _inverse_hessian(
        self, gradient: Tensor, active: Tensor | None, space: ParameterSpace, weight: float
    ) -> Tensor | None:
        """Times the `gradient`, in the compact form of Byrd, Nocedal and Schnabel (1994). None without a pair."""
        if not self.pairs:
            return None
        steps = without(torch.stack([pair.step for pair in self.pairs]), active)
        changes = without(torch.stack([pair.total(weight) for pair in self.pairs]), active)
        mixing, products = _conjugated(as_array(steps @ changes.T), math.sqrt(space.eps))
        if not len(mixing):
            return None

        def mixed(shares: np.ndarray, vectors: Tensor) -> Tensor:
            return vectors.new_tensor(shares @ mixing) @ vectors

        shares = solve_triangular(products, mixing @ as_array(steps @ gradient), check_finite=False)
        latest = mixed(np.eye(len(mixing))[-1], changes)
        scale = products[-1, -1] / (dot(latest, space.inverse_gram(latest, active)) or math.inf)
        direction = space.inverse_gram(gradient - mixed(shares, changes), active) * scale
        left = products.diagonal() * shares - mixing @ as_array(changes @ direction)
        return direction.add_(mixed(solve_triangular(products, left, trans=1, check_finite=False), steps))

    def _preconditioner(self, objective: Objective) -> ParameterSpace:
        if self.scaling is not None:
            return objective.space.scaled(self.scaling, alone=True)
        if not (objective.weight and self.curvature > 0 and objective.regularizer.has_smoothness):
            return objective.metric
        factor = preconditioner_length(self.curvature, objective.weight)
        return objective.regularizer.metric(objective.length, factor).scaled(objective.scaling)

    def _with_pair(self, pair: Pair, objective: Objective) -> "LBFGS":
        length = norm(pair.step)
        if not (0 < length < math.inf and 0 < dot(pair.step, pair.total(objective.weight)) < math.inf):
            return self
        # Of unit length, so that their products stay within range.
        of_penalty = None if pair.penalty_change is None else pair.penalty_change / length
        pair = Pair(pair.step / length, pair.change / length, of_penalty)
        product = dot(pair.step, pair.change)
        length = norm(pair.step if objective.scaling is None else pair.step / objective.scaling)
        top = self.top_eigenvalue or (
            product and dot(pair.change, objective.metric.inverse_gram(pair.change)) / abs(product)
        )
        kept = max(2, min(_MOST_PAIRS, capacity(objective.space) // 3))
        return self._replace(pairs=(*self.pairs, pair)[-kept:], curvature=product / length / length, top_eigenvalue=top)


def _conjugated(products: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """Combinations of the pairs, each conjugate to the earlier ones that it agrees with; and their `products` s·y.

    A pair of which less than the `least` share is left holds nothing new, and is dropped.
    """
    mixing, products, sizes = np.eye(len(products)), products.copy(), products.diagonal().copy()
    is_kept = np.zeros(len(products), bool)
    for index, size in enumerate(sizes):
        own, later = products[index, index], slice(index + 1, None)
        is_kept[index] = own > least * size > 0
        if is_kept[index]:
            one, other, left = products[index, later], products[later, index], abs(products.diagonal()[later])
            shares = (one + other) / 2 / own
            shares *= (abs(one - other) <= _MOST_ASYMMETRY * np.sqrt(own * left)) & (shares**2 * own <= left)
            mixing[later] -= np.outer(shares, mixing[index])
            products[later] -= np.outer(shares, products[index])
            products[:, later] -= np.outer(products[:, index], shares)
    return mixing[is_kept], products[is_kept][:, is_kept]
