"""The least-squares solution of a large problem: asked for, or tried because the data may determine every unknown."""

from enum import IntEnum
from typing import NamedTuple

from torch import Tensor

from torchlmk.inner.linear import as_array
from torchlmk.optim.joint.sample import MOST_STEPS, Closing, Needs, Precision, Sample, Task
from torchlmk.optim.joint.secants import Objective, Secants
from torchlmk.optim.joint.settle import SLACK, tolerance_for
from torchlmk.rules.determined import is_faded
from torchlmk.rules.summary import Aim, Summary
from torchlmk.rules.units import units_of_fit
from torchlmk.rules.verdicts import Reached

#: With columns of unit length, the eigenvalues of A*A have the mean 1. One above this shows an ill-posed problem.
_MOST_CURVATURE = 20.0
#: Columns that are nearly parallel, as for a line over calendar years, show their gain only once the rest has
#: converged. Where no walk has counted the directions, steps go on to this share of the tolerance.
_THOROUGH = 1e-6


class Why(IntEnum):
    ASKED = 0
    UNITS = 1  # the sweeps may have idled only because the columns are of unlike length
    COUNT = 2  # a walk seems to have fitted every unknown


class LeastSquares(NamedTuple):
    summary: Summary
    point: Tensor  # to be evaluated next
    why: Why = Why.ASKED
    most_steps: int = MOST_STEPS
    stepper: Secants = Secants()
    columns: Tensor | None = None
    cycles: int = 0

    @property
    def needs(self) -> Needs:
        return self.stepper.needs(0.0)._replace(columns=self.columns is None and self.why is not Why.COUNT)

    @property
    def safe(self) -> Tensor | None:
        return self.stepper.safe

    def told(self, sample: Sample | None, task: Task) -> "LeastSquares | Closing":
        """`sample` is None if the model has failed at the point. A try that fails ends as `OUT_OF_REACH`."""
        state, summary = self._replace(cycles=self.cycles + 1), self.summary
        if sample is not None and sample.columns is not None:
            units = units_of_fit(task.space, sample.columns, summary.units, summary.rows)
            state = state._replace(columns=sample.columns, stepper=Secants(units=units))
        objective = Objective(task, summary, 0.0, 0.0)
        stepper, point = state.stepper.told(sample, objective).proposal(objective)
        state = state._replace(stepper=stepper, point=point)
        slack = 1.0 if state.columns is None or not summary.is_regularized else _THOROUGH
        is_over = state.cycles >= self.most_steps or state._is_in_vain or state._is_minimum(task, slack)
        return state._ended(task) if is_over else state

    @property
    def _base(self) -> Sample:
        assert self.stepper.base is not None
        return self.stepper.base

    @property
    def _is_in_vain(self) -> bool:
        units = self.stepper.units
        return self.why is Why.UNITS and (units is None or self.stepper.steepest(units) > _MOST_CURVATURE)

    def _is_minimum(self, task: Task, slack: float = 1.0) -> bool:
        tolerance = tolerance_for(self.summary, self._base.misfit, self.cycles)
        if self.columns is not None and not self.summary.is_regularized:
            tolerance = Precision(self._base, self.columns, task.centre).resolution * self._base.eps**0.5
        return self.stepper.has_gained_less_than(slack * tolerance)

    def _ended(self, task: Task) -> Closing:
        base, summary, space = self._base, self.summary, task.space
        is_unseen = base.point == task.centre if self.columns is None else self.columns == 0
        low, high = space.limits()
        dof = min(int(((low < base.point) & (base.point < high) & ~is_unseen).sum()), summary.rows)
        is_open = is_unseen & (low < high)
        summary = summary._replace(dof=dof, undetermined=is_open if is_open.any() else None)
        reached = self._reached(task) if self.why is Why.ASKED else self._tried(is_unseen, task)
        return Closing(summary, base.point, base.misfit, None, reached)

    def _reached(self, task: Task) -> Reached:
        assert self.columns is not None
        is_minimum = self.summary.is_regularized and self._is_minimum(task, SLACK)
        reached = Precision(self._base, self.columns, task.centre).reached(task.space, is_minimum=is_minimum)
        may_resort = self.summary.aim is Aim.LEAST_SQUARES and not (self.stepper.is_stuck or task.space.is_flat)
        return Reached.OUT_OF_REACH if reached is Reached.NO_DESCENT and may_resort else reached

    def _tried(self, is_unseen: Tensor, task: Task) -> Reached:
        base, spare = self._base, max(self.summary.rows - task.space.size, 1)
        assert base.gradient is not None
        # An unknown that has not moved must have no data at all, and no metric that ties it to the others.
        is_seen = not is_unseen.any() or (task.space.diagonal and not base.gradient[is_unseen].any())
        is_answer = self._is_minimum(task) and is_seen and not self._is_in_vain
        if is_answer and self.columns is not None:
            columns, *signals = (
                as_array(one[~is_unseen]) for one in (self.columns, base.point, base.point - task.centre)
            )
            is_answer = not is_faded(base.misfit / spare / columns**2, *signals)
        return Reached.MINIMUM if is_answer else Reached.OUT_OF_REACH
