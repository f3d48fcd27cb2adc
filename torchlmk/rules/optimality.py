"""The one test of whether a point minimizes an objective with a prior, and how much a step has gained."""

from torchlmk.objective.evaluation import Evaluation
from torchlmk.objective.objective import Objective
from torchlmk.space.vectors import dot

#: The gap in 2·J that is allowed, in σ². A gap of 1 is one standard error, and this leaves room for its estimate.
_GAP = 0.1
#: And for each unknown that the data may see, where that is more. The error in x is then about a tenth of its standard
#: error, since a gap that is left lies in the directions of least curvature. Empirical.
_GAP_PER_UNKNOWN = 2e-4
#: The same where the data have chosen a weight, whose own scatter moves x by more than that. Empirical.
_ROUGH_GAP_PER_UNKNOWN = 2e-3
#: The relative error of the trapezoidal rule, along a step, that shows a misfit which is not quadratic. Empirical.
NONLINEAR = 0.01
#: The roundings within which two computed misfits cannot be told apart. Empirical.
_ROUNDINGS = 30


def tolerance_at(objective: Objective, evaluation: Evaluation) -> float:
    """On how far 2·J may be above its least value."""
    noise = objective.noise
    variance = 1.0 if noise.is_given else min(objective.variance, evaluation.misfit / noise.rows)
    share = _GAP_PER_UNKNOWN if objective.regularizer.has_given_weights else _ROUGH_GAP_PER_UNKNOWN
    gap = variance * max(_GAP, share * min(noise.rows, objective.space.size))
    return max(gap, _ROUNDINGS * evaluation.eps * evaluation.misfit)


def misfit_fall(base: Evaluation, trial: Evaluation, objective: Objective) -> tuple[float, float]:
    """And the relative error of the trapezoidal rule, which is 0 for a linear model.

    That rule has digits left where the difference of two misfits has none.
    """
    assert base.gradient is not None and trial.gradient is not None
    step = trial.point - base.point
    fall = base.probed_misfit(objective.amplitude) - trial.probed_misfit(objective.amplitude)
    trapezoid = -dot(base.gradient + trial.gradient, step)
    if (error := abs(fall - trapezoid)) <= _ROUNDINGS * trial.eps * base.misfit:
        return trapezoid, 0.0
    return fall, error / max(abs(dot(trial.gradient - base.gradient, step)), tolerance_at(objective, base), error)
