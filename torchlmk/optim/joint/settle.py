"""The minimum of a large problem on the true data, at a weight that is known by now."""

from typing import NamedTuple

from torch import Tensor

from torchlmk.optim.joint.proximal import Proximal
from torchlmk.optim.joint.sample import MOST_STEPS, Closing, Needs, Sample, Task
from torchlmk.optim.joint.secants import Objective, Secants
from torchlmk.rules.summary import Summary
from torchlmk.rules.verdicts import Reached

#: A minimum is sought to this share of σ² for each degree of freedom: of least squares, and at a weight.
_FIT_ACCURACY, _ACCURACY = 1e-3, 1e-4
#: With a penalty, until the last fifth of the steps has moved x by this share of all,
_DRIFT = 0.02
#: or has gained this share of σ² for each degree of freedom that a walk has counted.
_ROUGH = 0.012
#: After the most steps, a gain of this many times the tolerance still counts as none.
SLACK = 30


class Settle(NamedTuple):
    summary: Summary
    point: Tensor  # to be evaluated next
    stepper: Secants | Proximal
    cycles: int = 0
    is_last: bool = False

    @property
    def needs(self) -> Needs:
        return self.stepper.needs(0.0)

    @property
    def safe(self) -> Tensor | None:
        return self.stepper.safe

    def told(self, sample: Sample | None, task: Task) -> "Settle | Closing":
        """`sample` is None if the model has failed at the point."""
        if self.is_last and sample is not None:
            return self._ended(sample, task)
        stepper = self.stepper.told(sample, Objective(task, self.summary, self.summary.weight, 0.0))
        summary = stepper.with_own_units(self.summary)
        stepper, point = stepper.proposal(Objective(task, summary, summary.weight, 0.0))
        state, is_late = Settle(summary, point, stepper, self.cycles + 1), self.cycles + 1 >= MOST_STEPS
        if isinstance(stepper, Secants):
            assert stepper.base is not None
            return state._ended(stepper.base, task) if is_late or state._is_minimum(task, 1.0) else state
        # Proximal steps never fail to descend, so only the caller's `max_cycles` cuts them short.
        if not (stepper.is_ready and state._is_minimum(task, SLACK if is_late else 1.0)):
            return state
        # The iterate itself has not been evaluated, only a point ahead of it.
        assert stepper.point is not None
        return state._replace(point=stepper.point, is_last=True)

    def _is_minimum(self, task: Task, slack: float) -> bool:
        summary, stepper = self.summary, self.stepper
        assert stepper.base is not None
        tolerance = tolerance_for(summary, stepper.base.misfit, self.cycles)
        if isinstance(stepper, Proximal):
            # A proximal map that is only approximate keeps seeming to gain.
            if stepper.drift <= slack**0.5 * _DRIFT or stepper.is_stuck:
                return True
            # A weight that the data have chosen is too rough itself to call for more than the most steps.
            if slack > 1 and not task.space.has_given_weights:
                return True
            rough = _ROUGH * _variance(summary, stepper.base.misfit) * min(summary.dof, task.space.size / 10)
            tolerance = max(tolerance * (slack > 1), rough)
        return stepper.has_gained_less_than(slack * tolerance)

    def _ended(self, base: Sample, task: Task) -> Closing:
        reached = Reached.MINIMUM if self._is_minimum(task, SLACK) else Reached.NO_DESCENT
        # Only a walk has counted degrees of freedom by the signs, and so depends on the order of the rows.
        has_walked = self.summary.weight > 0 and self.summary.dof > 0
        return Closing(self.summary, base.point, base.misfit, base.overlap if has_walked else None, reached)


def tolerance_for(summary: Summary, misfit: float, steps: int) -> float:
    """The gain of the last few of so many `steps` that is not worth more of them."""
    return (_ACCURACY if summary.weight else _FIT_ACCURACY) * _variance(summary, misfit) * max(summary.dof, steps)


def _variance(summary: Summary, misfit: float) -> float:
    return min(summary.level.variance, misfit / max(summary.rows - summary.dof, 1.0))
