"""The phase of joint steps: it gathers each cycle for its solver, and checks the answer."""

import math
from typing import NamedTuple

from torch import Tensor

from torchlmk.derivatives.jacobian import Jacobian
from torchlmk.optim.auto.cycle import Cycle, Event
from torchlmk.optim.joint.dense import Dense, can_afford_matrix
from torchlmk.optim.joint.proximal import Proximal
from torchlmk.optim.joint.sample import Closing, Sample, Task
from torchlmk.optim.joint.secants import Secants
from torchlmk.optim.joint.settle import Settle
from torchlmk.optim.joint.walk import Walk
from torchlmk.rules import stopping, verdicts
from torchlmk.rules.level import level_of_answer, with_own_levels
from torchlmk.rules.noise import Level
from torchlmk.rules.status import Status
from torchlmk.rules.stopping import Verdict
from torchlmk.rules.summary import Aim, Summary
from torchlmk.rules.units import has_numbers_beside_fields
from torchlmk.space.vectors import dot

#: Where the level is to be found, the equations are given levels of their own so many times at most.
_MOST_RESCALINGS = 3
#: Cauchy's loss for an entry that it forgives. With more penalty for each entry, it would pay to forgive them all.
_FORGIVEN = 3.0


class Ending(NamedTuple):
    point: Tensor
    misfit: float  # in units of the thresholds
    verdict: Verdict
    summary: Summary
    is_noise: bool  # whether the residuals look like it
    is_steady: bool  # whether the equations have stayed the same
    has_bent: bool
    unseen: Tensor | None


class Joint(NamedTuple):
    solver: Dense | Walk | Settle | Closing
    centre: Tensor
    first_misfit: float
    sample: Sample | None = None  # of this cycle so far
    is_spoiled: bool = False  # whether the model has failed at this cycle's point
    rescalings: int = 0

    @classmethod
    def start(
        cls,
        summary: Summary,
        point: Tensor,
        task: Task,
        *,
        is_near: bool,
        head_start: int = 0,
        balance: Tensor | None = None,
    ) -> "Joint":
        """`is_near` says that sweeps have reached the level at `point`; the rest is as for a `Walk`."""
        space = task.space
        solver: Dense | Walk | Settle
        if can_afford_matrix(space, summary.entries):
            # Damping would hold back a field, and leave its part to the single numbers beside it.
            solver = Dense(summary, point, 0.0 if is_near or has_numbers_beside_fields(space) else None)
        elif space.is_flat or not (summary.is_regularized or space.has_penalties):
            solver = Settle(summary, point, Secants(), needs_columns=True)
        elif space.has_priors and space.has_given_weights and summary.aim is not Aim.FOUND:
            stepper = Proximal() if space.has_penalties else Secants()
            solver = Settle(summary._replace(weight=summary.given_weight(space) or 1.0), point, stepper)
        else:
            solver = Walk.start(summary, point, task, head_start, balance)
        return cls(solver, task.centre, task.first_misfit)

    def visit(self, jacobian: Jacobian, index: int) -> "Joint":
        if self.is_spoiled:
            return self
        sample = self.sample or Sample(jacobian.space.read())
        return self._replace(sample=sample.joined_by(jacobian, index, self.solver.summary, self.solver.needs))

    def end_cycle(self, cycle: Cycle) -> tuple["Joint", Event, Ending | None]:
        solver, sample = self.solver, None if self.is_spoiled else self.sample
        joint, task = (
            self._replace(sample=None, is_spoiled=False),
            Task(cycle.space, self.centre, self.first_misfit),
        )
        if sample is not None and not cycle.finishes and all(step.residual < step.threshold for step in cycle.steps):
            return joint, Event.FITS, None
        if sample is None and (isinstance(solver, Closing) or not solver.has_begun):
            # There was nothing to go back to but an earlier iterate of the sweeps, where the parameters now are.
            return joint._replace(solver=solver._replace(point=cycle.end)), Event.GOES_ON, None
        if not isinstance(solver, Closing):
            following = solver.told(sample, task)
            if isinstance(following, Closing) and following.reached is verdicts.Reached.OUT_OF_REACH:
                summary = solver.summary._replace(aim=Aim.RESORT, level=Level(following.misfit / solver.summary.rows))
                following = Walk.start(summary, task.centre, task)
            is_chosen = isinstance(solver, Walk) and isinstance(following, Settle) and following.otherwise is None
            is_early = solver.summary.loss == "huber" and cycle.options["robust"] == "cauchy"
            if is_early and (is_chosen or isinstance(following, Closing)):
                following = _forgiving_more(solver, following.summary, following.point, task)
            return joint._replace(solver=following), Event.GOES_ON, None
        assert sample is not None
        ending = _ending(solver, sample, cycle)
        # Sweeps that are to stop at the level need each equation's true one.
        if self.rescalings < _MOST_RESCALINGS and (own := with_own_levels(ending.summary, keeps_given=cycle.finishes)):
            again = Joint.start(own, solver.point, task, is_near=True)
            return again._replace(rescalings=self.rescalings + 1), Event.GOES_ON, None
        return joint, Event.DONE, ending


def _forgiving_more(solver: Dense | Walk | Settle, summary: Summary, point: Tensor, task: Task) -> Dense | Settle:
    """Cauchy's loss has false minima, so it starts from the answer and the weight that Huber's has found."""
    summary, space = summary._replace(loss="cauchy"), task.space
    if summary.weight and not (space.has_priors and space.has_given_weights):
        offset = point - task.centre
        size = 0.0 if space.has_penalties else dot(offset, summary.space(space).gram(offset))
        most = _FORGIVEN * summary.rows / size if size > 0 else math.inf
        # It pulls half as hard.
        summary = summary._replace(weight=min(summary.weight / 2, most))
    if isinstance(solver, Dense):
        return solver.without_choosing(summary, point)
    if space.has_penalties:
        return Settle(summary, point, solver.stepper.for_other_data())
    return Settle(summary, point, Secants(), needs_columns=not summary.weight)


def _ending(closing: Closing, sample: Sample, cycle: Cycle) -> Ending:
    level = level_of_answer(closing.summary, sample.typical_misfit(closing.summary.loss), cycle.space)
    summary = closing.summary._replace(level=level, norms=cycle.norms)
    is_noise = verdicts.is_noise(summary, sample.likeness)
    verdict = verdicts.verdict_on(summary, closing.reached, cycle.space, is_noise=is_noise)
    if not (is_steady := closing.is_borne_out(sample)):
        verdict = Verdict(Status.STALLED, f"The run has stalled. {verdicts.CHANGING}")
    elif verdict.is_converged and summary.aim is Aim.GIVEN and not cycle.finishes:
        # Without a finish, only a cycle in which every step is loped counts.
        verdict = stopping.stalled(cycle.steps)
    return Ending(closing.point, cycle.misfit, verdict, summary, is_noise, is_steady, closing.has_bent, closing.unseen)
