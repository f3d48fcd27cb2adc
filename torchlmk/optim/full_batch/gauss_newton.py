"""The Gauss-Newton model of the objective at one point, from the whole Jacobian, as the safeguard needs it."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchlmk.devices import as_array
from torchlmk.inner.linear import Box, Linear, Minimizer
from torchlmk.inner.normal_equations import NormalEquations
from torchlmk.objective.evaluation import Evaluation
from torchlmk.objective.losses import PREDICTED_SHARE
from torchlmk.objective.solution import Solution
from torchlmk.optim.auto.safeguard import Trial
from torchlmk.optim.full_batch.svd_choice import Linearization
from torchlmk.rules.damping import FIRST_DAMPING, next_alpha, next_alpha_smoothly
from torchlmk.rules.precision import Precision
from torchlmk.rules.stopping import FIT_ACCURACY
from torchlmk.space.vectors import column_norms

#: The tolerance on the reduction that is left of a regularized objective, in σ² for each degree of freedom. Empirical.
_TOLERANCE = 0.003
#: That of a large fit, in σ². Every combination of the unknowns is then within about 3% of its standard error.
_LARGE_FIT_TOLERANCE = 1e-3


class GaussNewton:
    """Of the objective of `start`, at `base`, in the metric that has this `root`. `tried` is at the last trial.

    A diagonal root may be a vector. The evaluations hold the system [A r] or, for a large fit, AᵀA.
    """

    def __init__(self, start: Solution, base: Evaluation, root: Tensor, tried: Evaluation | None) -> None:
        self._objective, self._dof, self._base, self._root, self._tried = start.objective, start.dof, base, root, tried
        self._weight, self._space = start.objective.weight, start.objective.space
        self._minimizers: dict[float, Minimizer] = {}
        self.precision = Precision(start.objective, base, columns_of(base).to(base.point))

    @cached_property
    def linear(self) -> Linear | NormalEquations:
        return self._linear_at(self._base)

    @cached_property
    def resolution(self) -> float:
        return self.precision.resolution if self._base.factorable is None else self.precision.likely_resolution

    @property
    def tolerance(self) -> float:
        noise = self._objective.noise
        if self._weight:
            return max(self.resolution, _TOLERANCE * self._objective.variance * max(self._dof, 1.0))
        if self._base.factorable is not None:
            return max(self.resolution, _LARGE_FIT_TOLERANCE * self._base.misfit / noise.rows)
        variance = PREDICTED_SHARE if noise.is_robust else self._base.misfit / noise.rows
        return max(self.resolution, noise.has_level * FIT_ACCURACY * variance)

    @property
    def first_alpha(self) -> float:
        return FIRST_DAMPING * self.linear.slope_squared(self._weight) / (self._base.misfit or 1.0)

    def minimizer(self, alpha: float) -> Minimizer:
        if alpha not in self._minimizers:
            self._minimizers[alpha] = self.linear.minimizer(self._weight, alpha)
        return self._minimizers[alpha]

    def predicted(self, alpha: float) -> float:
        return self.linear.reduction(self.minimizer(alpha).point, self._weight)

    def trial(self, alpha: float) -> Trial:
        origin, space, target = self._base.point, self._space, self.minimizer(alpha).point
        point = torch.from_numpy(target).to(origin, copy=True)
        point = space.clamp(point if space.has_whole_steps else origin + space.scale_by_lr(point - origin))
        predicted = self.linear.reduction(as_array(point), self._weight)
        return Trial(point, alpha, self.linear.measures(target, self._weight), predicted)

    def alpha_after(self, trial: Trial, ratio: float) -> float:
        rule = next_alpha if self._base.factorable is None else next_alpha_smoothly
        return rule(trial.alpha, trial.measures, ratio)

    def extrapolated(self, trial: Trial, factor: float) -> Tensor | None:
        return self._space.clamp(self._base.point.lerp(trial.point, factor)) if self._may_amend else None

    def corrected(self, trial: Trial) -> Tensor | None:
        """By the same damped problem, linearized at the trial."""
        if self._tried is None or not self._may_amend:
            return None
        linear = self._linear_at(self._tried)
        target = linear.minimizer(self._weight, trial.alpha, as_array(self._base.point)).point
        is_short = linear.measures(target, self._weight).length_squared <= trial.measures.length_squared / 4
        return self._space.clamp(torch.from_numpy(target).to(trial.point)) if is_short else None

    def reduction_at(self, evaluation: Evaluation | None) -> float:
        if evaluation is None:
            return -math.inf
        rise = self._weight and self.linear.penalty_rise(as_array(evaluation.point), self._weight)
        return self._base.misfit - evaluation.misfit - rise

    def carried_to(self, evaluation: Evaluation, trial: Trial) -> Evaluation | None:
        """The `evaluation` with this very Jacobian, unless its misfit or its gradient shows a nonlinear model."""
        assert evaluation.gradient is not None
        if evaluation.gradient[self.precision.columns == 0].any():
            # An unknown has begun to matter, as a lifetime does once its height has left 0.
            return None
        linear, point = self.linear, as_array(evaluation.point)
        error = linear.newton_decrement(as_array(evaluation.gradient) - linear.gradient_at(point), self._weight)
        if max(error, abs(trial.actual - trial.predicted)) > self.tolerance:
            return None
        carried = evaluation.with_matrix_of(self._base)
        return (
            carried._replace(system=torch.from_numpy(linear.system_at(point)))
            if isinstance(linear, Linear)
            else carried
        )

    def _linear_at(self, evaluation: Evaluation) -> Linear | NormalEquations:
        if (normal := evaluation.factorable) is None:
            root = self._root.diag() if self._root.ndim == 1 else self._root
            return Linearization(self._objective, evaluation).linear(root)
        assert evaluation.gradient is not None
        gradient, scaling, point = map(as_array, (evaluation.gradient, self._root, evaluation.point))
        box = Box.of(self._space, evaluation.point)
        return NormalEquations(normal, gradient, scaling, point, box, evaluation.product_eps)

    @property
    def _may_amend(self) -> bool:
        return self._tried is not None and self._tried.has_matrix and self._space.has_whole_steps


def columns_of(evaluation: Evaluation) -> Tensor:
    """The norms of A's, on the CPU."""
    if evaluation.factorable is not None:
        return torch.from_numpy(evaluation.factorable.columns)
    assert evaluation.system is not None
    return column_norms(evaluation.system[:, :-1].cpu())
