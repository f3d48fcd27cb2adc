"""The minimum of a large problem on the true data: at a weight that is known by now, or of plain least squares."""

from typing import NamedTuple

from torch import Tensor

from torchlmk.optim.joint.proximal import Proximal
from torchlmk.optim.joint.sample import Closing, Needs, Precision, Sample, Task
from torchlmk.optim.joint.secants import Objective, Secants
from torchlmk.rules.summary import Aim, Summary
from torchlmk.rules.units import are_unlike, is_metric_open, units_from_columns
from torchlmk.rules.verdicts import Reached

MOST_STEPS = 500
#: A minimum is sought to this share of σ² for each degree of freedom: of least squares, and at a weight.
_FIT_ACCURACY, _ACCURACY = 1e-3, 1e-4
#: With a penalty, until the last fifth of the steps has moved x by this share of all,
_DRIFT = 0.02
#: or has gained this share of σ² for each degree of freedom that a walk has counted.
_ROUGH = 0.012
#: After the most steps, this many times that is still called a minimum.
_SLACK = 30


class Settle(NamedTuple):
    summary: Summary
    point: Tensor  # to be evaluated next
    stepper: Secants | Proximal
    otherwise: "Settle | Closing | None" = None  # what a walk has led to, where least squares is only being tried
    needs_columns: bool = False
    is_expected: bool = False  # whether that walk seems to have fitted all unknowns
    most_steps: int = MOST_STEPS
    cycles: int = 0
    columns: Tensor | None = None
    is_last: bool = False

    @property
    def needs(self) -> Needs:
        needs = self.stepper.needs(0.0)
        return needs._replace(columns=True) if self.needs_columns and self.columns is None else needs

    @property
    def safe(self) -> Tensor | None:
        return self.stepper.safe if self.otherwise is None else self.otherwise.point

    @property
    def has_begun(self) -> bool:
        return self.stepper.base is not None

    def told(self, sample: Sample | None, task: Task) -> "Settle | Closing":
        """`sample` is None if the model has failed at the point."""
        if self.is_last and sample is not None:
            return self._ended(sample, task)
        stepper = self.stepper.told(sample, self._objective(task))
        state = self._replace(summary=stepper.with_own_units(self.summary), cycles=self.cycles + 1, is_last=False)
        if self.needs_columns and sample is not None and sample.columns is not None:
            state, units = state._replace(columns=sample.columns), self.summary.units
            # With fewer numbers than unknowns, the metric decides which solution is found.
            is_free = (is_metric_open(task.space) or units is not None) and self.summary.rows >= task.space.size
            if is_free and are_unlike(sample.columns if units is None else sample.columns * units):
                stepper = Secants(sample, units=units_from_columns(sample.columns))
            elif self.otherwise is not None and not self.is_expected:
                return self.otherwise
        stepper, point = stepper.proposal(state._objective(task))
        state = state._replace(stepper=stepper, point=point)
        if not stepper.is_ready:
            return state
        is_late = state.cycles >= self.most_steps
        # Proximal steps never fail to descend, so only the caller's `max_cycles` cuts them short.
        is_cut_short = is_late and isinstance(stepper, Secants)
        if not (is_cut_short or state._is_minimum(task, _SLACK if is_late else 1.0)):
            return state
        if isinstance(stepper, Proximal):
            # The iterate itself has not been evaluated, only a point ahead of it.
            assert stepper.point is not None
            return state._replace(point=stepper.point, is_last=True)
        assert stepper.base is not None
        return state._ended(stepper.base, task)

    def _objective(self, task: Task) -> Objective:
        return Objective(task, self.summary, self.summary.weight, 0.0)

    def _variance(self, misfit: float, dof: float) -> float:
        return misfit / max(self.summary.rows - dof, 1.0)

    def _is_minimum(self, task: Task, slack: float = 1.0) -> bool:
        summary, base = self.summary, self.stepper.base
        assert base is not None
        variance = min(summary.level.variance, self._variance(base.misfit, summary.dof))
        tolerance = (_ACCURACY if summary.weight else _FIT_ACCURACY) * variance * max(summary.dof, self.cycles)
        if self.columns is not None and not summary.is_regularized:
            tolerance = Precision(base, self.columns, task.centre).resolution * base.eps**0.5
        if isinstance(self.stepper, Proximal):
            # A proximal map that is only approximate keeps seeming to gain.
            if self.stepper.drift <= slack**0.5 * _DRIFT or self.stepper.is_stuck:
                return True
            # A weight that the data have chosen is too rough itself to call for more than the most steps.
            if slack > 1 and not task.space.has_given_weights:
                return True
            tolerance = max(tolerance * (slack > 1), _ROUGH * variance * min(summary.dof, task.space.size / 10))
        return self.stepper.has_gained_less_than(slack * tolerance)

    def _ended(self, base: Sample, task: Task) -> "Settle | Closing":
        summary = self.summary
        reached = Reached.MINIMUM if self._is_minimum(task, _SLACK) else Reached.NO_DESCENT
        if (walked := self.otherwise) is not None:
            has_gained = self._variance(base.misfit, summary.dof) < walked.summary.level.variance / 2
            # An unknown that has not moved must have no data at all, and no metric that ties it to the others.
            assert base.gradient is not None
            is_open = base.point == task.centre
            is_seen = not is_open.any() or (task.space.diagonal and not base.gradient[is_open].any())
            if not (self._is_minimum(task) and is_seen and (self.is_expected or has_gained)):
                return walked
            summary = _fitting(summary, base.point, is_open, task)
        elif self.columns is not None:
            is_minimum = summary.is_regularized and reached is Reached.MINIMUM
            reached = Precision(base, self.columns, task.centre).reached(task.space, is_minimum=is_minimum)
            may_resort = summary.aim is Aim.LEAST_SQUARES and not (self.stepper.is_stuck or task.space.is_flat)
            reached = Reached.OUT_OF_REACH if reached is Reached.NO_DESCENT and may_resort else reached
            summary = _fitting(summary, base.point, self.columns == 0, task)
        # Only a walk has counted degrees of freedom by the signs, and so depends on the order of the rows.
        has_walked = summary.weight > 0 and summary.dof > 0
        return Closing(summary, base.point, base.misfit, base.overlap if has_walked else None, reached)


def _fitting(summary: Summary, point: Tensor, is_unseen: Tensor, task: Task) -> Summary:
    low, high = task.space.limits()
    dof, is_open = min(int(((low < point) & (point < high) & ~is_unseen).sum()), summary.rows), is_unseen & (low < high)
    return summary._replace(dof=dof, undetermined=is_open if is_open.any() else None)
