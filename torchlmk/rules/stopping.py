"""The stopping rules that all methods share, applied at the end of each cycle."""

import math
from typing import Any, NamedTuple

from torch import Tensor

from torchlmk.rules.record import Finding, Outcome, Step, unit_of
from torchlmk.rules.status import Status
from torchlmk.space.vectors import norm

#: The reduction, in σ², that a least-squares solution may leave. It is a hundredth of a standard error.
FIT_ACCURACY = 1e-4
#: The cycles that move by rounding noise alone before the iterate is at rest. Empirical.
RESTING_CYCLES = 3
#: A run diverges if its residual has risen for this many cycles, to this multiple of its least value. A convention.
_RISING_CYCLES, _DIVERGED = 5, 1000
#: The share to which a cycle that is clearly improving lowers the least residual so far. Empirical.
_IMPROVING = 0.9
_MOST_NAMED = 10


class Verdict(NamedTuple):
    status: Status = Status.RUNNING
    message: str = "The run has not ended."

    @property
    def is_converged(self) -> bool:
        return self.status is Status.CONVERGED


LEAST_SQUARES = Verdict(Status.CONVERGED, "The iterate is a least-squares solution to working precision.")
ROUNDING_LEVEL = Verdict(Status.CONVERGED, "The residuals are at rounding level.")
FITS_AT_START = Verdict(
    Status.CONVERGED,
    "No step was taken: the initial guess already fits every equation to tau*delta. delta may be too large.",
)
ONLY_NOISE = Verdict(
    Status.STALLED,
    "No step was taken, because the residuals look like noise from the start. Either the initial guess already fits, "
    "or delta='auto' cannot tell signal from noise in these equations; give delta or noise_std.",
)
NO_NOISE_SHOWN = "The model can fit almost any data, so they do not show their noise level. Give delta or noise_std."
NO_DESCENT = (
    "No step lowers the residual, although its gradient does not vanish. The model may be noisy or not smooth, its "
    "derivative wrong (see check_derivatives), or the step too short to register."
)


class Progress(NamedTuple):
    """How the iterate has moved from cycle to cycle."""

    start: Tensor | None = None  # the iterate before the first active step of this cycle
    largest_size: float = 0.0
    movement: float = math.inf
    least_misfit: float = math.inf
    resting_cycles: int = 0
    inspecting: bool = False
    record: float = math.inf  # the least misfit of the whole run
    is_improving: bool = False  # whether the last cycle lowered it clearly
    last_misfit: float = math.inf
    rising_cycles: int = 0


def residual_norm(steps: list[Step]) -> float:
    return math.hypot(*(step.residual for step in steps))


def stationary_within(eps: float, rounding: float) -> float:
    """The cosine between r and a column that counts as zero, where `rounding` is the relative noise in r."""
    return eps ** (1 / 3) + 10 * rounding


def resolution_of(eps: float, misfit: Any, rounding: Any) -> Any:
    """Below this reduction, a computed ‖r‖² says nothing. `rounding` is the norm of such noise in r."""
    return 4 * eps * misfit + 2 * misfit**0.5 * rounding


def is_nearly_exact(eps: float, rounding: float) -> bool:
    """Whether r, with this relative `rounding` noise, is as small as an ill-conditioned iteration can make it."""
    return rounding >= eps**0.25


def all_loped(is_first_cycle: bool, found: list[float] | None) -> Verdict:
    """The paper's stopping rule. `found` holds the standard deviations of the noise, if they came from the data."""
    if is_first_cycle:
        return FITS_AT_START if found is None else ONLY_NOISE
    level = "" if not found else f" The residuals suggest noise_std={span(found)}."
    return Verdict(Status.CONVERGED, f"Every equation fits to its noise level.{level}")


def span(values: list[float]) -> str:
    low, high = min(values), max(values)
    return f"{low:.3g}" if f"{low:.3g}" == f"{high:.3g}" else f"{low:.3g} to {high:.3g}"


def _fits(step: Step) -> bool:
    return step.loped or step.residual < step.threshold


