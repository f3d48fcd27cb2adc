"""The say of `alpha="auto"` at the end of a cycle: go on, change to a more careful kind of step, or give up."""

import math
from typing import NamedTuple

from torch import Tensor

from torchlmk.optim.auto.best import Best
from torchlmk.optim.auto.conjugate import Conjugate
from torchlmk.optim.auto.joint import Joint, is_affordable, is_network
from torchlmk.optim.auto.state import RETREAT, Adaptation
from torchlmk.rules import stopping
from torchlmk.rules.brake import LONG_CYCLE
from torchlmk.rules.damping import Promises
from torchlmk.rules.patience import BRIEF, FULL, LONG, Patience
from torchlmk.rules.record import Finding, Step, squared, unit_of
from torchlmk.rules.status import Status
from torchlmk.rules.stopping import Progress, Verdict
from torchlmk.rules.units import FAR, are_unlike, has_outgrown, may_take_columns, units_from_columns
from torchlmk.space.parameters import ParameterSpace

#: Sweeps that have not converged in this many cycles are slower than joint steps.
_SLOW_CYCLES = 20


class Cycle(NamedTuple):
    steps: list[Step]
    start: Tensor
    end: Tensor
    space: ParameterSpace
    is_loss: bool  # whether the equations are roots of losses
    is_regularized: bool  # whether the run is to stop at a noise level above 0
    has_finish: bool  # whether `solve` goes on after the sweeps

    @property
    def scaled(self) -> list[float]:
        return [step.residual / unit_of(step.threshold) for step in self.steps]

    @property
    def misfit(self) -> float:
        return math.hypot(*self.scaled)

    @property
    def excess(self) -> float:
        """The root mean square of the residuals over their thresholds; infinite if there are none."""
        ratios = [step.residual / step.threshold for step in self.steps if step.threshold > 0]
        return math.hypot(*ratios) / math.sqrt(len(ratios)) if ratios else math.inf

    @property
    def may_hand_over(self) -> bool:
        """The finish only refines the borders of a level set, so there the sweeps must have formed them."""
        return self.has_finish and self.is_regularized and not self.space.level_sets

    @property
    def has_level(self) -> bool:
        return not all(math.isnan(step.threshold) for step in self.steps)


class Ruling(NamedTuple):
    state: Adaptation
    verdict: Verdict
    progress: Progress
    point: Tensor  # the iterate to go on from


def review(cycle: Cycle, state: Adaptation, verdict: Verdict, progress: Progress) -> Ruling:
    """`verdict` and `progress` are those of the rules that all methods share."""
    if verdict.is_converged:
        return Ruling(state, verdict, progress, cycle.end)
    passes = sum(step.forward_passes + step.derivative_passes for step in cycle.steps) / len(cycle.steps)
    state, columns = state._replace(passes=state.passes + passes, columns=None), state.columns
    state = state._replace(entries=0, most_entries=max(state.entries, state.most_entries))
    if cycle.has_level or cycle.is_regularized:
        state = state._replace(best=state.best.offered(cycle.start, cycle.misfit))
    if state.joint is not None:
        return _review_jointly(cycle, state, state.joint, progress)
    if columns is not None and are_unlike(columns if state.units is None else columns * state.units):
        state = state.in_column_units(units_from_columns(columns, 1.0), is_careful=False)
        return Ruling(state, Verdict(), Progress(), cycle.end)
    if state.checked is not None and state.promises.is_ruined(squared(cycle.misfit)):
        reach = state.reach and state.reach / RETREAT
        return Ruling(state._replace(promises=Promises(), reach=reach), Verdict(), Progress(), state.checked)
    state = _booked(cycle, state)
    return (_review_checked if state.projections is None else _review_projections)(cycle, state, verdict, progress)


def calls_for_audit(cycle: Cycle, before: Adaptation, after: Adaptation) -> bool:
    """Whether the level seems too low: as when projections have been given up, or checked steps idle or crawl."""
    if cycle.has_finish or not cycle.is_regularized or cycle.space.level_sets or is_network(cycle.space):
        return False
    if after.conjugate is not None:
        # They reach even a level that is too low, and the sign of that is a long way near it.
        return cycle.excess < FAR and not after.best.has_settled(cycle.end, since=after.conjugate.origin)
    is_slow = after.patience.cycles >= _SLOW_CYCLES or after.patience.is_exhausted(len(cycle.steps), BRIEF)
    has_given_up = before.projections is not None and after.is_careful
    return (has_given_up or is_slow) and after.projections is None and after.joint is None


