"""`alpha="auto"`: its phases, and the table that leads from one to the next. docs/method.md describes it."""

import math
from typing import Any, NamedTuple

from torch import Tensor

from torchlmk.inner.choice import Plan
from torchlmk.optim.auto.attempts import Attempts, Steps
from torchlmk.optim.auto.checked import Checked
from torchlmk.optim.auto.cycle import Cycle, Event
from torchlmk.optim.auto.sweep import STRAIGHT, Sweep, can_project
from torchlmk.optim.joint.dense import can_afford_matrix
from torchlmk.optim.joint.phase import Ending, Joint
from torchlmk.optim.joint.sample import Task
from torchlmk.optim.visit import Update, Visit
from torchlmk.rules import stopping
from torchlmk.rules.course import Course
from torchlmk.rules.noise import PAPER_TAU
from torchlmk.rules.path import Level
from torchlmk.rules.record import Finding, Kind, squared
from torchlmk.rules.status import Status
from torchlmk.rules.stopping import Verdict
from torchlmk.rules.summary import Summary
from torchlmk.rules.units import Units, has_numbers_beside_fields

#: Sweeps that have taken so many cycles are slower than joint steps with a matrix. With neither a matrix nor a level to
#: aim at, they take the second number, which is enough to find the units and a basin.
_SLOW_CYCLES, _AIMLESS_CYCLES = 20, 6


class Rest(NamedTuple):
    """At the answer, for as long as the equations stay the same."""

    misfit: float
    is_steady: bool


