"""The trust-region loop of a Gauss-Newton step: it is told the value at each trial, until one can be accepted.

A step on one equation answers at once. A Levenberg-Marquardt step on all of them answers a cycle later.
"""

import math
from typing import NamedTuple, Protocol

from torch import Tensor

from torchlmk.inner.solution import StepMeasures
from torchlmk.rules.damping import ACCEPTED, GOOD, gain_ratio

#: The trials for one step. Each rejected one at least halves it, so the last is 10⁻¹² of the first.
_MOST_TRIALS = 40
#: The reduction that a first trial predicts if it can, relative to the tolerance. Empirical.
_VISIBLE = 10
#: The gain ratio above which a longer step is tried, and the largest factor on its length. Empirical.
_UNDERSHOT, _MOST_EXTRAPOLATION = 1.7, 20.0


class Trial(NamedTuple):
    point: Tensor
    alpha: float
    measures: StepMeasures
    predicted: float  # the reduction, by the linear model
    actual: float = -math.inf


class Model(Protocol):
    """The objective, linearized at the best point so far."""

    @property
    def resolution(self) -> float:
        """Below this reduction, the computed objective says nothing."""

    @property
    def tolerance(self) -> float:
        """The reduction that is not worth a step."""

    def predicted(self, alpha: float) -> float:
        """The reduction of the step with this damping, before `lr` shortens it."""

    def trial(self, alpha: float) -> Trial:
        """That step, within the bounds."""

    def alpha_after(self, trial: Trial, ratio: float) -> float:
        """The damping of the next trial, after one with this gain ratio."""

    def extrapolated(self, trial: Trial, factor: float) -> Tensor | None: ...

    def corrected(self, trial: Trial) -> Tensor | None:
        """With a second-order correction for a curved valley, if that is at most half as long as the step."""


class Taken(NamedTuple):
    trial: Trial | None  # None if no step lowers the objective
    alpha: float  # for the next step


class Safeguard(NamedTuple):
    trial: Trial  # whose value is wanted
    is_last: bool = False  # whether no reduction is left, so that it only adds digits to x
    rival: Trial | None = None  # that it is meant to improve on
    failures: int = 0

    @classmethod
    def begin(cls, model: Model, alpha: float) -> "Safeguard":
        """With this damping; or with less, if its step would predict too little to be judged."""
        if model.predicted(alpha) < _VISIBLE * model.tolerance:
            if (possible := model.predicted(0.0)) <= model.tolerance:
                return cls(model.trial(0.0), is_last=True)
            while 0 < alpha < math.inf and model.predicted(alpha) < min(_VISIBLE * model.tolerance, possible / 2):
                alpha /= 10
        return cls(model.trial(alpha))

    def tell(self, actual: float, model: Model) -> "Safeguard | Taken":
        """The objective is lower by `actual` at the trial's point, which is −inf if the model has failed there."""
        trial = self.trial._replace(actual=actual)
        if self.is_last:
            return Taken(trial if actual >= -4 * model.resolution else None, trial.alpha)
        trial = self.rival if self.rival is not None and self.rival.actual >= actual else trial
        ratio = gain_ratio(trial.actual, trial.predicted, model.resolution)
        if self.rival is None and (point := _amended(trial, ratio, model)) is not None:
            return self._replace(trial=trial._replace(point=point), rival=trial)
        alpha = model.alpha_after(trial, ratio)
        if ratio >= ACCEPTED:
            return Taken(trial, alpha)
        if self.failures + 1 == _MOST_TRIALS or not model.predicted(alpha) > model.resolution:
            return Taken(None, alpha)
        return Safeguard(model.trial(alpha), failures=self.failures + 1)


def _amended(trial: Trial, ratio: float, model: Model) -> Tensor | None:
    if ratio > _UNDERSHOT:
        # A large residual can cancel most of the curvature. The gain ratio shows how much.
        return model.extrapolated(trial, 1 / max(2 - ratio, 1 / _MOST_EXTRAPOLATION))
    return model.corrected(trial) if ratio < GOOD and trial.actual > -math.inf else None
