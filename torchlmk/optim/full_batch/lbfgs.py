"""L-BFGS steps (Nocedal, 1980) on the misfit and the quadratic terms, projected into the bounds.

There is no line search: a rejected trial still shows the curvature along it. Each new pair is made conjugate to those
that agree with it, so on a linear model the steps are about those of conjugate gradients. A pair keeps the misfit's
curvature apart from the penalty's, and so stays valid when the weight changes.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import solve_triangular
from torch import Tensor

from torchlmk.curvature.model import Curvature
from torchlmk.curvature.penalties import preconditioner
from torchlmk.curvature.sketch import curvature_from
from torchlmk.devices import as_array
from torchlmk.objective.evaluation import Evaluation, Request
from torchlmk.objective.objective import Objective
from torchlmk.objective.solution import Solution
from torchlmk.optim.auto.cuts import capacity
from torchlmk.optim.full_batch.first_weights import ABOVE_BEST, first_smooth_weight
from torchlmk.priors.smooth import preconditioner_length
from torchlmk.rules.optimality import NONLINEAR, misfit_fall, tolerance_at
from torchlmk.rules.record import Kind
from torchlmk.space.conjugate import Map
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.vectors import dot, norm, without

#: The steps that a solve without a weight may take. It is half of the default `max_cycles`.
MOST_STEPS = 500
#: The pairs kept, if the memory budget allows. Empirical.
_MOST_PAIRS = 30
#: The largest relative difference between s_i·y_j and s_j·y_i for two pairs from one quadratic. Empirical.
_MOST_ASYMMETRY = 0.03
#: The least share of the misfit that the first step aims to remove; else it aims at the noise level. Empirical.
_FIRST_REDUCTION = 0.05
#: The usual least number of steps at each of its weights. Empirical.
_STEPS_PER_WEIGHT = 6
#: The rejected trials in a row that end the steps. The last is 2⁻⁵⁵ as long as the first, which is below rounding.
_MOST_FAILURES = 12
#: What is left to gain, relative to what the last fifth of the steps has gained. Empirical.
_GAP_FACTOR = 20.0
#: With a model of the curvature, a point of a path is reached once a step gains no more than this share of what all
#: have since the last one. Empirical.
_PATH_SHARE = 0.03


class Pair(NamedTuple):
    step: Tensor
    change: Tensor  # of the misfit's gradient
    penalty_change: Tensor | None  # of the penalty's, for each unit of its weight

    def total(self, weight: float) -> Tensor:
        return self.change if self.penalty_change is None else self.change.add(self.penalty_change, alpha=weight)


class LBFGS(NamedTuple):
    base: Evaluation | None = None  # the best point so far
    pairs: tuple[Pair, ...] = ()
    last_curvature: float = 0.0  # of the misfit along the last step, in the objective's scaling
    top_eigenvalue: float = 0.0  # about that of A*A, by the first step
    trace: float = 0.0  # of A*A, by Hutchinson's estimate, if a probe has been asked for
    reductions: tuple[float, ...] = ()  # of the accepted steps on the present objective
    failures: int = 0
    cycles: int = 0  # with those of earlier paths
    is_nonlinear: bool = False  # whether the misfit has proved not to be quadratic
    scaling: Tensor | None = None  # a diagonal preconditioner, in place of the metric
    curvature: Curvature | None = None  # for a preconditioner, if the regularizer is smooth on grids

    @property
    def kind(self) -> Kind:
        return Kind.SECANT

    @property
    def steps(self) -> int:
        return len(self.reductions)

    @property
    def is_stuck(self) -> bool:
        return self.failures >= _MOST_FAILURES

    @property
    def gap(self) -> float:
        """About how far 2·J at the base is above its least value, by the reductions in the last fifth of the steps."""
        return 0.0 if self.is_stuck else _GAP_FACTOR * self._recent_reduction

    @property
    def _recent_reduction(self) -> float:
        """In the last fifth of the steps; infinite while they are too few to tell."""
        recent = max(3, self.steps // 5)
        return sum(self.reductions[-recent:]) if self.steps >= recent else math.inf

    def best(self, start: Solution) -> Solution | None:
        return self.base and start._replace(point=self.base.point, misfit=self.base.misfit)

    def ask(self, objective: Objective) -> Request:
        return Request(sketch=self.curvature is None and objective.regularizer.is_smooth_on_grids and self.base is None)

    def for_other_data(self) -> "LBFGS":
        return self._replace(base=None, reductions=(), failures=0)

    def for_other_weight(self) -> "LBFGS":
        return self._replace(reductions=(), failures=0)

    def tell(self, evaluation: Evaluation | None, objective: Objective) -> "LBFGS":
        base, weight = self.base, objective.weight
        if evaluation is not None and (probe := evaluation.probe_vjp) is not None:
            trace = dot(probe, objective.metric.inverse_gram(probe))
            return self._replace(trace=trace).tell(evaluation._replace(probe_vjp=None), objective)
        if evaluation is not None and evaluation.sketch:
            return self._replace(
                base=evaluation._replace(sketch=()), curvature=curvature_from(evaluation.sketch, objective.regularizer)
            )
        if base is None or evaluation is None:
            return self._replace(base=evaluation) if base is None else self._replace(failures=self.failures + 1)
        assert base.gradient is not None and evaluation.gradient is not None
        step = evaluation.point - base.point
        pair = Pair(step, evaluation.gradient - base.gradient, objective.penalty_metric.gram(step) if weight else None)
        reduction, nonlinearity = misfit_fall(base, evaluation, objective)
        if pair.penalty_change is not None:
            reduction -= weight * dot(pair.penalty_change, base.point + evaluation.point - 2 * objective.centre)
        state = self._with_pair(pair, objective)._replace(is_nonlinear=self.is_nonlinear or nonlinearity > NONLINEAR)
        if reduction > 0:
            return state._replace(base=evaluation, reductions=(*self.reductions, reduction), failures=0)
        # Pairs that keep misleading are out of date, or mere rounding noise.
        state = state._replace(pairs=state.pairs[-1:]) if self.failures >= 2 else state
        return state._replace(failures=_MOST_FAILURES if not step.any() else self.failures + 1)

    def stepped(self, objective: Objective) -> tuple["LBFGS", Tensor]:
        """With the point to be evaluated next."""
        assert self.base is not None and self.base.gradient is not None
        point, misfit, space = self.base.point, self.base.misfit, objective.space
        gradient = objective.gradient(point, self.base.gradient)
        active = space.active_bounds(point, gradient, with_frozen_groups=True)
        precondition = self._preconditioner(objective, active)
        direction = self._inverse_hessian(without(gradient, active), active, precondition, objective)
        if direction is None:
            # Polyak's step length, unless the preconditioner has the right one.
            direction = precondition(gradient).clone()
            aim = max(_FIRST_REDUCTION * misfit, misfit - objective.noise.rows * objective.variance)
            direction *= aim / (dot(direction, gradient) or 1.0) if self.curvature is None else 1.0
        # The first rejection is answered by its own pair. Further ones shorten the step ever more.
        share = 0.5 ** (self.failures * (self.failures - 1) / 2) if math.isfinite(norm(direction)) else 0.0
        point = space.clamp(torch.sub(point, space.scale_by_lr(direction.nan_to_num_()), alpha=share))
        return self._replace(cycles=self.cycles + 1), point

    def has_reduced_less_than(self, tolerance: float) -> bool:
        """In the last fifth of the steps."""
        return self.is_stuck or self._recent_reduction <= tolerance

    def is_near_minimum(self, objective: Objective, *, is_first: bool) -> bool:
        """Near enough for a point of a regularization path. It takes longer to forget the start."""
        least, recent, total = _STEPS_PER_WEIGHT * (1 + is_first), sum(self.reductions[-2:]), sum(self.reductions)
        if (
            self.curvature is not None
            and self.base is not None
            and self.steps >= 2
            and self.reductions[-1] <= max(tolerance_at(objective, self.base), _PATH_SHARE * total)
        ):
            return True
        has_slowed = self.steps >= least and recent <= total / 10
        has_converged = self.steps >= 3 and recent <= min(total, objective.variance) / 100
        return has_slowed or has_converged or self.is_stuck or self.steps >= 4 * least

    def first_weight(self, objective: Objective, stride: float) -> float:
        """Well above the best one, which is about the degrees of freedom over the penalty of its solution.

        At x0 and without a model, the trace of A*A stands in, as a weight that spends at most one. It also fixes the
        grid of weights, which are a `stride` apart, so that they do not depend on where the sweeps have ended.
        """
        assert self.base is not None
        if self.curvature is None:
            penalty = objective._replace(weight=1.0).penalty(self.base.point)
            weight = ABOVE_BEST * (self.base.misfit / penalty if penalty > 0 else self.trace) or 1.0
        else:
            weight = first_smooth_weight(objective, self.base, self.curvature)
        return self.trace * stride ** round(math.log(weight / self.trace, stride)) if self.trace > 0 else weight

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
        self, gradient: Tensor, active: Tensor | None, precondition: Map, objective: Objective
    ) -> Tensor | None:
        """Times the `gradient`, in the compact form of Byrd, Nocedal and Schnabel (1994). None without a pair."""
        if not self.pairs:
            return None
        steps = without(torch.stack([pair.step for pair in self.pairs]), active)
        changes = without(torch.stack([pair.total(objective.weight) for pair in self.pairs]), active)
        mixing, products = _conjugated(as_array(steps @ changes.T), math.sqrt(objective.space.eps))
        if not len(mixing):
            return None

        def mixed(shares: np.ndarray, vectors: Tensor) -> Tensor:
            return vectors.new_tensor(shares @ mixing) @ vectors

        shares = solve_triangular(products, mixing @ as_array(steps @ gradient), check_finite=False)
        latest = mixed(np.eye(len(mixing))[-1], changes)
        scale = products[-1, -1] / (dot(latest, precondition(latest)) or math.inf)
        direction = precondition(gradient - mixed(shares, changes)) * scale
        left = products.diagonal() * shares - mixing @ as_array(changes @ direction)
        return direction.add_(mixed(solve_triangular(products, left, trans=1, check_finite=False), steps))

    def _preconditioner(self, objective: Objective, active: Tensor | None) -> Map:
        if self.curvature is None:
            return partial(self._metric(objective).inverse_gram, active=active)
        inverse = preconditioner(objective, self.curvature)
        return lambda covector: without(inverse(without(covector, active)), active)

    def _metric(self, objective: Objective) -> ParameterSpace:
        if self.scaling is not None:
            return objective.space.scaled(self.scaling, alone=True)
        if not (objective.weight and self.last_curvature > 0 and objective.regularizer.has_smoothness):
            return objective.metric
        factor = preconditioner_length(self.last_curvature, objective.weight)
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
        return self._replace(
            pairs=(*self.pairs, pair)[-kept:], last_curvature=product / length / length, top_eigenvalue=top
        )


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
