"""`alpha="auto"`: its phases, and the table that leads from one to the next. docs/method.md describes it."""

import math
from typing import Any, NamedTuple

from torch import Tensor

from torchlmk.inner.choice import Plan
from torchlmk.optim.auto.attempts import Attempts, Steps
from torchlmk.optim.auto.checked import Checked
from torchlmk.optim.auto.cycle import Cycle, Event
from torchlmk.optim.auto.handover import Handover
from torchlmk.optim.auto.sweep import STRAIGHT, Sweep, can_project
from torchlmk.optim.joint.phase import Ending, Joint
from torchlmk.optim.joint.route import Route
from torchlmk.optim.joint.sample import Task
from torchlmk.optim.joint.shortcut import Shortcut
from torchlmk.optim.visit import Update, Visit
from torchlmk.rules import stopping
from torchlmk.rules.course import Course, Mark
from torchlmk.rules.noise import Level
from torchlmk.rules.record import Kind
from torchlmk.rules.status import Status
from torchlmk.rules.stopping import Verdict
from torchlmk.rules.summary import Summary
from torchlmk.rules.units import Units


class Rest(NamedTuple):
    """At the answer, for as long as the equations stay the same."""

    misfit: float
    is_steady: bool


Phase = Sweep | Checked | Joint | Rest
#: Sweeps that fit go on to `Joint` only for a finish, and idle ones only where `Handover.may_join` holds.
NEXT: dict[tuple[type, Event], type] = {
    (Sweep, Event.FAILED): Checked,
    (Sweep, Event.IDLE): Joint,
    (Sweep, Event.FITS): Joint,
    (Checked, Event.IDLE): Joint,
    (Checked, Event.FITS): Joint,
    (Joint, Event.FITS): Sweep,
    (Joint, Event.DONE): Rest,
    (Rest, Event.CHANGED): Sweep,
}


class Ruling(NamedTuple):
    engine: "Engine"
    point: Tensor  # the iterate to go on from
    verdict: Verdict = Verdict()
    event: Event = Event.GOES_ON
    summary: Summary | None = None  # of an answer


