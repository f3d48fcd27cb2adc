"""Levenberg-Marquardt steps on all equations, for so few unknowns that their matrix can be afforded."""

import math
from functools import cache, cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchlmk.inner.linear import Linear, as_array
from torchlmk.optim.auto.descent import Descent, Trial
from torchlmk.optim.joint.sample import Closing, Needs, Precision, Sample, Task
from torchlmk.optim.joint.spectrum import Choice, Spectrum
from torchlmk.rules.course import Course, Mark
from torchlmk.rules.damping import FIRST_DAMPING
from torchlmk.rules.losses import PROMISED
from torchlmk.rules.noise import PAPER_TAU
from torchlmk.rules.record import Kind
from torchlmk.rules.stopping import FIT_ACCURACY
from torchlmk.rules.summary import Summary
from torchlmk.rules.units import StepUnits
from torchlmk.rules.verdicts import Reached
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.vectors import MEMORY_BUDGET

#: The matrix takes a pass for each unknown or row, and its spectrum a time that grows with the cube of the unknowns.
MOST_UNKNOWNS = 512
#: A regularized minimum is sought to this share of σ² for each degree of freedom that it spends.
_ACCURACY = 0.003
#: Where no step gains any more, a model that promises up to this many times that is still at its minimum.
_SLACK = 100
#: A new choice within this factor confirms the weight. It is chosen so many times at most.
_SAME_WEIGHT, _MOST_CHOICES = 1.6, 8


def can_afford_matrix(space: ParameterSpace, entries: list[int]) -> bool:
    return space.size <= MOST_UNKNOWNS and 16 * max(entries) * space.size <= MEMORY_BUDGET and not space.has_penalties


class Linearized:
    """All equations at the point of `base`, as the model of a `Descent`. `tried` has them at its last trial."""

    def __init__(self, dense: "Dense", task: Task, tried: Sample | None = None) -> None:
        assert dense.base is not None and dense.units is not None
        self._base, self._task, self._summary, self._tried = dense.base, task, dense.summary, tried
        self._root, self._weight = (
            dense.units.values.cpu().diag() if dense.root is None else dense.root,
            dense.summary.weight,
        )
        self.minimizer = cache(lambda alpha: self.linear.minimizer(self._weight, alpha))

    @cached_property
    def linear(self) -> Linear:
        return Spectrum(self._base, self._task).linear(self._root)

    @cached_property
    def precision(self) -> Precision:
        return Precision(self._base, Spectrum(self._base, self._task).columns.to(self._base.point), self._task.centre)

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