Phase = Sweep | Checked | Joint | Rest
#: Sweeps that fit go on to `Joint` only for a finish, and idle ones only where `Engine.may_join` holds.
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
        phase, units = engine.phase, engine.units
        visit.use_units(units.values)
        if engine.will_project(visit, options):
            assert isinstance(phase, Sweep)
            if (projected := phase.visit(visit, count)) is not None:
                return engine._replace(phase=projected)._leaving(visit.origin), Update(kind=Kind.PROJECTION)
            engine, phase = engine._careful(), phase.aside
        assert isinstance(phase, Sweep | Checked)
        checked, update = (phase.aside if isinstance(phase, Sweep) else phase).visit(visit, options)
        engine = engine._replace(phase=phase._replace(aside=checked) if isinstance(phase, Sweep) else checked)
        if count > 1:
            return engine._leaving(visit.origin), update
        return engine._replace(units=units.following(visit.space.read()), fallbacks=()), update

    def retreat(self) -> tuple["Engine", Tensor] | None:
        """The model has failed. If the iterate was only a trial: the state at the point to go back to, and that."""
        phase = self.phase
        if isinstance(phase, Joint):
            spoiled = self._replace(phase=phase._replace(is_spoiled=True))
            if not phase.is_spoiled and (safe := phase.solver.safe) is not None:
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
            return Ruling(self._careful(), self.course.best_or(ruling.point))
        if following is Sweep:
            is_steady = not isinstance(self.phase, Rest) or self.phase.is_steady or cycle.finishes
            return Ruling(Engine(units=self.units, has_steady_equations=is_steady), ruling.point)
        if following is Joint and ruling.event is Event.FITS:
            has_more = self._has_more_to_find(cycle, ruling.verdict)
            return self._joining(cycle, ruling.point, is_near=True) if has_more else ruling
        if following is Joint:
            best = self.course.best_or(ruling.point) if cycle.has_level or cycle.finishes else ruling.point
            if self.may_join(cycle):
                is_lost = self._may_restart(cycle) and not self._has_come_near(cycle)
                return self._joining(cycle, cycle.centre if is_lost else best, is_near=False)
            held = " The parameters hold the best iterate." * cycle.has_level
            # Should the caller go on, that part of the run is judged on its own.
            return Ruling(self._replace(course=Course()), best, Verdict(Status.STALLED, ruling.verdict.message + held))
        return ruling

    def may_join(self, cycle: Cycle) -> bool:
        """Whether joint steps can follow idle sweeps. They would slow down a large network that still learns."""
        if cycle.finishes:
            return True
        can_move = any(step.finding != Finding.FLAT for step in cycle.steps if not step.loped)
        is_known = self.has_steady_equations and len(self.entries) == len(cycle.steps) and not cycle.is_loss
        return (
            can_move and is_known and not (cycle.space.level_sets or (cycle.is_network and not self._is_small(cycle)))
        )

    def _end_sweep(self, cycle: Cycle, verdict: Verdict) -> Ruling:
        if verdict.is_converged:
            return Ruling(self, cycle.end, verdict, Event.FITS)
        phase, point, count, space = self.phase, cycle.end, len(cycle.steps), cycle.space
        phase = phase.aside if isinstance(phase, Sweep) and phase.cuts is None and phase.aside.reach else phase
        if isinstance(phase, Checked) and (back := phase.taken_back(cycle)) is not None:
            return Ruling(self._replace(phase=back[0]), back[1])
        course = self.course.after_cycle(cycle.start, cycle.misfit, space.pace)
        if isinstance(phase, Checked):
            phase = phase.end_cycle(cycle)
        engine = self._replace(phase=phase, course=course)
        if (
            cycle.finishes
            and not space.level_sets
            and all(step.threshold > 0 for step in cycle.steps)
            and squared(cycle.misfit) < count
        ):
            return Ruling(engine, point, event=Event.FITS)
        if verdict.status is not Status.STALLED and not engine._is_idle(cycle):
            return Ruling(engine, point, verdict)
        if isinstance(phase, Sweep) and (space.level_sets or not engine.may_join(cycle)):
            return Ruling(engine, cycle.end, event=Event.FAILED)
        return Ruling(
            engine,
            cycle.end,
            verdict if verdict.status is Status.STALLED else stopping.stalled(cycle.steps),
            Event.IDLE,
        )

    def _is_idle(self, cycle: Cycle) -> bool:
        count, course = len(cycle.steps), self.course
        may_join = self.may_join(cycle) and not (cycle.is_network or cycle.space.level_sets)
        if self._may_restart(cycle) and not self._has_aim(cycle):
            return True
        if count == 1 and not (cycle.has_level or may_join):
            # A network that falls steadily towards its least-squares solution may take its time.
            return False
        if count == 1 and cycle.steps[0].kind is Kind.CHECKED and not cycle.steps[0].inner_steps:
            # Its steps have the whole matrix already.
            return course.is_idle(count)
        if may_join and is_level_open(cycle.options, cycle.space):
            return course.cycles >= _AIMLESS_CYCLES
        # Each cycle takes two passes at least, and the matrix one for each unknown or row.
        price = sum(min(rows, cycle.space.size) for rows in self.entries.values()) / count
        is_slow = course.cycles >= max(_SLOW_CYCLES, 0 if cycle.finishes else price / 4)
        return course.is_idle(count) or (is_slow and may_join and self._is_small(cycle))

    def _may_restart(self, cycle: Cycle) -> bool:
        """Whether a finish with the whole matrix can do without what the sweeps have found."""
        is_network = cycle.is_network and not has_numbers_beside_fields(cycle.space)
        is_first = cycle.finishes and self.attempts.best is None
        return is_first and self._is_small(cycle) and not (cycle.space.level_sets or is_network)

    def _has_aim(self, cycle: Cycle) -> bool:
        """Whether sweeps get anywhere. Without a level they fit each equation's noise, unless they are checked steps on
        a single one. Beside a field, they use single numbers to fit what belongs to the field."""
        is_descent = len(cycle.steps) == 1 and cycle.steps[0].kind is not Kind.PROJECTION
        is_misled = is_level_open(cycle.options, cycle.space) or has_numbers_beside_fields(cycle.space)
        return (cycle.has_level or is_descent) and not is_misled

    def _has_come_near(self, cycle: Cycle) -> bool:
        """To the level. Sweeps that have not may have leapt out of the basin of x0."""
        is_near = squared(self.course.least_misfit) < PAPER_TAU**2 * len(cycle.steps)
        return is_near and self._has_aim(cycle) and all(step.threshold > 0 for step in cycle.steps)

    def _is_small(self, cycle: Cycle) -> bool:
        return can_afford_matrix(cycle.space, list(self.entries.values()))

    def _has_more_to_find(self, cycle: Cycle, verdict: Verdict) -> bool:
        """Whether sweeps that have converged leave anything to a finish."""
        if not cycle.finishes or cycle.space.has_priors:
            return cycle.finishes
        if verdict == stopping.LEAST_SQUARES:
            return self._is_small(cycle)
        if not (is_level_open(cycle.options, cycle.space) or any(step.threshold > 0 for step in cycle.steps)):
            return False
        # Unless no step was needed, and even a perfect fit would lie within a tenth of a standard error.
        scales = self._first_summary(cycle).scales
        return (
            self.course.cycles > 0
            or is_level_open(cycle.options, cycle.space)
            or math.hypot(*(size / scale for size, scale in zip(cycle.norms, scales, strict=True))) > 0.1
        )

    def _first_summary(self, cycle: Cycle) -> Summary:
        entries = [self.entries[index] for index in range(len(cycle.steps))]
        return Summary.first(cycle.options, cycle.space, entries, cycle.norms)._replace(units=self.units.values)

    def _joining(self, cycle: Cycle, point: Tensor, *, is_near: bool) -> Ruling:
        summary, phase = self._first_summary(cycle), self.phase
        # The borders that the sweeps have formed are what is known of a level set.
        centre = cycle.space.with_level_sets_of(point, cycle.centre)
        pairs = zip(self.first_norms or cycle.norms, summary.scales, strict=True)
        first_misfit = sum(squared(size / scale) for size, scale in pairs)
        task = Task(cycle.space, centre, first_misfit)
        if not is_near:
            misfit = sum(squared(size / scale) for size, scale in zip(cycle.norms, summary.scales, strict=True))
            summary = summary._replace(level=Level(max(1.0, misfit / summary.rows)))
        head_start = math.ceil(self.course.cycles + 1e-9) if self.is_disturbed and is_near else 0
        balance = phase.balance if isinstance(phase, Sweep) and head_start else None
        joint = Joint.start(summary, point, task, is_near=is_near, head_start=head_start, balance=balance)
        is_straight = isinstance(phase, Sweep) and phase.nonlinearity is not None and phase.nonlinearity < STRAIGHT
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
        return self._replace(fallbacks=(first, self.course.best_or(first), point))


def is_level_open(options: dict[str, Any], space: Any) -> bool:
    """Whether the finish is to find the noise level, so that the sweeps have none to aim at."""
    delta, stds = options["delta"], options["noise_std"]
    return bool(options["finish"] and (delta == "auto" or (not (delta or stds) and space.has_priors)))
