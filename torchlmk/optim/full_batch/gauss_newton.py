"""The Gauss-Newton model of the objective at one point, from the whole Jacobian, as the safeguard needs it."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchlmk.inner.linear import Linear, Minimizer, as_array
from torchlmk.objective.evaluation import Evaluation
from torchlmk.objective.losses import PREDICTED_SHARE
from torchlmk.objective.solution import Solution
from torchlmk.optim.auto.safeguard import Trial
from torchlmk.optim.full_batch.svd_choice import Linearization
from torchlmk.rules.damping import FIRST_DAMPING
from torchlmk.rules.precision import Precision
from torchlmk.rules.stopping import FIT_ACCURACY

#: The tolerance on the reduction that is left of a regularized objective, in σ² for each degree of freedom. Empirical.
_TOLERANCE = 0.003


class GaussNewton:
    """Of the objective of `start`, at `base`, in the metric that has this `root`. `tried` is at the last trial."""

    def __init__(self, start: Solution, base: Evaluation, root: Tensor, tried: Evaluation | None) -> None:
        self._objective, self._dof, self._base, self._root, self._tried = start.objective, start.dof, base, root, tried
        self._weight, self._space = start.objective.weight, start.objective.space
        self._linearization = Linearization(start.objective, base)
        self._minimizers: dict[float, Minimizer] = {}
        self.precision = Precision(start.objective, base, self._linearization.columns.to(base.point))

    @cached_property
    def linear(self) -> Linear:
        return self._linearization.linear(self._root)

    @cached_property
    def resolution(self) -> float:
        return self.precision.resolution

    @property
    def tolerance(self) -> float:
        noise = self._objective.noise
        if self._weight:
            return max(self.resolution, _TOLERANCE * self._objective.variance * max(self._dof, 1.0))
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

    def extrapolated(self, trial: Trial, factor: float) -> Tensor | None:
        return self._space.clamp(self._base.point.lerp(trial.point, factor)) if self._may_amend else None

    def corrected(self, trial: Trial) -> Tensor | None:
        """By the same damped problem, linearized at the trial."""
        if self._tried is None or not self._may_amend:
            return None
        linear = Linearization(self._objective, self._tried).linear(self._root)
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
        assert self._base.system is not None and evaluation.gradient is not None
        matrix = self._base.system[:, :-1].cpu()
        residual = torch.from_numpy(self.linear.residual_at(as_array(evaluation.point)))
        error = self.linear.newton_decrement(as_array(evaluation.gradient) - (residual @ matrix).numpy(), self._weight)
        if max(error, abs(trial.actual - trial.predicted)) > self.tolerance:
            return None
        return evaluation._replace(system=torch.cat([matrix, residual[:, None]], 1))

    @property
    def _may_amend(self) -> bool:
        return self._tried is not None and self._tried.system is not None and self._space.has_whole_steps
