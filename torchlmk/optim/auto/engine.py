"""Carries out the plan, one step at a time. It holds the stage that runs, and the results of those before it."""

import math
from typing import Any, NamedTuple

from torch import Tensor

from torchlmk.objective.regularizer import Regularizer
from torchlmk.objective.solution import Solution
from torchlmk.optim.auto.best import Best, Standing
from torchlmk.optim.auto.cycle import Cycle, Problem
from torchlmk.optim.auto.plan import DiscrepancyMetError, Done, ModelFailedError, Restarted, plan
from torchlmk.optim.auto.survey import Survey
from torchlmk.optim.auto.sweeps import Start, Sweeps
from torchlmk.optim.full_batch.constraints import Audited
from torchlmk.optim.full_batch.final_check import REPEATABILITY, Conclusion
from torchlmk.optim.full_batch.path import PathResult
from torchlmk.optim.full_batch.rank_test import Rank
from torchlmk.optim.full_batch.stage import FullBatch, Solver
from torchlmk.optim.visit import Update, Visit
from torchlmk.rules.record import Kind
from torchlmk.rules.stopping import Verdict


class Interrupted(NamedTuple):
    has_model_failed: bool  # or else the equations have met the discrepancy principle


Result = Start | Solution | PathResult | Rank | Conclusion | Audited | Interrupted


class Ended(NamedTuple):
    name: str  # of the stage
    result: Result


class Rest(NamedTuple):
    """At the answer, for as long as the equations stay the same."""

    residual: float
    is_repeatable: bool
    sweeps: Sweeps  # that follow if they do not


class Abandoned(NamedTuple):
    """A restart in which the model has failed. The rest of its cycle only evaluates the best answer."""

    interrupted: str  # the name of the stage


class Transition(NamedTuple):
    engine: "Engine"
    point: Tensor  # the iterate to go on from
    verdict: Verdict = Verdict()
    result: Result | None = None  # of a stage that has ended, which `Engine.following` takes
    answer: Solution | None = None


