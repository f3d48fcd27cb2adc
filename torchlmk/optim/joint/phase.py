"""The phase of joint steps: it gathers each cycle for its solver, and checks the answer."""

from typing import NamedTuple

from torch import Tensor

from torchlmk.derivatives.jacobian import Jacobian
from torchlmk.optim.auto.cycle import Cycle, Event
from torchlmk.optim.joint.ladder import Ladder
from torchlmk.optim.joint.route import Route, Solver
from torchlmk.optim.joint.sample import Closing, Sample, Task
from torchlmk.optim.joint.settle import Settle
from torchlmk.rules import stopping, verdicts
from torchlmk.rules.level import level_of_answer, with_own_levels
from torchlmk.rules.status import Status
from torchlmk.rules.stopping import Verdict
from torchlmk.rules.summary import Aim, Summary

#: Where the level is to be found, the equations are given levels of their own so many times at most.
_MOST_RESCALINGS = 3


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
    route: Route
    centre: Tensor
    first_misfit: float
    sample: Sample | None = None  # of this cycle so far
    is_spoiled: bool = False  # whether the model has failed at this cycle's point
    rescalings: int = 0

    @property
    def solver(self) -> Solver:
        return self.route.solver

    def visit(self, jacobian: Jacobian, index: int) -> "Joint":
        if self.is_spoiled:
            return self
        sample = self.sample or Sample(jacobian.space.read())
        return self._replace(sample=sample.joined_by(jacobian, index, self.solver.summary, self.solver.needs))

    def end_cycle(self, cycle: Cycle) -> tuple["Joint", Event, Ending | None]:
        route, solver, sample = self.route, self.solver, None if self.is_spoiled else self.sample
        joint, task = self._replace(sample=None, is_spoiled=False), Task(cycle.space, self.centre, self.first_misfit)
        if sample is not None and not cycle.finishes and all(step.residual < step.threshold for step in cycle.steps):
            return joint, Event.FITS, None
        if sample is None and not route.has_begun:
            # There was nothing to go back to but an earlier iterate of the sweeps, where the parameters now are.
            return joint._replace(route=route._replace(solver=solver._replace(point=cycle.end))), Event.GOES_ON, None
        if not isinstance(solver, Closing):
            route = route.told(sample, task)
            is_chosen = isinstance(route.solver, Closing) or (
                isinstance(solver, Ladder) and isinstance(route.solver, Settle)
            )
            if is_chosen and solver.summary.loss == "huber" and cycle.options["robust"] == "cauchy":
                route = route.forgiving_more(solver, task)
            return joint._replace(route=route), Event.GOES_ON, None
        assert sample is not None
        ending = _ending(solver, sample, cycle)
        # Sweeps that are to stop at the level need each equation's true one.
        if self.rescalings < _MOST_RESCALINGS and (own := with_own_levels(ending.summary, keeps_given=cycle.finishes)):
            route = Route.start(own, solver.point, task, is_near=True)
            return joint._replace(route=route, rescalings=self.rescalings + 1), Event.GOES_ON, None
        return joint, Event.DONE, ending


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
