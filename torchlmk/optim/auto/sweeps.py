"""The stage of loping Kaczmarz sweeps: by projections where those apply and succeed, and else by trust-region steps."""

import math
from typing import Any, NamedTuple

from torch import Tensor

from torchlmk.inner.choice import Policy
from torchlmk.objective.noise import Level
from torchlmk.objective.objective import Objective
from torchlmk.objective.regularizer import Regularizer
from torchlmk.objective.scaling import SweepScaling, has_unlike_blocks
from torchlmk.objective.solution import Solution
from torchlmk.optim.auto.best import BestSweep
from torchlmk.optim.auto.cycle import Cycle
from torchlmk.optim.auto.handover import Handover
from torchlmk.optim.auto.projections import Projections, can_project
from torchlmk.optim.auto.trust_region import TrustRegion
from torchlmk.optim.visit import Update, Visit
from torchlmk.rules import stopping
from torchlmk.rules.record import Kind
from torchlmk.rules.stagnation import Iterate, Trend
from torchlmk.rules.status import Status
from torchlmk.rules.stopping import Verdict
from torchlmk.space.parameters import ParameterSpace


class WarmStart(NamedTuple):
    """What an earlier run has chosen, if the start is from one. The weight is as the caller sees it."""

    weight: float | None = None
    length: float | None = None  # of `Smooth`, as a share of the extent


class Start(NamedTuple):
    """Where full-batch steps begin."""

    solution: Solution
    first_norms: list[float]  # of each equation's residual in the run's first cycle
    is_near: bool  # whether it meets the discrepancy principle
    may_be_nonlinear: bool = True
    probed_cycles: int = 0  # of the sweeps that led to it, if all have seen the probe
    sweep_scaling: SweepScaling = SweepScaling()
    adagrad: Tensor | None = None  # the scaling of their last steps
    swept: Solution | None = None  # their best iterate
    warm: WarmStart | None = None  # if the caller has given the point
    may_be_sparse: bool = False  # whether the rows of each equation have looked short
    is_ill_posed: bool = False  # whether a sparse matrix has shown that

    @classmethod
    def far(cls, objective: Objective, point: Tensor, norms: list[float], first_norms: list[float]) -> "Start":
        """Residuals that had these `norms` have not come down to the level, which may therefore be as high as they."""
        level = Level(max(1.0, objective.noise.misfit_of(norms) / objective.noise.rows))
        return cls(Solution(objective.with_level(level), point), first_norms, is_near=False)

    def after_damped_steps(self, last: Solution) -> "Start":
        """Of a sparse fit that has proved ill-posed. They have come near the noise."""
        objective, variance = self.solution.objective, last.misfit / self.solution.objective.noise.rows
        objective = objective.with_level(Level(1.0 if objective.noise.is_given else variance))
        swept = Solution(objective, last.point, last.misfit)
        return self._replace(solution=self.solution._replace(objective=objective), swept=swept, is_ill_posed=True)

    @property
    def first_misfit(self) -> float:
        """About that at x0."""
        return self.solution.objective.noise.misfit_of(self.first_norms)


class AfterCycle(NamedTuple):
    sweeps: "Sweeps"
    point: Tensor  # the iterate to go on from
    verdict: Verdict = Verdict()
    start: Start | None = None  # if the sweeps are over, and full-batch steps follow


