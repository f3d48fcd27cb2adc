"""How the finish ends. Each `CONVERGED` is a claim that has been checked against the data."""

import math

import torch

from torchlmk.derivatives.stack import Stack
from torchlmk.driver.finish.state import Aim, Level, State
from torchlmk.driver.losses import MEDIAN, original
from torchlmk.rules import stopping
from torchlmk.rules.noise import PAPER_TAU, correlated_share, tau_for
from torchlmk.rules.record import Finding, Outcome, Step
from torchlmk.rules.status import Status
from torchlmk.rules.stopping import Verdict

#: An estimate that spends fewer degrees of freedom than this is the initial guess.
_NO_SIGNAL = 0.1
#: Outliers in a quarter of the entries raise the median by this factor.
_CONTAMINATED = 1.45
#: A least-squares solution does not rest on the noise level, so its residuals may be this much more correlated.
_HARMLESS = 0.35


def noise_levels(state: State) -> list[float] | None:
    """For each equation, the standard deviation of an entry that the residuals suggest."""
    found = state.level.found
    return None if found is None else [scale * math.sqrt(found) for scale in state.scales]


def with_outliers_set_aside(state: State, stack: Stack) -> State:
    """Under a forgiving loss, the noise level is that of the median entry."""
    if state.loss == "squares":
        return state
    sizes, entries = torch.cat(list(stack.parts())).abs(), sum(stack.entries)
    median = sizes.sort().values[-(entries // 2 + 1)].item()
    found = (original(state.loss, median) / MEDIAN) ** 2 * entries / max(entries - state.dof, 1.0)
    return state._replace(level=Level(1.0, found, found > (_CONTAMINATED * tau_for(entries, 1)) ** 2))


def estimate(state: State, stack: Stack, is_minimum: bool) -> Verdict:
    """The verdict on a regularized or weighted least-squares solution."""
    what = (
        f"The regularized estimate spends {state.dof:.1f} degrees of freedom."
        if state.weight
        else "The data determine every unknown, and the iterate is their weighted least-squares solution."
    )
    level = _level_in_words(state, stack)
    has_weights = state.aim is Aim.UNSTATED and stack.space.has_given_weights
    # With neither a level nor a weight, the accuracy that is asked of a minimum means nothing either.
    if not is_minimum and (state.aim is Aim.GIVEN or state.level.found is not None or has_weights):
        return Verdict(Status.STALLED, f"The run has stalled. {stopping.NO_DESCENT} {level}".strip())
    if state.aim is Aim.GIVEN:
        return _at_given_level(state, stack, what, level)
    if state.aim is Aim.RESORT:
        cause = "The least-squares solution is out of reach, as on an ill-posed problem. Give the noise level."
    elif has_weights:
        return Verdict(Status.CONVERGED, f"The iterate minimizes the misfit plus the weighted prior. {what}")
    elif state.weight and state.dof < _NO_SIGNAL and not stack.space.has_priors:
        return stopping.ONLY_NOISE
    elif state.level.found is None:
        cause = stopping.NO_NOISE_SHOWN
    elif correlated_share(stack.parts(), state.dof / sum(stack.entries) + (0 if state.weight else _HARMLESS)):
        cause = (
            "The residuals are not independent noise: the noise is correlated, the model is wrong, or this is a local "
            "minimum. Give delta or noise_std, or start elsewhere."
        )
    else:
        return Verdict(Status.CONVERGED, f"{what} {level}")
    return Verdict(Status.STALLED, f"The run has stalled. {cause} {what if state.weight else ''} {level}".strip())


def _at_given_level(state: State, stack: Stack, what: str, level: str) -> Verdict:
    count = len(stack.norms)
    # Regularization leaves some signal in the residuals, so only a clear excess speaks against one equation.
    margin = 1.0 if state.level.is_too_low else PAPER_TAU
    steps = [
        Step(index, size, margin * tau_for(entries, count) * scale * math.sqrt(entries), outcome=Outcome.KEPT)
        for index, (size, scale, entries) in enumerate(zip(stack.norms, state.scales, stack.entries, strict=True))
        if entries and state.loss == "squares"
    ]
    unfit = [step for step in steps if step.residual >= step.threshold]
    if not unfit and not state.level.is_too_low:
        if state.weight and state.dof < _NO_SIGNAL and not stack.space.has_priors:
            return stopping.FITS_AT_START
        return Verdict(Status.CONVERGED, f"The data fit to their noise level. {what} {level}".strip())
    if not stack.columns.any():
        return stopping.stalled([step._replace(finding=Finding.FLAT) for step in steps])
    cause = (
        "The noise level may be set too low, the equations may contradict each other or the bounds, or this is a "
        "local minimum."
    )
    listed = f" {stopping.name_unfit(unfit)}" if unfit else ""
    return Verdict(Status.STALLED, f"The run has stalled. {cause} {level} {what}{listed}")


def _level_in_words(state: State, stack: Stack) -> str:
    stds = noise_levels(state)
    if stds is None or state.level.found is None:
        return ""
    deltas = [std * math.sqrt(entries) for std, entries in zip(stds, stack.entries, strict=True)]
    ratio = f", {math.sqrt(state.level.found):.2f} times the given level" if state.aim is Aim.GIVEN else ""
    return f"The residuals suggest noise_std={stopping.span(stds)} (delta={stopping.span(deltas)}){ratio}."


def least_squares(state: State, stack: Stack, is_stationary: bool) -> Verdict:
    """The verdict where no step lowers the plain sum of squares any further."""
    is_flat = not stack.columns.any()
    if state.aim is Aim.LEAST_SQUARES and is_stationary and not is_flat:
        return stopping.LEAST_SQUARES
    threshold, finding = 0.0 if state.aim is Aim.EXACT else math.nan, Finding.FLAT if is_flat else Finding.UNFIT
    steps = [Step(i, size, threshold, outcome=Outcome.KEPT, finding=finding) for i, size in enumerate(stack.norms)]
    return stopping.stalled([step for step in steps if step.residual > stack.eps**0.5 * max(stack.norms)])