def _booked(cycle: Cycle, state: Adaptation) -> Adaptation:
    """With what the cycle has shown of the run's progress, and of the steps that could not be checked."""
    pairs = zip(cycle.scaled, cycle.steps, strict=True)
    excess = sum(squared(max(0.0, size - (step.threshold > 0))) for size, step in pairs if not step.loped)
    promises, factor = state.promises.after_cycle(squared(cycle.misfit), len(cycle.steps))
    return state._replace(
        patience=state.patience.after_cycle(squared(cycle.misfit), excess, cycle.space.pace),
        checked=cycle.start if state.promises.present else None,
        promises=promises,
        reach=state.reach and state.reach * factor,
    )


def _review_projections(cycle: Cycle, state: Adaptation, verdict: Verdict, progress: Progress) -> Ruling:
    is_idle = state.patience.is_exhausted(len(cycle.steps), LONG if cycle.has_finish else FULL)
    is_idle = is_idle or verdict.status is Status.STALLED
    if state.conjugate is not None:
        return _review_conjugate(cycle, state, state.conjugate, progress, is_idle)
    if is_idle:
        return _without_projections(cycle, state, progress)
    state = _surveying(state, cycle) if _crawls_in_poor_units(state, cycle) else state
    is_due = state.patience.is_slowing and not state.was_conjugate and cycle.excess > 1
    # Projections lower the error, and conjugate gradients the residual. While x still travels, the former gain more.
    if is_due and _may_conjugate(cycle, state) and state.best.has_settled(cycle.end):
        state = state.conjugating(cycle.end)
    return Ruling(state, verdict, progress, cycle.end)


def _without_projections(cycle: Cycle, state: Adaptation, progress: Progress) -> Ruling:
    if cycle.may_hand_over:
        return _stall(state._replace(conjugate=None), stopping.stalled(cycle.steps), progress, cycle.end)
    return Ruling(_surveying(state.careful(), cycle), Verdict(), Progress(), _best(state.best, cycle.end))


def _may_conjugate(cycle: Cycle, state: Adaptation) -> bool:
    """The misfit must be a quadratic that is to fall to a level, and nothing may shorten or shrink the steps."""
    is_quadratic = state.projections is not None and state.projections.is_plain and not cycle.space.level_sets
    is_free = cycle.space.has_whole_steps and not cycle.space.has_penalties
    return is_quadratic and is_free and all(step.threshold > 0 for step in cycle.steps)


def _review_conjugate(
    cycle: Cycle, state: Adaptation, conjugate: Conjugate, progress: Progress, is_idle: bool
) -> Ruling:
    """Once they have reached the level, or get no further, projections resume; but not to go on fitting noise."""
    has_strayed = conjugate.has_strayed(state.best)
    if has_strayed and cycle.excess < FAR:
        return _without_projections(cycle, state, progress)
    progress, space = Progress(largest_size=progress.largest_size), cycle.space.in_units(state.units)
    is_over = is_idle or has_strayed or all(step.residual < step.threshold for step in cycle.steps)
    if is_over or not _may_conjugate(cycle, state) or not (krylov := conjugate.advance(space, cycle.end, cycle.misfit)):
        return Ruling(state._replace(conjugate=None, patience=state.patience.renewed()), Verdict(), progress, cycle.end)
    krylov, trial = krylov.with_trial(space)
    state = state.leaving(cycle.end)._replace(conjugate=Conjugate(conjugate.origin, krylov))
    return Ruling(state, Verdict(), progress, trial)


