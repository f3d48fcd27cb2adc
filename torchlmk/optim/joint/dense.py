"""Levenberg-Marquardt steps on all equations, for so few unknowns that their matrix can be afforded."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlmk.inner.linear import Linear, as_array
from torchlmk.inner.solution import Fit
from torchlmk.optim.joint.sample import Closing, Needs, Precision, Sample, Task
from torchlmk.optim.joint.spectrum import Choice, Spectrum
from torchlmk.rules.course import Course, Mark
from torchlmk.rules.damping import ACCEPTED, FIRST_DAMPING, MAX_TRIALS, POOR, gain_of, next_alpha
from torchlmk.rules.losses import PROMISED
from torchlmk.rules.noise import PAPER_TAU
from torchlmk.rules.record import Kind
from torchlmk.rules.stopping import FIT_ACCURACY
from torchlmk.rules.summary import Summary
from torchlmk.rules.units import towards_sizes, units_from_columns, units_from_sizes
from torchlmk.rules.verdicts import Reached
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.vectors import MEMORY_BUDGET, column_norms

#: The matrix takes a pass for each unknown or row, and its spectrum a time that grows with the cube of the unknowns.
MOST_UNKNOWNS = 512
#: A regularized minimum is sought to this share of σ² for each degree of freedom that it spends.
_ACCURACY = 0.003
#: Where no step gains any more, a model that promises up to this many times that is still at its minimum.
_SLACK = 100
#: A new choice within this factor confirms the weight. It is chosen so many times at most.
_SAME_WEIGHT, _MOST_CHOICES = 1.6, 8
#: After a step that gains this many times its promise, the next one is stretched, by at most the second factor.
_CRAWLING, _MOST_STRETCH = 1.7, 20.0


def can_afford_matrix(space: ParameterSpace, entries: list[int]) -> bool:
    return space.size <= MOST_UNKNOWNS and 16 * max(entries) * space.size <= MEMORY_BUDGET and not space.has_penalties


class Promise(NamedTuple):
    """What the linear model says of the point to be tried."""

    decrease: float
    penalty_rise: float
    fit: Fit
    is_last: bool  # whether the decrease is too small to matter, so that the step only gains digits in x
    is_bent: bool = False


class Dense(NamedTuple):
    """Descends at one weight, chooses the weight anew at the minimum, and ends once that changes nothing."""

    summary: Summary
    point: Tensor  # to be evaluated next
    alpha: float | None  # None to start with the usual damping
    base: Sample | None = None  # the best point so far, with its system
    promise: Promise | None = None
    root: Tensor | None = None  # of the metric; None for a least-squares solution that is unique
    units: Tensor | None = None  # of the steps then
    is_relative: bool = False
    unseen: Tensor | None = None
    choices: int = 0
    failures: int = 0  # of trials since the last success
    has_bent: bool = False
    stretch: float = 1.0  # of the step to the point
    course: Course = Course()

    @property
    def needs(self) -> Needs:
        """A linear model keeps its first matrix."""
        return Needs(
            Kind.DENSE, system=self.base is None or (self.has_bent and not (self.promise and self.promise.is_last))
        )

    @property
    def safe(self) -> Tensor | None:
        return self.base and self.base.point

    @property
    def has_begun(self) -> bool:
        return self.base is not None

    def without_choosing(self, summary: Summary, point: Tensor) -> "Dense":
        """A new descent in the same metric, at the weight of this `summary`."""
        return Dense(summary, point, 0.0, root=self.root, unseen=self.unseen, choices=_MOST_CHOICES, has_bent=True)

    @property
    def _is_trapped(self) -> bool:
        """Whether a fit idles far above its level, as in a valley without an end. Another start does more for it."""
        is_far = self.base is not None and self.base.misfit > PAPER_TAU**2 * self.summary.allowed_misfit
        return is_far and not self.summary.weight and self.course.is_idle(1)

    def told(self, sample: Sample | None, task: Task) -> "Dense | Closing":
        """`sample` is None if the model has failed at the point."""
        base, promise = self.base, self.promise
        if base is None or promise is None:
            return self._replace(base=sample)._proposing(task)
        actual = -math.inf if sample is None else base.misfit - sample.misfit - promise.penalty_rise
        resolution = self._precision(task).resolution
        if promise.is_last:
            is_harmless = sample is not None and actual >= -resolution
            return self._replace(base=sample._replace(system=base.system) if sample and is_harmless else base)._closing(
                task, True
            )
        if self.stretch > 1:
            is_better = sample is not None and sample.system is not None and actual > 0
            return self._replace(base=sample if is_better else base, stretch=1.0)._proposing(task)
        gain = gain_of(actual, promise.decrease, resolution) if promise.decrease > 0 else -1.0
        if gain < POOR and sample is not None and (bent := self._bending(sample, task)) is not None:
            return bent
        state = self._replace(alpha=next_alpha(self.alpha or 0.0, promise.fit, gain), failures=0)
        if sample is None or gain < ACCEPTED:
            return state._replace(failures=self.failures + 1, has_bent=True)._proposing(task)
        if sample.system is not None:
            # A large residual can cancel most of the curvature, and the steps then crawl. Their gain shows how much.
            stretch = 1 / max(2 - gain, 1 / _MOST_STRETCH) if gain > _CRAWLING else 1.0
            return state._replace(base=sample)._proposing(task, stretch)
        assert base.system is not None and sample.gradient is not None
        linear, matrix = self._linear(Spectrum(base, task)), base.system[:, :-1].cpu()
        residual = torch.from_numpy(linear.residual_at(as_array(sample.point)))
        error = linear.worth_of(as_array(sample.gradient) - (residual @ matrix).numpy(), self.summary.weight)
        if max(error, abs(actual - promise.decrease)) > self._tolerance(task):
            return state._replace(base=None, point=sample.point, has_bent=True)
        system = torch.cat([matrix, residual[:, None]], 1)
        return state._replace(base=sample._replace(system=system), alpha=0.0)._proposing(task)

    def _bending(self, trial: Sample, task: Task) -> "Dense | None":
        """A poor step may have left a curved valley. The same damped problem, linearized at its end, leads back."""
        assert self.base is not None and self.promise is not None
        if trial.system is None or self.promise.is_bent or not task.space.has_whole_steps:
            return None
        linear, weight = self._linear(Spectrum(trial, task)), self.summary.weight
        target = linear.minimizer(weight, self.alpha or 0.0, as_array(self.base.point)).point
        if not linear.fit(target, weight).length_squared <= self.promise.fit.length_squared / 4:
            return None
        rise = self.promise.penalty_rise + linear.penalty_rise(target, weight)
        point = task.space.clamp(torch.from_numpy(target).to(trial.point))
        return self._replace(point=point, promise=self.promise._replace(penalty_rise=rise, is_bent=True))

    def _proposing(self, task: Task, stretch: float = 1.0) -> "Dense | Closing":
        assert self.base is not None
        spectrum = Spectrum(self.base, task)
        if not spectrum.columns.any() and not task.space.has_priors:
            return self._closing(task, False)
        state = self if self.choices else self._with(spectrum.choose(self.summary))
        course = self.course.after_cycle(Mark(self.base.point, self.base.misfit**0.5), math.inf, task.space.pace)
        state = state._measuring(spectrum.columns, task)._replace(course=course)
        linear, weight, tolerance = state._linear(spectrum), state.summary.weight, state._tolerance(task)
        undamped = linear.minimizer(weight)
        possible = linear.decrease(undamped.point, weight)
        if possible > tolerance and self.failures < MAX_TRIALS and not state._is_trapped:
            alpha, target = state._damped(linear, undamped.point, min(10 * tolerance, possible / 2))
            if linear.decrease(target, weight) > state._precision(task).resolution:
                target = target + (stretch - 1) * (target - linear.point)
                return state._replace(alpha=alpha, stretch=stretch)._aiming_at(target, linear, task)
        state = state._replace(summary=state.summary._replace(dof=undamped.dof))
        if state.choices < _MOST_CHOICES and state.has_bent:
            choice = spectrum.choose(state.summary)
            if not state._is_confirmed_by(choice):
                return state._with(choice)._replace(alpha=0.0, failures=0)._proposing(task)
            level, undetermined = choice.summary.level, choice.summary.undetermined
            state = state._replace(
                summary=state.summary._replace(level=level, undetermined=undetermined), unseen=choice.unseen
            )
        if 0 < possible <= tolerance and (not weight or state.summary.given_weight(task.space)):
            return state._aiming_at(undamped.point, linear, task, is_last=True)
        return state._closing(task, possible <= tolerance * (_SLACK if state.summary.is_regularized else 1))

    def _measuring(self, columns: Tensor, task: Task) -> "Dense":
        """Steps are relative if the sizes at x0 are units, and else go by the longest columns so far (Moré, 1978)."""
        assert self.base is not None
        if self.units is None:
            sizes = units_from_sizes(task.centre.to(columns), lambda: columns)
            units = units_from_columns(columns) if sizes is None else sizes
            return self._replace(units=units, is_relative=sizes is not None)
        if self.is_relative:
            return self._replace(units=towards_sizes(self.units.cpu(), self.base.point.to(columns)))
        return self._replace(units=units_from_columns(columns).minimum(self.units.cpu()))

    def _damped(self, linear: Linear, undamped: np.ndarray, least: float) -> tuple[float, np.ndarray]:
        """The present α and its step; or, after a success, a smaller α whose step gains at `least` that much."""
        assert self.base is not None
        weight, alpha = self.summary.weight, self.alpha
        alpha = FIRST_DAMPING * linear.slope_squared(weight) / (self.base.misfit or 1.0) if alpha is None else alpha
        while 0 < alpha < math.inf:
            target = linear.minimizer(weight, alpha).point
            if self.failures or linear.decrease(target, weight) >= least:
                return alpha, target
            alpha /= 10
        return 0.0, undamped

    def _aiming_at(self, target: np.ndarray, linear: Linear, task: Task, *, is_last: bool = False) -> "Dense":
        assert self.base is not None
        origin, space, weight = self.base.point, task.space, self.summary.weight
        point = torch.from_numpy(target).to(origin)
        point = space.clamp(point if space.has_whole_steps else origin + space.scale_by_lr(point - origin))
        reached = as_array(point)
        decrease, rise = linear.decrease(reached, weight), linear.penalty_rise(reached, weight)
        return self._replace(point=point, promise=Promise(decrease, rise, linear.fit(target, weight), is_last))

    def _with(self, choice: Choice) -> "Dense":
        return self._replace(summary=choice.summary, root=choice.root, unseen=choice.unseen, choices=self.choices + 1)

    def _is_confirmed_by(self, choice: Choice) -> bool:
        old, new = self.summary, choice.summary
        is_alike = old.length == new.length and (self.root is None) == (choice.root is None)
        return is_alike and old.weight / _SAME_WEIGHT <= new.weight <= old.weight * _SAME_WEIGHT

    def _linear(self, spectrum: Spectrum) -> Linear:
        assert self.units is not None
        return spectrum.linear(self.units.diag() if self.root is None else self.root)

    def _precision(self, task: Task) -> Precision:
        assert self.base is not None and self.base.system is not None
        return Precision(self.base, column_norms(self.base.system[:, :-1]).to(self.base.point), task.centre)

    def _tolerance(self, task: Task) -> float:
        """The decrease that is not worth a step."""
        assert self.base is not None
        summary, resolution = self.summary, self._precision(task).resolution
        if summary.weight:
            return max(resolution, _ACCURACY * summary.level.variance * max(summary.dof, 1.0))
        variance = self.base.misfit / summary.rows if summary.loss == "squares" else PROMISED
        return max(resolution, summary.is_regularized * FIT_ACCURACY * variance)

    def _closing(self, task: Task, is_minimum: bool) -> Closing:
        assert self.base is not None
        reached = self._precision(task).reached(task.space, is_minimum=is_minimum)
        if self.summary.weight:
            reached = Reached.MINIMUM if is_minimum else Reached.NO_DESCENT
        return Closing(self.summary, self.base.point, self.base.misfit, None, reached, self.has_bent, self.unseen)