def follow(progress: Progress, steps: list[Step], point: Tensor, eps: float) -> Progress:
    """Progress after a cycle of `steps` that ended at `point`."""
    assert progress.start is not None
    movement, size, current = norm(point - progress.start), norm(point), residual_norm(steps)
    largest_size = max(progress.largest_size or norm(progress.start), size)
    is_slow = movement <= eps**0.5 * size or movement <= eps * largest_size
    # Slow convergence still shortens its steps or lowers its misfit; rounding noise does neither for long.
    is_noise = is_slow and movement >= progress.movement and current >= progress.least_misfit * (1 - eps)
    resting_cycles = progress.resting_cycles + (is_noise or movement == 0) if is_slow else 0
    if current < progress.least_misfit * (1 - 4 * eps) and movement > 0:
        resting_cycles = 0
    least_movement = min(movement, progress.movement) if is_slow else movement
    least_misfit = min(current, progress.least_misfit) if is_slow else current
    return Progress(
        largest_size=largest_size,
        movement=least_movement,
        least_misfit=least_misfit,
        resting_cycles=resting_cycles,
        inspecting=is_slow,
        record=min(progress.record, current),
        is_improving=current < _IMPROVING * progress.record,
        last_misfit=current,
        rising_cycles=progress.rising_cycles + 1 if current > progress.last_misfit else 0,
    )


def judge(steps: list[Step], progress: Progress) -> Verdict:
    """The verdict on a cycle in which some step was tried."""
    if progress.rising_cycles >= _RISING_CYCLES and progress.last_misfit > _DIVERGED * progress.record:
        return Verdict(
            Status.STALLED, "The run diverges: the residual has grown a thousandfold. Lower lr, or raise alpha."
        )
    active = [step for step in steps if not _fits(step)]
    has_stopped = all(step.outcome != Outcome.MOVED and step.finding != Finding.NONE for step in active)
    is_at_rest = has_stopped or progress.resting_cycles >= RESTING_CYCLES
    exact = {Finding.EXACT, Finding.NEARLY_EXACT} if is_at_rest else {Finding.EXACT}
    stationary = {Finding.NO_REDUCTION, Finding.STATIONARY} if is_at_rest else {Finding.NO_REDUCTION}
    if not active:
        return Verdict()
    if all(step.finding in exact and not step.threshold > 0 for step in active):
        return all_loped(False, None) if any(step.threshold > 0 for step in steps) else ROUNDING_LEVEL
    if all(step.finding in exact | stationary and math.isnan(step.threshold) for step in active):
        return LEAST_SQUARES
    if is_at_rest or all(step.finding in exact | stationary for step in active):
        return stalled(steps)
    return Verdict()


def stalled(steps: list[Step]) -> Verdict:
    """Name the equations that do not fit in a cycle of `steps`, and the likely cause."""
    unfit = [step for step in steps if not _fits(step) and (step.finding != Finding.EXACT or step.threshold > 0)]
    findings = {step.finding for step in unfit}
    if findings == {Finding.FLAT}:
        cause = "Every derivative vanishes at this point, so no step can be formed. Start from another initial guess."
    elif findings <= {Finding.EXACT, Finding.NEARLY_EXACT}:
        cause = "delta is below the rounding level. Use a larger delta, delta=0 for exact data, or float64."
    elif any(step.outcome == Outcome.MOVED for step in unfit) and math.isnan(unfit[0].threshold) and len(steps) > 1:
        cause = (
            "The equations undo each other's steps, as they do on noisy data, and the iterate is not a least-squares "
            "solution. Give the noise level, as delta or noise_std."
        )
    elif all(math.isnan(step.threshold) for step in unfit):
        cause = NO_DESCENT
    else:
        cause = (
            "The noise level may be set too low, the equations may contradict each other or the bounds, or progress "
            "is too slow: at a local minimum, on a severely ill-posed problem, or with a small lr."
        )
    return Verdict(Status.STALLED, f"The run has stalled. {cause} {name_unfit(unfit)}")


def name_unfit(unfit: list[Step]) -> str:
    """The worst first."""
    named = sorted(unfit, key=lambda step: -step.residual / unit_of(step.threshold))[:_MOST_NAMED]
    more = f" and {len(unfit) - len(named)} more" if len(unfit) > len(named) else ""
    return f"Equations that do not fit: {', '.join(map(_describe, named))}{more}."


def _describe(step: Step) -> str:
    limit = "" if math.isnan(step.threshold) else f", tau*delta {step.threshold:.3g}"
    return f"{step.equation} (residual {step.residual:.3g}{limit})"