def _review_checked(cycle: Cycle, state: Adaptation, verdict: Verdict, progress: Progress) -> Ruling:
    if cycle.may_hand_over and state.has_projected:
        return _stall(state, stopping.stalled(cycle.steps), progress, cycle.end)
    count, has_stalled = len(cycle.steps), verdict.status is Status.STALLED
    # A lone equation that falls steadily towards its least-squares solution may take its time.
    may_idle = count == 1 and not cycle.is_regularized
    is_slow = state.patience.cycles >= _SLOW_CYCLES and count > 1
    is_idle = state.patience.is_exhausted(count, BRIEF if cycle.has_finish else FULL) or (is_slow and cycle.has_finish)
    if is_idle and not (has_stalled or may_idle):
        verdict, has_stalled = stopping.stalled(cycle.steps), True
    # Joint steps would slow down a network that is still learning.
    if (has_stalled or (is_slow and not is_network(cycle.space))) and _may_go_joint(cycle, state):
        return Ruling(state._replace(joint=Joint(), was_joint=True), Verdict(), Progress(), cycle.end)
    if has_stalled and _may_survey(state, cycle) and not cycle.has_finish:
        return Ruling(_surveying(state, cycle), Verdict(), progress, cycle.end)
    if has_stalled:
        return _stall(state, verdict, progress, cycle.end)
    if not cycle.has_level and count > LONG_CYCLE:
        return Ruling(state, verdict, progress, cycle.end)
    brake = state.brake.after_steps(count, squared(cycle.misfit), is_noise_known=cycle.has_level)
    # Noise that has been fitted stays in the iterate, so the gentler steps start again from before it.
    point = state.best.unless_strayed(cycle.end) if brake.alpha > state.brake.alpha else cycle.end
    return Ruling(state._replace(brake=brake), verdict, progress, point)


def _surveying(state: Adaptation, cycle: Cycle) -> Adaptation:
    """The run may be stuck because of its units, so the next cycle measures the columns, once."""
    return state._replace(may_rescale=False, columns=0 * cycle.end) if _may_survey(state, cycle) else state


def _crawls_in_poor_units(state: Adaptation, cycle: Cycle) -> bool:
    """An ill-posed model crawls too, and there the units of the columns inflate unknowns that the data hardly see."""
    squares, first = None if state.projections is None else state.projections.squares, state.best.first
    if not (state.may_rescale and state.patience.is_crawling and cycle.has_level) or squares is None or first is None:
        return False
    return has_outgrown(cycle.end - first, squares)


def _may_survey(state: Adaptation, cycle: Cycle) -> bool:
    return state.may_rescale and may_take_columns(cycle.excess, state.most_entries, cycle.space.size)


def _may_go_joint(cycle: Cycle, state: Adaptation) -> bool:
    can_move = any(step.finding != Finding.FLAT for step in cycle.steps if not step.loped)
    is_of_use = can_move and len(cycle.steps) > 1 and not (cycle.is_loss or state.was_joint or cycle.has_finish)
    return is_of_use and is_affordable(cycle.space, state.passes)


def _review_jointly(cycle: Cycle, state: Adaptation, joint: Joint, progress: Progress) -> Ruling:
    progress, over = Progress(largest_size=progress.largest_size, inspecting=True), state._replace(joint=None)
    steps, space = cycle.steps, cycle.space.in_units(state.units)
    if joint.is_spoiled:
        joint, point = joint.advance(space, cycle.end, math.inf)
        return Ruling(
            over if joint.is_settled or joint.has_failed else state._replace(joint=joint), Verdict(), progress, point
        )
    if all(step.residual < step.threshold or (step.finding == Finding.EXACT and not step.threshold) for step in steps):
        return Ruling(over, Verdict(), progress, cycle.end)
    if cycle.is_regularized and joint.would_fit_noise(cycle.end):
        return Ruling(over, Verdict(), progress, cycle.end)
    joint, point = joint.advance(space, cycle.end, cycle.misfit)
    if joint.is_settled and not cycle.has_level:
        return Ruling(over, stopping.LEAST_SQUARES, progress, point)
    if not (joint.is_settled or joint.has_failed):
        return Ruling(state._replace(joint=joint), Verdict(), progress, point)
    verdict = stopping.judge(steps, Progress(resting_cycles=stopping.RESTING_CYCLES))
    if verdict.status is not Status.STALLED:
        return Ruling(over, verdict, progress, point)
    return _stall(over._replace(best=Best(closest=point)), verdict, progress, point)


def _best(best: Best, otherwise: Tensor) -> Tensor:
    return otherwise if best.closest is None else best.unless_strayed(best.closest)


def _stall(state: Adaptation, verdict: Verdict, progress: Progress, end: Tensor) -> Ruling:
    """End at the best iterate. Should the caller go on, that part of the run is judged on its own."""
    if state.best.closest is not None:
        verdict = verdict._replace(message=f"{verdict.message} The parameters hold the best iterate.")
    return Ruling(state._replace(best=Best(), patience=Patience()), verdict, progress, _best(state.best, end))