class Engine(NamedTuple):
    """It is replaced whole, never edited."""

    stage: Sweeps | Survey | FullBatch | Rest | Abandoned = Sweeps()
    ended: tuple[Ended, ...] = ()
    entries: dict[int, int] = {}  # noqa: RUF012 (of each equation, without its gaps)
    fallbacks: tuple[Tensor, ...] = ()  # earlier iterates, the latest last, should the model fail at the present one
    best: Best | None = None  # before the stage that runs

    @property
    def is_sweeping(self) -> bool:
        return isinstance(self.stage, Sweeps)

    @property
    def best_so_far(self) -> Best | None:
        """None before the first sweeps have ended, and once the parameters hold the answer."""
        if self.best is None or not isinstance(self.stage, FullBatch):
            return self.best
        return self.best.against(self.stage.solver, is_improving=self.stage.is_improving)

    def sweep(self, visit: Visit, options: dict[str, Any], regularizer: Regularizer) -> tuple["Engine", Update]:
        """Step on one equation."""
        assert isinstance(self.stage, Sweeps)
        sweeps, update = self.stage.visit(visit, options, regularizer)
        if update.kind is Kind.CHECKED and options["num_equations"] == 1:
            # The only equation has been evaluated at the end of the step.
            return self._replace(stage=sweeps, fallbacks=()), update
        first = self.fallbacks[0] if self.fallbacks else visit.origin
        return self._replace(stage=sweeps, fallbacks=(first, sweeps.trend.best(first), visit.origin)), update

    def after_failure(self) -> tuple["Engine", Tensor] | None:
        """Of the model. The state and the point to go back to, unless there is none."""
        stage = self.stage
        if isinstance(stage, Survey | Rest | Abandoned):
            return None
        if isinstance(stage, FullBatch) and not stage.has_failed and (best := stage.solver.best) is not None:
            return self._replace(stage=stage._replace(has_failed=True)), best.point
        if self.fallbacks:
            stage = stage.after_failure() if isinstance(stage, Sweeps) else stage._replace(has_failed=True)
            return self._replace(stage=stage, fallbacks=self.fallbacks[:-1]), self.fallbacks[-1]
        if self.best is None or self.best.standing is not Standing.CONCLUDED:
            return None
        return self._replace(stage=Abandoned(_name_of(stage))), self.best.solution.point

    def end_cycle(self, cycle: Cycle, verdict: Verdict) -> Transition:
        """`verdict` is that of the stopping rules which all methods share."""
        stage = self.stage
        if isinstance(stage, Sweeps):
            after = stage.end_cycle(cycle, verdict)
            return Transition(self._replace(stage=after.sweeps), after.point, after.verdict, after.start)
        if isinstance(stage, Survey):
            return Transition(self, cycle.end, result=stage.start(cycle))
        if isinstance(stage, Abandoned):
            return Transition(self, cycle.end, result=Interrupted(has_model_failed=True))
        if isinstance(stage, Rest):
            if stage.is_repeatable and math.isclose(cycle.residual, stage.residual, rel_tol=REPEATABILITY):
                return Transition(self, cycle.end, verdict)
            return Transition(Engine(stage.sweeps), cycle.end)
        if cycle.meets_discrepancy and stage.evaluation and not (cycle.problem.has_finish or stage.has_failed):
            return Transition(self, cycle.end, result=Interrupted(has_model_failed=False))
        following = stage.end_cycle(cycle)
        if isinstance(following, FullBatch):
            return Transition(self._replace(stage=following), following.solver.point)
        return Transition(self, cycle.end, result=following)

    def following(self, result: Result, cycle: Cycle) -> Transition:
        """The stage has ended with this `result`, and the plan says what is next."""
        ended, best = (*self.ended, Ended(_name_of(self.stage), result)), self.best_so_far
        following, declared = _replayed(ended, cycle.problem)
        if isinstance(following, Done):
            return _after_plan(following, cycle)
        for other in declared:
            best = other if best is None else best.unless(other)
        if following is None or best is None:
            return Transition(Engine(), cycle.end if best is None else best.solution.point)
        # A path that is set aside for a test is taken up again only at its solution.
        ended = tuple(map(_without_warm_start, ended))
        # A restart must not fall back into the basin that it is to leave.
        fallbacks = () if isinstance(result, Conclusion | Interrupted) else self.fallbacks
        if isinstance(following, Restarted):
            return Transition(Engine(following.sweeps, ended, self.entries, fallbacks, best), following.point)
        stage = FullBatch(following, best.is_improved_by(following))
        return Transition(Engine(stage, ended, self.entries, fallbacks, best), following.point)


def _replayed(ended: tuple[Ended, ...], problem: Problem) -> tuple[Restarted | Solver | Done | None, list[Best]]:
    """What the plan yields after these stages, and what it declares best on the way there from the last.

    None if it no longer has these stages, as when the caller has changed a prior or a metric.
    """
    stages, declared = plan(problem), list[Best]()
    following = next(stages)
    try:
        for name, result in ended:
            if name != _name_of(following):
                return None, []
            if isinstance(result, Interrupted):
                following = stages.throw(ModelFailedError() if result.has_model_failed else DiscrepancyMetError())
            else:
                following = stages.send(result)
            declared = []
            while isinstance(following, Best):
                declared.append(following)
                following = next(stages)
    except StopIteration as stop:
        return stop.value, []
    assert not isinstance(following, Sweeps | Best)
    return following, declared


def _after_plan(done: Done, cycle: Cycle) -> Transition:
    if done.conclusion is None:
        return Transition(Engine(done.sweeps), cycle.end if done.point is None else done.point)
    solution, verdict, residual, _, is_repeatable = done.conclusion
    return Transition(Engine(Rest(residual, is_repeatable, done.sweeps)), solution.point, verdict, answer=solution)


def _name_of(stage: object) -> str:
    if isinstance(stage, Abandoned):
        return stage.interrupted
    if isinstance(stage, Survey):
        return Sweeps.__name__
    inner = stage.solver if isinstance(stage, FullBatch) else stage.sweeps if isinstance(stage, Restarted) else stage
    return type(inner).__name__


def _without_warm_start(ended: Ended) -> Ended:
    result = ended.result
    return ended._replace(result=result.without_warm_start()) if isinstance(result, PathResult | Rank) else ended
