"""The status and the message of a full-batch solution. Each `CONVERGED` is a claim that is checked against the data."""

import math

from torchlmk.objective.discrepancy import PAPER_TAU, tau_for
from torchlmk.objective.noise import Noise
from torchlmk.objective.solution import Solution, Termination
from torchlmk.objective.whiteness import Autocorrelation
from torchlmk.rules import stopping
from torchlmk.rules.record import Finding, Outcome, Step
from torchlmk.rules.status import Status
from torchlmk.rules.stopping import Verdict

#: The degrees of freedom below which a regularized solution is just the initial guess. A convention.
_LEAST_DOF = 0.1
#: The further autocorrelation that a least-squares solution may leave, as it rests on no noise level. Empirical.
_HARMLESS_CORRELATION = 0.35
#: A constraint is named if its scaled violation is this share of the largest. A convention.
_LEAST_SHARE = 1e-3
_TOO_LOW = (
    "The noise level is too low, unless the model is wrong, the equations contradict each other or the bounds, or this "
    "is a local minimum. For errors that are known only up to a factor, give them as noise_std, with delta='auto'."
)
_NEAR_LEAST_SQUARES = "The iterate is a least-squares solution, to well within its standard errors."
_DRIFTS = (
    "The denoiser has reached no fixed point, as is usual for one that is far from a proximal map. The answer is its "
    "best iterate, from which the step was the shortest, and may well be of use."
)
CHANGING = (
    "The equations change from cycle to cycle, as under a loader that shuffles or augments, so the estimates of the "
    "finish cannot be compared. Keep each equation's data the same; order='shuffle' varies only their order."
)


def verdict_on(solution: Solution, *, is_white: bool) -> Verdict:
    """`is_white` says whether the residuals look like independent noise."""
    objective, termination = solution.objective, solution.termination
    noise, has_weights = objective.noise, objective.regularizer.has_given_weights
    if termination is Termination.INFEASIBLE:
        return _stalled(_infeasible_in_words(solution))
    if termination is Termination.ZERO_JACOBIAN or not noise.has_level:
        return _on_least_squares(solution)
    is_start = objective.weight > 0 and solution.dof < _LEAST_DOF and objective.regularizer.is_default
    what = _in_words(solution)
    level = "" if termination is Termination.ROUNDING else _level_in_words(noise, is_white)
    if termination is Termination.NO_FIXED_POINT:
        return _stalled(_DRIFTS, level)
    # With neither a level nor a weight, the accuracy that is asked of a minimum means nothing either.
    if termination is Termination.NO_DESCENT and (noise.is_given or noise.level.found or has_weights):
        return _stalled(stopping.NO_DESCENT, level)
    if noise.is_given:
        unfit = _unfit(noise, solution.norms or [])
        if has_weights and not noise.level.is_too_low:
            return _converged(what, _above_level_in_words(noise, solution.norms or []) or level)
        if not (unfit or noise.level.is_too_low):
            return stopping.FITS_AT_START if is_start else _converged("The data fit to their noise level.", what, level)
        return _stalled(_TOO_LOW, level, what, stopping.name_unfit(unfit) if unfit else "")
    if noise.is_refuted:
        return _stalled(_TOO_LOW, level, what)
    if noise.is_fallback:
        cause = "The least-squares solution is out of reach, as on an ill-posed problem. Give the noise level."
    elif objective.is_fully_stated:
        return _converged(what, level)
    elif noise.level.found is None or termination is Termination.ROUNDING:
        cause, level = stopping.NO_NOISE_SHOWN, ""
    elif is_start:
        return stopping.ONLY_NOISE
    elif not is_white:
        cause = (
            "The residuals are not independent noise: the noise is correlated, the model is wrong, or this is a local "
            "minimum. Give delta or noise_std, or start elsewhere."
        )
    else:
        return _converged(what, level)
    return _stalled(cause, what if objective.weight else "", level)


def are_residuals_white(solution: Solution, autocorrelation: Autocorrelation) -> bool:
    objective = solution.objective
    return not autocorrelation.share(
        solution.dof / objective.noise.rows + (0 if objective.weight else _HARMLESS_CORRELATION)
    )


def _converged(*sentences: str) -> Verdict:
    return Verdict(Status.CONVERGED, " ".join(filter(None, sentences)))


def _stalled(*sentences: str) -> Verdict:
    return Verdict(Status.STALLED, " ".join(filter(None, ["The run has stalled.", *sentences])))


