"""The minimizer of a large problem at a fixed weight: by FISTA under a nonsmooth term, and else by L-BFGS."""

from typing import NamedTuple

from torch import Tensor

from torchlmk.objective.evaluation import Evaluation, Request
from torchlmk.objective.objective import Objective
from torchlmk.objective.solution import Solution, Termination
from torchlmk.optim.full_batch.fista import FISTA
from torchlmk.optim.full_batch.lbfgs import LBFGS
from torchlmk.rules.record import Kind

Stepper = LBFGS | FISTA
#: The steps that a solver without a matrix may take. It is half of the default `max_cycles`.
MOST_STEPS = 500
#: After them, a reduction of this many times the tolerance still counts as none. Empirical.
LATE_SLACK = 30
#: The tolerance on the reduction in the last fifth of the steps, in σ² for each degree of freedom. Empirical.
_TOLERANCE = 1e-4
#: The same for least squares, and for FISTA where a path has counted the degrees of freedom. Empirical.
_UNREGULARIZED_TOLERANCE, _FISTA_TOLERANCE = 1e-3, 0.012
#: FISTA also ends if those steps move x by less than this share of what all steps have. Empirical.
_LEAST_DRIFT = 0.02


def stepper_for(objective: Objective) -> Stepper:
    return FISTA() if objective.regularizer.nonsmooth else LBFGS()


class FixedWeight(NamedTuple):
    start: Solution  # whose objective is minimized
    point: Tensor
    stepper: Stepper
    cycles: int = 0
    is_last: bool = False  # whether `point` is FISTA's last iterate, of which only the misfit is wanted

    @classmethod
    def at(cls, start: Solution) -> "FixedWeight":
        return cls(start, start.point, stepper_for(start.objective))

    @property
    def objective(self) -> Objective:
        return self.start.objective

    @property
    def kind(self) -> Kind:
        return self.stepper.kind

    @property
    def best(self) -> Solution | None:
        return self.stepper.best(self.start)

    def ask(self) -> Request:
        return self.stepper.ask()

    def tell(self, evaluation: Evaluation | None) -> "FixedWeight | Solution":
        if self.is_last and evaluation is not None:
            return self._solution(evaluation)
        stepper = self.stepper.tell(evaluation, self.objective)
        objective = stepper.with_own_scaling(self.objective)
        stepper, point = stepper.stepped(objective)
        state = FixedWeight(self.start._replace(objective=objective), point, stepper, self.cycles + 1)
        is_late = state.cycles >= MOST_STEPS
        if isinstance(stepper, LBFGS):
            assert stepper.base is not None
            return state._solution(stepper.base) if is_late or state._is_minimum(1.0) else state
        # Proximal steps never fail to descend, so with given weights only `max_cycles` cuts them short.
        if not (stepper.is_ready and state._is_minimum(LATE_SLACK if is_late else 1.0)):
            return state
        assert stepper.point is not None
        return state._replace(point=stepper.point, is_last=True)

    def _is_minimum(self, slack: float) -> bool:
        start, stepper = self.start, self.stepper
        assert stepper.base is not None
        tolerance = tolerance_for(start, stepper.base.misfit, self.cycles)
        if isinstance(stepper, FISTA):
            # A proximal map that is only approximate keeps seeming to reduce the objective.
            if stepper.drift <= slack**0.5 * _LEAST_DRIFT or stepper.is_stuck:
                return True
            # A weight that the data have chosen is too rough itself to call for more than the most steps.
            if slack > 1 and not self.objective.regularizer.has_given_weights:
                return True
            dof = min(start.dof, self.objective.space.size / 10)
            tolerance = max(tolerance * (slack > 1), _FISTA_TOLERANCE * _variance(start, stepper.base.misfit) * dof)
        return stepper.has_reduced_less_than(slack * tolerance)

    def _solution(self, base: Evaluation) -> Solution:
        is_from_path = self.objective.weight > 0 and self.start.dof > 0
        return self.start._replace(
            point=base.point,
            misfit=base.misfit,
            termination=Termination.MINIMUM if self._is_minimum(LATE_SLACK) else Termination.NO_DESCENT,
            probe_product=base.probe_product if is_from_path else None,
        )


def tolerance_for(start: Solution, misfit: float, steps: int) -> float:
    """The reduction by the last few of so many `steps` that is not worth more of them."""
    share = _TOLERANCE if start.objective.weight else _UNREGULARIZED_TOLERANCE
    return share * _variance(start, misfit) * max(start.dof, steps)


def _variance(start: Solution, misfit: float) -> float:
    return min(start.objective.variance, misfit / max(start.residual_dof, 1.0))
