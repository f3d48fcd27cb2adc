"""Continuation in λ: one chain of warm-started steps, which nears the minimizer at each of ever smaller weights."""

import math
from typing import NamedTuple

from torch import Tensor

from torchlmk.objective.evaluation import Evaluation, Request
from torchlmk.objective.objective import Objective
from torchlmk.objective.solution import Solution
from torchlmk.optim.full_batch.fista import FISTA
from torchlmk.optim.full_batch.fixed_weight import FixedWeight, Stepper, stepper_for
from torchlmk.optim.full_batch.lbfgs import LBFGS
from torchlmk.optim.full_batch.path import PATIENCE, STRONG_PROBE, Path, PathResult
from torchlmk.rules.record import Kind
from torchlmk.rules.variance import TAIL

#: The first weight after early stopping, relative to the largest eigenvalue of A*A. Empirical.
_FIRST_WEIGHT = 0.03
#: The factor from one weight to the next. Empirical.
_STRIDE = {LBFGS: 2.5, FISTA: 1.3}
#: The factor by which the weight falls beyond the best one before the path ends. Empirical.
_OVERSHOOT = {LBFGS: 6.0, FISTA: 2.0}
#: The misfit, relative to that of the noise, below which a point may become the answer. Empirical.
_NEAR_NOISE = 4.0
#: Nonsmooth terms cost contrast, so the error in x is least at this share of the weight of least UPRE. Empirical.
_CONTRAST_FACTOR = 0.8