def _unfit(noise: Noise, norms: list[float]) -> list[Step]:
    # Regularization leaves some signal in the residuals, so only a clear excess speaks against one equation.
    margin = 1.0 if noise.level.is_too_low else PAPER_TAU
    steps = [
        Step(index, size, margin * tau_for(entries, len(norms)) * scale * math.sqrt(entries), outcome=Outcome.KEPT)
        for index, (size, scale, entries) in enumerate(zip(norms, noise.scales, noise.entries, strict=True))
    ]
    return [step for step in steps if step.residual >= step.threshold and not noise.is_robust]


def _infeasible_in_words(solution: Solution) -> str:
    noise, norms, (low, high) = solution.objective.noise, solution.norms or [], solution.objective.space.limits()
    sizes = {index: norms[index] / noise.scales[index] for index in noise.constraints.equations}
    missed = [index for index, size in sizes.items() if size >= _LEAST_SHARE * max(sizes.values())]
    names = " and ".join(f"equation {index} (off by {norms[index]:.3g})" for index in missed)
    culprits = ["each other" if len(missed) > 1 else "itself"]
    culprits += ["the bounds"] * bool(((solution.point <= low) | (solution.point >= high)).any())
    return (
        f"No point was found that meets the constraint of {names}. {'They' if len(missed) > 1 else 'It'} may "
        f"contradict {' or '.join(culprits)}. Check that, give a noise level above 0, or start elsewhere."
    )


def _in_words(solution: Solution) -> str:
    if solution.objective.regularizer.has_denoiser:
        return "The iterate is a fixed point of the denoiser."
    if solution.objective.regularizer.has_given_weights:
        return "The iterate minimizes the misfit plus the weighted prior."
    if not solution.objective.weight:
        return "The iterate is the weighted least-squares solution."
    reason = " It was held back, because less regularization makes x unstable, as an error in the model does."
    count = f"{solution.dof:.1f}" if solution.least_dof is None else f"at least {solution.least_dof:.0f}"
    count = "an unknown number of" if count == "at least 0" else count
    return f"The regularized estimate spends {count} degrees of freedom.{reason * solution.is_quasi_optimal}"


def _above_level_in_words(noise: Noise, norms: list[float]) -> str:
    if (misfit := noise.misfit_of(norms)) <= noise.allowed_misfit:
        return ""
    return (
        f"The residuals are {math.sqrt(misfit / noise.rows):.3g} times the noise level, as a heavy weight leaves them. "
        "Without a weight, the data would choose one, and test the level."
    )


def _level_in_words(noise: Noise, is_white: bool) -> str:
    if (stds := noise.found_stds) is None:
        return ""
    stds, entries = [stds[index] for index in noise.noisy], [noise.entries[index] for index in noise.noisy]
    deltas = [std * math.sqrt(count) for std, count in zip(stds, entries, strict=True)]
    sizes = [f"noise_std={stopping.span(stds)}, or delta={stopping.span(deltas)}"]
    if noise.given is not None:
        # A whitened residual has the level 1, which is no standard deviation of the caller's.
        sizes = [] if 1.0 in noise.given else sizes
        ratios = [std / noise.given[index] for std, index in zip(stds, noise.noisy, strict=True)]
        sizes.append(f"{stopping.span(ratios)} times the given level")
    return f"The residuals {'suggest' if is_white else 'are correlated, and as large as'} {', '.join(sizes)}."


def _on_least_squares(solution: Solution) -> Verdict:
    noise, termination, norms = solution.objective.noise, solution.termination, solution.norms or []
    is_plain = not (noise.has_level or noise.is_exact)
    # The huge solution of an ill-posed problem has rounding errors as large as the noise.
    is_inflated = is_plain and solution.undetermined is not None and solution.residual_dof > 0
    if termination is Termination.ROUNDING and not is_inflated:
        return stopping.ROUNDING_LEVEL
    if termination in (Termination.MINIMUM, Termination.ROUNDING) and is_plain:
        return stopping.LEAST_SQUARES if solution.is_to_rounding else _converged(_NEAR_LEAST_SQUARES)
    threshold, least = 0.0 if noise.is_exact else math.nan, solution.objective.space.eps**0.5 * max(norms)
    finding = Finding.FLAT if termination is Termination.ZERO_JACOBIAN else Finding.UNFIT
    sizes = [(index, size) for index, size in enumerate(norms) if size >= least]
    return stopping.stalled([Step(*size, threshold, outcome=Outcome.KEPT, finding=finding) for size in sizes])