class Dense(NamedTuple):
    """Descends at one weight, chooses the weight anew at the minimum, and ends once that changes nothing."""

    summary: Summary
    point: Tensor  # to be evaluated next
    alpha: float | None  # None to start with the usual damping
    base: Sample | None = None  # the best point so far, with its system
    descent: Descent | None = None
    rival: Sample | None = None  # at the descent's rival
    root: Tensor | None = None  # of the metric; None for a least-squares solution that is unique
    units: StepUnits | None = None  # that take its place then
    unseen: Tensor | None = None
    choices: int = 0
    has_bent: bool = False
    course: Course = Course()

    @property
    def needs(self) -> Needs:
        """A linear model keeps its first matrix."""
        return Needs(Kind.DENSE, system=self.descent is None or (self.has_bent and not self.descent.is_last))

    @property
    def safe(self) -> Tensor | None:
        return self.base and self.base.point

    def without_choosing(self, summary: Summary, point: Tensor) -> "Dense":
        """A new descent in the same metric, at the weight of this `summary`."""
        return Dense(summary, point, 0.0, root=self.root, unseen=self.unseen, choices=_MOST_CHOICES, has_bent=True)

    def told(self, sample: Sample | None, task: Task) -> "Dense | Closing":
        """`sample` is None if the model has failed at the point."""
        if self.descent is None or self.base is None:
            return self._replace(base=sample)._proposing(task)
        model = Linearized(self, task, sample)
        following = self.descent.told(model.decrease_at(sample), model)
        if isinstance(following, Descent):
            return self._replace(point=following.trial.point, descent=following, rival=sample, has_bent=True)
        state, trial = self._replace(alpha=following.alpha, descent=None, rival=None), following.trial
        if trial is not None and not torch.equal(trial.point, self.point):
            sample = self.rival
        if trial is None or sample is None:
            return self._closing(task, True) if self.descent.is_last else state._at_minimum(model, task)
        if self.descent.is_last:
            return self._replace(base=sample._replace(system=self.base.system))._closing(task, True)
        if sample.system is not None:
            return state._replace(base=sample)._proposing(task)
        if (carried := model.carried_to(sample, trial)) is None:
            return state._replace(base=None, has_bent=True)
        return state._replace(base=carried, alpha=0.0)._proposing(task)

    def _proposing(self, task: Task) -> "Dense | Closing":
        assert self.base is not None
        spectrum = Spectrum(self.base, task)
        units = self.units and self.units.at(self.base.point, spectrum.columns)
        state = self._replace(units=units or StepUnits.first(task.centre, spectrum.columns))
        if not spectrum.columns.any() and not task.space.has_priors:
            return state._closing(task, False)
        state = state if self.choices else state._with(spectrum.choose(self.summary))
        course = self.course.after_cycle(Mark(self.base.point, self.base.misfit**0.5), math.inf, task.space.pace)
        state, model = state._replace(course=course), Linearized(state, task)
        # In a valley without an end, far above its level, a fit gains more from another start.
        is_far = not state.summary.weight and self.base.misfit > PAPER_TAU**2 * state.summary.allowed_misfit
        descent = Descent.begin(model, model.first_alpha if self.alpha is None else self.alpha)
        if descent.is_last or (is_far and course.is_idle(1)):
            return state._at_minimum(model, task)
        return state._replace(point=descent.trial.point, descent=descent)

    def _at_minimum(self, model: Linearized, task: Task) -> "Dense | Closing":
        """Or where the steps get no further."""
        assert self.base is not None
        state, summary = self, self.summary._replace(dof=model.minimizer(0.0).dof)
        if self.choices < _MOST_CHOICES and self.has_bent:
            choice = Spectrum(self.base, task).choose(summary)
            if not self._is_confirmed_by(choice):
                return self._with(choice)._replace(alpha=0.0)._proposing(task)
            summary = summary._replace(level=choice.summary.level, undetermined=choice.summary.undetermined)
            state = self._replace(unseen=choice.unseen)
        state, possible = state._replace(summary=summary), model.promise(0.0)
        if 0 < possible <= model.tolerance and (not summary.weight or summary.given_weight(task.space)):
            return state._replace(point=(last := model.trial(0.0)).point, descent=Descent(last, is_last=True))
        return state._closing(task, possible <= model.tolerance * (_SLACK if summary.is_regularized else 1))

    def _with(self, choice: Choice) -> "Dense":
        return self._replace(summary=choice.summary, root=choice.root, unseen=choice.unseen, choices=self.choices + 1)

    def _is_confirmed_by(self, choice: Choice) -> bool:
        old, new = self.summary, choice.summary
        is_alike = old.length == new.length and (self.root is None) == (choice.root is None)
        return is_alike and old.weight / _SAME_WEIGHT <= new.weight <= old.weight * _SAME_WEIGHT

    def _closing(self, task: Task, is_minimum: bool) -> Closing:
        assert self.base is not None
        reached = Linearized(self, task).precision.reached(task.space, is_minimum=is_minimum)
        if self.summary.weight:
            reached = Reached.MINIMUM if is_minimum else Reached.NO_DESCENT
        return Closing(self.summary, self.base.point, self.base.misfit, None, reached, self.has_bent, self.unseen)
