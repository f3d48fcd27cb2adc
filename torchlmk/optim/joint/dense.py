"""Levenberg-Marquardt steps on all equations, for so few unknowns that their matrix can be afforded."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchlmk.optim.auto.descent import Descent
from torchlmk.optim.joint.linearized import Linearized
from torchlmk.optim.joint.sample import Closing, Needs, Sample, Task
from torchlmk.optim.joint.spectrum import Choice, Spectrum
from torchlmk.rules.course import Course, Mark
from torchlmk.rules.noise import PAPER_TAU
from torchlmk.rules.record import Kind
from torchlmk.rules.summary import Summary
from torchlmk.rules.units import StepUnits
from torchlmk.rules.verdicts import Reached
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.vectors import MEMORY_BUDGET

#: The matrix takes a pass for each unknown or row, and its spectrum a time that grows with the cube of the unknowns.
MOST_UNKNOWNS = 512
#: Where no step gains any more, a model that promises up to this many times its tolerance is still at its minimum.
_SLACK = 100
#: A new choice within this factor confirms the weight. It is chosen so many times at most.
_SAME_WEIGHT, _MOST_CHOICES = 1.6, 8


def can_afford_matrix(space: ParameterSpace, entries: list[int]) -> bool:
    return space.size <= MOST_UNKNOWNS and 16 * max(entries) * space.size <= MEMORY_BUDGET and not space.has_penalties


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
        model = self._model(task, sample)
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
        state, model = state._replace(course=course), state._model(task)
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

    def _model(self, task: Task, tried: Sample | None = None) -> Linearized:
        assert self.base is not None and self.units is not None
        root = self.units.values.cpu().diag() if self.root is None else self.root
        return Linearized(self.base, root, self.summary, task, tried)

    def _with(self, choice: Choice) -> "Dense":
        return self._replace(summary=choice.summary, root=choice.root, unseen=choice.unseen, choices=self.choices + 1)

    def _is_confirmed_by(self, choice: Choice) -> bool:
        old, new = self.summary, choice.summary
        is_alike = old.length == new.length and (self.root is None) == (choice.root is None)
        return is_alike and old.weight / _SAME_WEIGHT <= new.weight <= old.weight * _SAME_WEIGHT

    def _closing(self, task: Task, is_minimum: bool) -> Closing:
        assert self.base is not None
        reached = self._model(task).precision.reached(task.space, is_minimum=is_minimum)
        if self.summary.weight:
            reached = Reached.MINIMUM if is_minimum else Reached.NO_DESCENT
        return Closing(self.summary, self.base.point, self.base.misfit, None, reached, self.has_bent, self.unseen)