class Engine(NamedTuple):
    """It is replaced whole, never edited."""

    phase: Phase = Sweep()
    units: Units = Units()
    course: Course = Course()
    entries: dict[int, int] = {}  # noqa: RUF012 (of each equation, without its gaps)
    first_norms: list[float] | None = None  # of the first cycle, by equation
    fallbacks: tuple[Tensor, ...] = ()  # earlier iterates, the latest last, should the model fail at the present one
    is_disturbed: bool = False  # whether the sweeps see the signs of the finish
    is_bent: bool = False  # whether they have not shown the model to be linear
    has_steady_equations: bool = True
    attempts: Attempts = Attempts()

    @property
    def is_sweeping(self) -> bool:
        return isinstance(self.phase, Sweep | Checked)

    def will_project(self, visit: Visit, options: dict[str, Any]) -> bool:
        return isinstance(self.phase, Sweep) and can_project(visit, options)

    def seeing(self, visit: Visit, count: int) -> "Engine":
        """With the units that the first visits show. Nothing that was learned about steps in other units holds."""
        # With fewer numbers than unknowns, the metric decides which solution is found.
        is_tall = not self.units.visits and visit.entries * count >= visit.space.size
        is_plain = is_tall and not Plan(1).may_be_layered(visit.jacobian)
        units = self.units.seen(visit.jacobian, visit.origin, count, may_take_sizes=is_plain)
        is_outdated = self.is_sweeping and units.values is not self.units.values
        return self._replace(units=units, phase=type(self.phase)() if is_outdated else self.phase)  # type: ignore[call-arg]

    def sweep(self, visit: Visit, options: dict[str, Any]) -> tuple["Engine", Update]:
        """Step on one equation."""
        count = options["num_equations"]
        engine = self.seeing(visit, count)
        phase = engine.phase
        visit.use_units(engine.units.values)
        if engine.will_project(visit, options):
            assert isinstance(phase, Sweep)
            if (projected := phase.visit(visit, count)) is not None:
                return engine._replace(phase=projected)._leaving(visit.origin), Update(kind=Kind.PROJECTION)
            engine, phase = engine._careful(), phase.aside
        assert isinstance(phase, Sweep | Checked)
        checked, update = (phase.aside if isinstance(phase, Sweep) else phase).visit(visit, options)
        engine = engine._replace(phase=phase._replace(aside=checked) if isinstance(phase, Sweep) else checked)
        # A lone equation has checked its whole step.
        return engine._leaving(visit.origin) if count > 1 else engine._replace(fallbacks=()), update

    def retreat(self) -> tuple["Engine", Tensor] | None:
        """The model has failed. If the iterate was only a trial: the state at the point to go back to, and that."""
        phase = self.phase
        if isinstance(phase, Joint):
            spoiled = self._replace(phase=phase._replace(is_spoiled=True))
            if not phase.is_spoiled and (safe := phase.route.safe) is not None:
                return spoiled, safe
            return (spoiled._replace(fallbacks=self.fallbacks[:-1]), self.fallbacks[-1]) if self.fallbacks else None
        if isinstance(phase, Rest) or not self.fallbacks:
            return None
        engine = self._careful()
        assert isinstance(engine.phase, Checked)
        return engine._replace(phase=engine.phase.retreating(), fallbacks=self.fallbacks[:-1]), self.fallbacks[-1]

    def abandoned(self) -> tuple["Engine", Tensor] | None:
        """The model has failed for good. After an earlier attempt, this one ends with its cycle, at that answer."""
        if self.attempts.best is None or isinstance(self.phase, Rest):
            return None
        return self._replace(phase=Rest(math.nan, True)), self.attempts.best.point

    def end_cycle(self, cycle: Cycle, verdict: Verdict) -> Ruling:
        """`verdict` is that of the rules which all methods share. The event is yet to be `followed`."""
        phase = self.phase
        if isinstance(phase, Rest):
            if math.isnan(phase.misfit):
                return self._attempting(None, cycle)
            is_same = phase.is_steady and math.isclose(cycle.misfit, phase.misfit, rel_tol=1e-3)
            return Ruling(self, cycle.end, verdict, Event.GOES_ON if is_same else Event.CHANGED)
        if isinstance(phase, Joint):
            joint, event, ending = phase.end_cycle(cycle)
            if ending is not None:
                return self._attempting(ending, cycle)
            return Ruling(
                self._replace(phase=joint), joint.solver.point if event is Event.GOES_ON else cycle.end, event=event
            )
        return self._replace(first_norms=self.first_norms or cycle.norms)._end_sweep(cycle, verdict)

    def followed(self, ruling: Ruling, cycle: Cycle) -> Ruling:
        """Go over to the phase that the table names. `self` is the ruling's engine."""
        following = NEXT.get((type(self.phase), ruling.event))
        if following is Checked:
            return Ruling(self._careful(), self.course.best(ruling.point))
        if following is Sweep:
            is_steady = not isinstance(self.phase, Rest) or self.phase.is_steady or cycle.finishes
            return Ruling(Engine(units=self.units, has_steady_equations=is_steady), ruling.point)
        if following is not Joint:
            return ruling
        handover = self._handover(cycle)
        if ruling.event is Event.FITS:
            has_more = handover.has_more_to_find(ruling.verdict)
            return self._joining(cycle, ruling.point, is_near=True) if has_more else ruling
        best = self.course.best(ruling.point) if cycle.has_level or cycle.finishes else ruling.point
        if handover.may_join:
            return self._joining(cycle, cycle.centre if handover.restarts else best, is_near=False)
        held = " The parameters hold the best iterate." * cycle.has_level
        # Should the caller go on, that part of the run is judged on its own.
        return Ruling(self._replace(course=Course()), best, Verdict(Status.STALLED, ruling.verdict.message + held))

    def _handover(self, cycle: Cycle) -> Handover:
        return Handover(cycle, self.course, self.entries, self.has_steady_equations, self.attempts.best is None)

    def _end_sweep(self, cycle: Cycle, verdict: Verdict) -> Ruling:
        if verdict.is_converged:
            return Ruling(self, cycle.end, verdict, Event.FITS)
        phase = self.phase
        phase = phase.aside if isinstance(phase, Sweep) and phase.cuts is None and phase.aside.reach else phase
        if isinstance(phase, Checked):
            if (back := phase.taken_back(cycle)) is not None:
                return Ruling(self._replace(phase=back[0]), back[1])
            phase = phase.end_cycle(cycle)
        course = self.course.after_cycle(Mark(cycle.start, cycle.misfit), cycle.excess, cycle.space.pace)
        engine = self._replace(phase=phase, course=course)
        handover, has_stalled = engine._handover(cycle), verdict.status is Status.STALLED
        if handover.is_fitted:
            return Ruling(engine, cycle.end, event=Event.FITS)
        if not (has_stalled or handover.is_idle):
            return Ruling(engine, cycle.end, verdict)
        if isinstance(phase, Sweep) and (cycle.space.level_sets or not handover.may_join):
            return Ruling(engine, cycle.end, event=Event.FAILED)
        return Ruling(engine, cycle.end, verdict if has_stalled else stopping.stalled(cycle.steps), Event.IDLE)

    def _joining(self, cycle: Cycle, point: Tensor, *, is_near: bool) -> Ruling:
        summary, shortcut = self._handover(cycle).summary._replace(units=self.units.values), None
        sweep = self.phase if isinstance(self.phase, Sweep) else Sweep()
        # The borders that the sweeps have formed are what is known of a level set.
        centre = cycle.space.with_level_sets_of(point, cycle.centre)
        task = Task(cycle.space, centre, summary.misfit_of(self.first_norms or cycle.norms))
        if not is_near:
            summary = summary._replace(level=Level(max(1.0, summary.misfit_of(cycle.norms) / summary.rows)))
        elif self.is_disturbed:
            shortcut = Shortcut.start(summary, point, math.floor(self.course.cycles) + 1, sweep.balance)
        joint = Joint(Route.start(summary, point, task, is_near=is_near, shortcut=shortcut), centre, task.first_misfit)
        is_straight = sweep.nonlinearity is not None and sweep.nonlinearity < STRAIGHT
        # One sweep cannot show whether the model is linear, but dense steps from x0 will.
        is_bent = not is_straight and (self.course.cycles > 1 or point is not cycle.centre)
        return Ruling(self._replace(phase=joint, is_bent=is_bent), joint.solver.point)

    def _attempting(self, ending: Ending | None, cycle: Cycle) -> Ruling:
        """After an attempt: the next one, or the rest at the best answer."""
        may_retry = cycle.finishes and not (cycle.space.has_penalties or cycle.space.level_sets)
        attempts, start = self.attempts.after(ending, cycle.centre, self.is_bent)
        best = attempts.best
        assert best is not None
        if start is None or not may_retry:
            return Ruling(
                Engine(Rest(best.misfit, best.is_steady), self.units), best.point, best.verdict, summary=best.summary
            )
        steps, point = start[0], cycle.space.clamp(start[1])
        engine = Engine(
            Checked() if steps is Steps.CHECKED else Sweep(),
            entries=self.entries,
            first_norms=self.first_norms,
            attempts=attempts,
        )
        return engine._joining(cycle, point, is_near=False) if steps is Steps.JOINT else Ruling(engine, point)

    def _careful(self) -> "Engine":
        if not isinstance(self.phase, Sweep):
            return self
        return self._replace(phase=self.phase.aside, course=self.course._replace(last_improved=self.course.cycles))

    def _leaving(self, point: Tensor) -> "Engine":
        """After a step from `point`, at whose end some equation has yet to be evaluated."""
        first = self.fallbacks[0] if self.fallbacks else point
        return self._replace(fallbacks=(first, self.course.closest.point if self.course.closest else first, point))
