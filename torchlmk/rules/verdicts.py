"""How joint steps end. Each `CONVERGED` is a claim that has been checked against the data."""

import math
from enum import IntEnum

from torchlmk.rules import stopping
from torchlmk.rules.noise import PAPER_TAU, Likeness, tau_for
from torchlmk.rules.record import Finding, Outcome, Step
from torchlmk.rules.status import Status
from torchlmk.rules.stopping import Verdict
from torchlmk.rules.summary import Aim, Summary
from torchlmk.space.parameters import ParameterSpace

#: An estimate that spends fewer degrees of freedom than this is the initial guess.
_NO_SIGNAL = 0.1
#: A least-squares solution does not rest on the noise level, so its residuals may be this much more correlated.
_HARMLESS = 0.35
_TOO_LOW = (
    "The noise level is too low, unless the model is wrong, the equations contradict each other or the bounds, or this "
    "is a local minimum. For errors that are known only up to a factor, give them as noise_std, with delta='auto'."
)
CHANGING = (
    "The equations change from cycle to cycle, as under a loader that shuffles or augments, so the estimates of the "
    "finish cannot be compared. Keep each equation's data the same; order='shuffle' varies only their order."
)


class Reached(IntEnum):
    """What the steps have come to."""

    MINIMUM = 0
    ROUNDING = 1  # the residual is rounding noise
    FLAT = 2  # every derivative vanishes
    NO_DESCENT = 3
    OUT_OF_REACH = 4  # least squares still gains, but too slowly


def verdict_on(summary: Summary, reached: Reached, space: ParameterSpace, *, is_noise: bool) -> Verdict:
    """`is_noise` says whether the residuals look like it."""
    norms = summary.norms or []
    if reached is Reached.FLAT or not summary.is_regularized:
        return _on_least_squares(summary, reached, norms, space.eps)
    has_weights = space.has_priors and space.has_given_weights
    is_start = summary.weight > 0 and summary.dof < _NO_SIGNAL and not space.has_priors
    what = _in_words(summary, has_weights)
    level = "" if reached is Reached.ROUNDING else _level_in_words(summary, is_noise)
    # With neither a level nor a weight, the accuracy that is asked of a minimum means nothing either.
    if reached is Reached.NO_DESCENT and (summary.aim is Aim.GIVEN or summary.level.found or has_weights):
        return _stalled(stopping.NO_DESCENT, level)
    if summary.aim is Aim.GIVEN:
        unfit = _unfit(summary, norms)
        if not (unfit or summary.level.is_too_low):
            return stopping.FITS_AT_START if is_start else _converged("The data fit to their noise level.", what, level)
        return _stalled(_TOO_LOW, level, what, stopping.name_unfit(unfit) if unfit else "")
    if summary.aim is Aim.RAISED:
        return _stalled(_TOO_LOW, level, what)
    if summary.aim is Aim.RESORT:
        cause = "The least-squares solution is out of reach, as on an ill-posed problem. Give the noise level."
    elif has_weights and summary.aim is Aim.UNSTATED:
        return _converged(what, level)
    elif summary.level.found is None or reached is Reached.ROUNDING:
        cause, level = stopping.NO_NOISE_SHOWN, ""
    elif is_start:
        return stopping.ONLY_NOISE
    elif not is_noise:
        cause = (
            "The residuals are not independent noise: the noise is correlated, the model is wrong, or this is a local "
            "minimum. Give delta or noise_std, or start elsewhere."
        )
    else:
        return _converged(what, level)
    return _stalled(cause, what if summary.weight else "", level)


def is_noise(summary: Summary, likeness: Likeness) -> bool:
    return not likeness.share(summary.dof / summary.rows + (0 if summary.weight else _HARMLESS))


def _converged(*sentences: str) -> Verdict:
    return Verdict(Status.CONVERGED, " ".join(filter(None, sentences)))


def _stalled(*sentences: str) -> Verdict:
    return Verdict(Status.STALLED, " ".join(filter(None, ["The run has stalled.", *sentences])))


def _unfit(summary: Summary, norms: list[float]) -> list[Step]:
    # Regularization leaves some signal in the residuals, so only a clear excess speaks against one equation.
    margin = 1.0 if summary.level.is_too_low else PAPER_TAU
    steps = [
        Step(index, size, margin * tau_for(entries, len(norms)) * scale * math.sqrt(entries), outcome=Outcome.KEPT)
        for index, (size, scale, entries) in enumerate(zip(norms, summary.scales, summary.entries, strict=True))
    ]
    return [step for step in steps if step.residual >= step.threshold and summary.loss == "squares"]


def _in_words(summary: Summary, has_weights: bool) -> str:
    if has_weights:
        return "The iterate minimizes the misfit plus the weighted prior."
    if not summary.weight:
        return "The iterate is the weighted least-squares solution."
    held = " It was held back, because less regularization makes x unstable, as an error in the model does."
    return f"The regularized estimate spends {summary.dof:.1f} degrees of freedom.{held * summary.is_held_back}"


def _level_in_words(summary: Summary, looks_like_noise: bool) -> str:
    if (stds := summary.noise_std) is None:
        return ""
    deltas = [std * math.sqrt(entries) for std, entries in zip(stds, summary.entries, strict=True)]
    sizes = [f"noise_std={stopping.span(stds)}, or delta={stopping.span(deltas)}"]
    if summary.given is not None:
        # A whitened residual has the level 1, which is no standard deviation of the caller's.
        sizes = [] if 1.0 in summary.given else sizes
        ratios = [std / given for std, given in zip(stds, summary.given, strict=True)]
        sizes.append(f"{stopping.span(ratios)} times the given level")
    return f"The residuals {'suggest' if looks_like_noise else 'are correlated, and as large as'} {', '.join(sizes)}."


def _on_least_squares(summary: Summary, reached: Reached, norms: list[float], eps: float) -> Verdict:
    # The huge solution of an ill-posed problem has rounding errors as large as the noise.
    is_inflated = summary.aim is Aim.LEAST_SQUARES and summary.undetermined is not None and summary.dof < summary.rows
    if reached is Reached.ROUNDING and not is_inflated:
        return stopping.ROUNDING_LEVEL
    if reached in (Reached.MINIMUM, Reached.ROUNDING) and summary.aim is Aim.LEAST_SQUARES:
        return stopping.LEAST_SQUARES
    threshold = 0.0 if summary.aim is Aim.EXACT else math.nan
    finding, least = Finding.FLAT if reached is Reached.FLAT else Finding.UNFIT, eps**0.5 * max(norms)
    sizes = [(index, size) for index, size in enumerate(norms) if size >= least]
    return stopping.stalled([Step(*size, threshold, outcome=Outcome.KEPT, finding=finding) for size in sizes])