class Sweeps(NamedTuple):
    method: Projections | TrustRegion = Projections()
    scaling: SweepScaling = SweepScaling()
    trend: Trend = Trend()
    first_norms: list[float] | None = None
    is_probed: bool = False  # whether they see the probe, so that early stopping can go on from them
    are_repeatable: bool = True  # whether the equations may be taken to stay the same
    is_restart: bool = False
    best: BestSweep | None = None

    def will_project(self, visit: Visit, options: dict[str, Any]) -> bool:
        return isinstance(self.method, Projections) and can_project(visit, options)

    def visit(self, visit: Visit, options: dict[str, Any], regularizer: Regularizer) -> tuple["Sweeps", Update]:
        """Step on one equation."""
        sweeps = self._with_scaling(visit, regularizer, options["num_equations"])
        method = sweeps.method
        visit.use_scaling(sweeps.scaling.values)
        if isinstance(method, Projections) and sweeps.will_project(visit, options):
            is_metric_open = regularizer.is_metric_open and sweeps.scaling.values is None
            if (projected := method.visit(visit, options["num_equations"], is_metric_open)) is not None:
                return sweeps._replace(method=projected), Update(kind=Kind.PROJECTION)
            sweeps, method = sweeps._without_projections(), method.trust_region
        if isinstance(method, TrustRegion):
            stepped, update = method.visit(visit, options)
            return sweeps._replace(method=stepped), update
        stepped, update = method.trust_region.visit(visit, options)
        return sweeps._replace(method=method._replace(trust_region=stepped)), update

    def after_failure(self) -> "Sweeps":
        """Of the model, at a point that a step has led to."""
        sweeps = self._without_projections()
        assert isinstance(sweeps.method, TrustRegion)
        return sweeps._replace(method=sweeps.method.shrunk())

    def end_cycle(self, cycle: Cycle, verdict: Verdict) -> AfterCycle:
        """`verdict` is that of the stopping rules which all methods share."""
        sweeps, method = self._replace(first_norms=self.first_norms or cycle.norms), self.method
        if verdict.is_converged:
            return sweeps._at_level(cycle, verdict)
        if isinstance(method, Projections) and method.cuts is None and method.trust_region.radius:
            method = method.trust_region
        if isinstance(method, TrustRegion):
            if (undone := method.undone(cycle)) is not None:
                return AfterCycle(sweeps._replace(method=undone[0]), undone[1])
            method = method.end_cycle(cycle)
        trend = self.trend.after_cycle(Iterate(cycle.start, cycle.residual), cycle.excess, cycle.problem.space.pace)
        sweeps = sweeps._replace(method=method, trend=trend, best=BestSweep.after(self.best, cycle))
        handover, has_stalled = sweeps._handover(cycle), verdict.status is Status.STALLED
        if handover.is_near_enough:
            return sweeps._at_level(cycle, Verdict())
        if not (has_stalled or handover.has_stagnated):
            return AfterCycle(sweeps, cycle.end, verdict)
        if isinstance(method, Projections) and (cycle.problem.regularizer.has_level_sets or not handover.is_possible):
            return AfterCycle(sweeps._without_projections(), trend.best(cycle.end))
        return sweeps._stagnated(cycle, verdict if has_stalled else stopping.stalled(cycle.steps))

    def _at_level(self, cycle: Cycle, verdict: Verdict) -> AfterCycle:
        if not self._handover(cycle).leaves_more_to_find(verdict):
            return AfterCycle(self, cycle.end, verdict)
        start = self._start(cycle, cycle.end, is_near=True)
        # In a blind problem long early steps trade one unknown for the other, in ways that the data hardly see.
        # No count shows that, and no later step takes it back.
        if self.is_probed and not (start.may_be_nonlinear and _is_blind(cycle.problem.space)):
            adagrad = self.method.adagrad if isinstance(self.method, Projections) else None
            start = start._replace(probed_cycles=math.floor(self.trend.cycles) + 1, adagrad=adagrad)
        return AfterCycle(self, cycle.end, verdict, start)

    def _stagnated(self, cycle: Cycle, verdict: Verdict) -> AfterCycle:
        handover = self._handover(cycle)
        best = self.trend.best(cycle.end) if cycle.has_level or cycle.problem.has_finish else cycle.end
        if not handover.is_possible:
            message = verdict.message + " The parameters hold the best iterate." * cycle.has_level
            # Should the caller go on, that part of the run is judged on its own.
            return AfterCycle(self._replace(trend=Trend()), best, Verdict(Status.STALLED, message))
        start = self._start(cycle, cycle.problem.centre if handover.starts_at_centre else best, is_near=False)
        if handover.starts_at_centre and self.trend.cycles <= 1:
            # One sweep cannot show whether the model is linear, but Levenberg-Marquardt steps from x0 will.
            start = start._replace(may_be_nonlinear=False)
        return AfterCycle(self, best, verdict, start)

    def _start(self, cycle: Cycle, point: Tensor, *, is_near: bool) -> Start:
        assert self.first_norms is not None
        # The borders that the sweeps have formed are what is known of a level set.
        centre = cycle.problem.space.with_level_sets_of(point, cycle.problem.centre)
        # Sweeps that have diverged say nothing of the noise, which is no larger than the residuals at x0.
        norms = min(cycle.norms, self.first_norms, key=lambda one: math.hypot(*one))
        objective = cycle.problem.objective(norms)._replace(centre=centre, scaling=self.scaling.values)
        if is_near:
            start = Start(Solution(objective, point), self.first_norms, is_near=True)
        else:
            start = Start.far(objective, point, norms, self.first_norms)
        x, norms = (point, cycle.norms) if is_near or self.best is None else (self.best.point, self.best.norms)
        swept = start.solution._replace(point=x, misfit=objective.noise.misfit_of(norms))
        is_linear = isinstance(self.method, Projections) and self.method.has_shown_linearity
        return start._replace(may_be_nonlinear=not is_linear, sweep_scaling=self.scaling, swept=swept)

    def _handover(self, cycle: Cycle) -> Handover:
        return Handover(cycle, self.trend, self.are_repeatable, self.is_restart)

    def _with_scaling(self, visit: Visit, regularizer: Regularizer, count: int) -> "Sweeps":
        """As the first visits show it. Nothing that was learned about steps in another scaling holds."""
        # With fewer rows than unknowns, the metric decides which solution is found.
        is_tall = not self.scaling.visits and visit.entries * count >= visit.space.size
        is_plain = is_tall and not Policy(1).may_be_layered(visit.jacobian)
        scaling = self.scaling.after_visit(visit.jacobian, regularizer, visit.origin, count, may_take_sizes=is_plain)
        is_outdated = scaling.values is not self.scaling.values
        return self._replace(scaling=scaling, method=type(self.method)() if is_outdated else self.method)

    def _without_projections(self) -> "Sweeps":
        if not isinstance(self.method, Projections):
            return self
        return self._replace(
            method=self.method.trust_region, trend=self.trend._replace(last_improved=self.trend.cycles)
        )


def _is_blind(space: ParameterSpace) -> bool:
    """Whether there are separate fields, such as an object and the probe that lights it."""
    return has_unlike_blocks(space) and sum(not block.is_flat for block in space.blocks) > 1
