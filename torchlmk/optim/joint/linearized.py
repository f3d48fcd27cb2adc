"""All equations at one point, with their matrix, as the model of a `Descent`."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchlmk.inner.linear import Linear, Proposal, as_array
from torchlmk.optim.auto.descent import Trial
from torchlmk.optim.joint.sample import Precision, Sample, Task
from torchlmk.optim.joint.spectrum import Spectrum
from torchlmk.rules.damping import FIRST_DAMPING
from torchlmk.rules.losses import PROMISED
from torchlmk.rules.stopping import FIT_ACCURACY
from torchlmk.rules.summary import Summary

#: A regularized minimum is sought to this share of σ² for each degree of freedom that it spends.
_ACCURACY = 0.003


class Linearized:
    """At `base`, for the weight of the `summary`, in the metric that has this `root`. `tried` is at the last trial."""

    def __init__(self, base: Sample, root: Tensor, summary: Summary, task: Task, tried: Sample | None) -> None:
        self._base, self._root, self._summary, self._task, self._tried = base, root, summary, task, tried
        self._weight, self._spectrum = summary.weight, Spectrum(base, task)
        self._minimizers: dict[float, Proposal] = {}
        self.precision = Precision(base, self._spectrum.columns.to(base.point), task.centre)

    @cached_property
    def linear(self) -> Linear:
        return self._spectrum.linear(self._root)

    @cached_property
    def resolution(self) -> float:
        return self.precision.resolution

    @property
    def tolerance(self) -> float:
        summary = self._summary
        if summary.weight:
            return max(self.resolution, _ACCURACY * summary.level.variance * max(summary.dof, 1.0))
        variance = self._base.misfit / summary.rows if summary.loss == "squares" else PROMISED
        return max(self.resolution, summary.is_regularized * FIT_ACCURACY * variance)

    @property
    def first_alpha(self) -> float:
        return FIRST_DAMPING * self.linear.slope_squared(self._weight) / (self._base.misfit or 1.0)

    def minimizer(self, alpha: float) -> Proposal:
        if alpha not in self._minimizers:
            self._minimizers[alpha] = self.linear.minimizer(self._weight, alpha)
        return self._minimizers[alpha]

    def promise(self, alpha: float) -> float:
        return self.linear.decrease(self.minimizer(alpha).point, self._weight)

    def trial(self, alpha: float) -> Trial:
        origin, space, target = self._base.point, self._task.space, self.minimizer(alpha).point
        point = torch.from_numpy(target).to(origin, copy=True)
        point = space.clamp(point if space.has_whole_steps else origin + space.scale_by_lr(point - origin))
        promise = self.linear.decrease(as_array(point), self._weight)
        return Trial(point, alpha, self.linear.fit(target, self._weight), promise)

    def stretched(self, trial: Trial, factor: float) -> Tensor | None:
        return self._task.space.clamp(self._base.point.lerp(trial.point, factor)) if self._may_amend else None

    def bent(self, trial: Trial) -> Tensor | None:
        """By the same damped problem, linearized at the trial."""
        if self._tried is None or not self._may_amend:
            return None
        linear = Spectrum(self._tried, self._task).linear(self._root)
        target = linear.minimizer(self._weight, trial.alpha, as_array(self._base.point)).point
        is_short = linear.fit(target, self._weight).length_squared <= trial.fit.length_squared / 4
        return self._task.space.clamp(torch.from_numpy(target).to(trial.point)) if is_short else None

    def decrease_at(self, sample: Sample | None) -> float:
        if sample is None:
            return -math.inf
        rise = self._weight and self.linear.penalty_rise(as_array(sample.point), self._weight)
        return self._base.misfit - sample.misfit - rise

    def carried_to(self, sample: Sample, trial: Trial) -> Sample | None:
        """The `sample` with this very matrix, unless its misfit or its gradient shows that the model is not linear."""
        assert self._base.system is not None and sample.gradient is not None
        matrix = self._base.system[:, :-1].cpu()
        residual = torch.from_numpy(self.linear.residual_at(as_array(sample.point)))
        error = self.linear.worth_of(as_array(sample.gradient) - (residual @ matrix).numpy(), self._weight)
        if max(error, abs(trial.actual - trial.promise)) > self.tolerance:
            return None
        return sample._replace(system=torch.cat([matrix, residual[:, None]], 1))

    @property
    def _may_amend(self) -> bool:
        return self._tried is not None and self._tried.system is not None and self._task.space.has_whole_steps