class Continuation(NamedTuple):
    """The objective's weight is 0 until the first evaluation shows where to begin."""

    path: Path
    point: Tensor
    stepper: Stepper

    @classmethod
    def at(cls, start: Solution, first_misfit: float) -> "Continuation":
        return cls(Path.start(start.objective, STRONG_PROBE, first_misfit), start.point, stepper_for(start.objective))

    @classmethod
    def in_place_of(cls, coarse: PathResult) -> "Continuation":
        """From x0. Early stopping may have ended too soon to find the level, so the σ that it assumed stays."""
        assert isinstance(coarse.stepper, LBFGS)
        old, top = coarse.path, coarse.stepper.top_eigenvalue
        path = old.again(old.objective, STRONG_PROBE, old.assumed_std**2).at_weight(_FIRST_WEIGHT * top)
        return cls(path, old.objective.centre, LBFGS(top_eigenvalue=top))

    @classmethod
    def again(cls, result: PathResult, length: float) -> "Continuation":
        """From the solution of that path, with a probe that suits the level found, and for this `length`."""
        objective = result.solution.objective._replace(length=length)
        stepper = result.stepper if isinstance(result.stepper, FISTA) else LBFGS()
        return cls(result.path.again(objective, STRONG_PROBE, objective.variance), result.solution.point, stepper)

    @property
    def objective(self) -> Objective:
        return self.path.objective

    @property
    def kind(self) -> Kind:
        return self.stepper.kind

    @property
    def best(self) -> Solution | None:
        if self.path.points:
            return self.path.solution(self.path.choice)
        return self.stepper.best(Solution(self.objective._replace(amplitude=0.0), self.point))

    def ask(self) -> Request:
        needs_first_weight = isinstance(self.stepper, LBFGS) and not self.objective.weight
        return Request(probe_vjp=True) if needs_first_weight else self.stepper.ask()

    def tell(self, evaluation: Evaluation | None) -> "Continuation | PathResult":
        stepper = self.stepper.tell(evaluation, self.objective)
        state = self._replace(
            stepper=stepper, path=self.path._replace(objective=stepper.with_own_scaling(self.objective))
        )
        if stepper.is_ready and self.objective.weight:
            state = state._at_next_weight()
        elif stepper.is_ready:
            state = state._replace(path=state.path.at_weight(stepper.first_weight(state.objective, self._stride)))
        stepper, point = state.stepper.stepped(state.objective)
        state = state._replace(stepper=stepper, point=point)
        return state._result() if state.path.points and state._has_passed_best() else state

    @property
    def _stride(self) -> float:
        return _STRIDE[type(self.stepper)]

    def _at_next_weight(self) -> "Continuation":
        """If the iterate is near enough to its minimizer to be a point of the path."""
        stepper, base, points, objective = self.stepper, self.stepper.base, self.path.points, self.objective
        assert base is not None
        # It takes longer to forget the sweeps, and to converge where the degrees of freedom are too few to count.
        is_near_noise = base.misfit < _NEAR_NOISE * objective.noise.rows * objective.variance
        is_patient = not points or (isinstance(stepper, FISTA) and is_near_noise and not points[-1].estimate.dof_error)
        if not stepper.is_near_minimum(objective.variance, is_patient=is_patient):
            return self
        if len(points) == 1 and base.misfit > points[0].misfit and not objective.noise.is_robust:
            # Without outliers the misfit falls along the path, so the first point still held what the sweeps fitted.
            return self._replace(path=self.path._replace(points=()))._at_next_weight()
        weight, bound = objective.weight, points[-1].dof_bound if points else 0.0
        if isinstance(stepper, FISTA):
            path = self.path.with_point(base, weight, bound + 1, is_in_tail=True)
        else:
            bound += stepper.dof_between(self._stride * weight, weight)
            is_in_tail = not objective.regularizer.is_default or weight <= TAIL * stepper.top_eigenvalue
            path = self.path.with_point(
                base, weight, bound, is_in_tail=is_in_tail, penalty=objective.penalty(base.point)
            )
        return self._replace(path=path.at_weight(weight / self._stride), stepper=stepper.for_other_weight())

    def _has_passed_best(self) -> bool:
        path, points, last, objective = self.path, self.path.points, self.path.points[-1], self.objective
        of_noise = objective.noise.rows * objective.variance
        # A fit that has taken up half of the noise would next lower the misfit most by following the outliers.
        meets_outliers = objective.noise.is_robust and 2 * last.estimate.misfit < of_noise
        if meets_outliers or last.weight <= objective.space.eps * points[0].weight or last.estimate.residual_dof < 1:
            return True
        # A spectrum may have wide gaps, and a residual above the level may still hold signal.
        is_patient = path.is_level_in_doubt or last.count_error or last.misfit > of_noise
        overshoot = _OVERSHOOT[type(self.stepper)] ** (PATIENCE if is_patient else 1)
        return path.has_passed_best(sum(one.weight >= overshoot * last.weight for one in points))

    def _result(self) -> PathResult:
        path, objective, choice = self.path, self.objective, self.path.choice
        solution, chosen, end = path.solution(choice), path.points[choice], path.points[-1].point
        if isinstance(self.stepper, FISTA):
            # There is no bound on these degrees of freedom, so the count is reported, and at least its standard error.
            most = min(objective.noise.rows, objective.space.size) / 2
            counted = min(max(chosen.dof, path.dof_error(chosen.misfit)), most)
            # The weight goes with σ, to which the probe has added.
            weight = chosen.weight * _CONTRAST_FACTOR / math.sqrt(1 + objective.amplitude**2 / objective.variance)
            solution = solution._replace(
                objective=solution.objective._replace(weight=weight), dof=max(solution.dof, counted)
            )
            end = self.point
        return PathResult(
            solution,
            path.emptied(),
            self.stepper.for_other_data(),
            end,
            counted_dof=chosen.dof,
            is_miscalibrated=path.is_miscalibrated(solution),
            may_have_fitted_all=path.may_have_fitted_all(chosen),
        )


def without_probe(result: PathResult) -> FixedWeight:
    """The solve on the data alone that follows a continuation: at the weight given, or else at the one chosen."""
    solution, objective = result.solution, result.solution.objective
    start = solution._replace(objective=objective._replace(weight=objective.given_weight or objective.weight))
    # FISTA goes on where it is; but at the last weights, a robust loss has begun to fit outliers.
    goes_on = isinstance(result.stepper, FISTA) and not objective.noise.is_robust
    return FixedWeight(start, result.end if goes_on else solution.point, result.stepper)
