"""The safeguarded Gauss-Newton step. It proposes a point and is told its value, until one is good enough to keep.

A checked step answers at once, for one equation. A dense step answers a cycle later, for all of them.
"""

import math
from typing import NamedTuple, Protocol

from torch import Tensor

from torchlmk.inner.solution import Fit
from torchlmk.rules.damping import ACCEPTED, GOOD, gain_of, next_alpha

#: Each failed trial at least halves the step.
_MOST_TRIALS = 40
#: A first trial promises this many times the tolerance, if it can.
_VISIBLE = 10
#: A trial that gains this many times its promise is stretched, by at most the second factor.
_CRAWLING, _MOST_STRETCH = 1.7, 20.0


class Trial(NamedTuple):
    point: Tensor
    alpha: float
    fit: Fit
    promise: float  # the decrease that the linear model predicts
    actual: float = -math.inf


class Model(Protocol):
    """The objective, linearized at the best point so far."""

    @property
    def resolution(self) -> float:
        """Below this decrease, the computed objective says nothing."""

    @property
    def tolerance(self) -> float:
        """The decrease that is not worth a step."""

    def promise(self, alpha: float) -> float:
        """The decrease of the step with this damping, before `lr` shortens it."""

    def trial(self, alpha: float) -> Trial:
        """That step, within the bounds."""

    def stretched(self, trial: Trial, factor: float) -> Tensor | None: ...

    def bent(self, trial: Trial) -> Tensor | None:
        """The way back into a curved valley that the `trial` has left, if that is at most half as long."""


class Taken(NamedTuple):
    trial: Trial | None  # None if no step lowers the objective
    alpha: float  # for the next step


class Descent(NamedTuple):
    trial: Trial  # whose value is wanted
    is_last: bool = False  # whether nothing is left to gain, so that it only adds digits to x
    rival: Trial | None = None  # that it is meant to improve on
    failures: int = 0

    @classmethod
    def begin(cls, model: Model, alpha: float) -> "Descent":
        """With this damping; or with less, if its step would gain too little to be judged."""
        if model.promise(alpha) < _VISIBLE * model.tolerance:
            if (possible := model.promise(0.0)) <= model.tolerance:
                return cls(model.trial(0.0), is_last=True)
            while 0 < alpha < math.inf and model.promise(alpha) < min(_VISIBLE * model.tolerance, possible / 2):
                alpha /= 10
        return cls(model.trial(alpha))

    def told(self, actual: float, model: Model) -> "Descent | Taken":
        """The objective is lower by `actual` at the trial's point, which is −inf if the model has failed there."""
        trial = self.trial._replace(actual=actual)
        if self.is_last:
            return Taken(trial if actual >= -4 * model.resolution else None, trial.alpha)
        trial = self.rival if self.rival is not None and self.rival.actual >= actual else trial
        gain = gain_of(trial.actual, trial.promise, model.resolution)
        if self.rival is None and (point := _amended(trial, gain, model)) is not None:
            return self._replace(trial=trial._replace(point=point), rival=trial)
        alpha = next_alpha(trial.alpha, trial.fit, gain)
        if gain >= ACCEPTED:
            return Taken(trial, alpha)
        if self.failures + 1 == _MOST_TRIALS or not model.promise(alpha) > model.resolution:
            return Taken(None, alpha)
        return Descent(model.trial(alpha), failures=self.failures + 1)


def _amended(trial: Trial, gain: float, model: Model) -> Tensor | None:
    if gain > _CRAWLING:
        # A large residual can cancel most of the curvature. The gain shows how much.
        return model.stretched(trial, 1 / max(2 - gain, 1 / _MOST_STRETCH))
    return model.bent(trial) if gain < GOOD and trial.actual > -math.inf else None
