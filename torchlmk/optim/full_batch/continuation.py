"""Continuation in λ: one chain of warm-started steps, which nears the minimizer at each of ever smaller weights."""

import math
from typing import NamedTuple

from torch import Tensor

from torchlmk.curvature.penalties import degrees_of_freedom
from torchlmk.objective.evaluation import Evaluation, Request
from torchlmk.objective.objective import Objective
from torchlmk.objective.solution import Solution
from torchlmk.optim.full_batch.first_weights import with_first_weights
from torchlmk.optim.full_batch.fixed_weight import FixedWeight, Stepper
from torchlmk.optim.full_batch.lbfgs import LBFGS
from torchlmk.optim.full_batch.path import PATIENCE, STRONG_PROBE, Path, PathResult
from torchlmk.optim.full_batch.proximal_newton import ProximalNewton, needs_matrix
from torchlmk.rules.record import Kind
from torchlmk.rules.variance import TAIL

#: The first weight after early stopping, relative to the largest eigenvalue of A*A. Empirical.
_FIRST_WEIGHT = 0.03
#: The factor from one weight to the next: for one quadratic form, and for a composite regularizer. Empirical.
_STRIDE, _COMPOSITE_STRIDE = 2.5, 1.5
#: The factor by which the weight falls beyond the best one before the path ends, for the same two. Empirical.
_OVERSHOOT, _COMPOSITE_OVERSHOOT = 6.0, 2.0
#: The misfit, relative to that of the noise, below which a point may become the answer. Empirical.
_NEAR_NOISE = 4.0
#: Nonsmooth terms cost contrast, so the error in x is least at this share of the weight of least UPRE. Empirical.
_CONTRAST_FACTOR = 0.8
#: The strides above an earlier run's weight at which a path begins, so that UPRE can be seen to fall. Empirical.
_STRIDES_ABOVE = 2
#: The factor on the first weight of a `Penalty` whose path has begun too low, and how often. Empirical.
_RAISE, _MOST_RAISES = 30.0, 6


class Continuation(NamedTuple):
    """The objective's weight is 0 until the first evaluation shows where to begin."""

    path: Path
    point: Tensor
    stepper: Stepper
    earlier_weight: float | None = None  # that another run has chosen, as the caller sees it
    raises: int = 0  # of the first weight, since a path has begun too low

    @classmethod
    def at(cls, start: Solution, first_misfit: float, earlier_weight: float | None = None) -> "Continuation":
        path = Path.start(start.objective, STRONG_PROBE, first_misfit)
        return cls(path, start.point, _stepper_for(start.objective, 0), earlier_weight)

    @classmethod
    def in_place_of(cls, coarse: PathResult) -> "Continuation":
        """From x0. Early stopping may have ended too soon to find the level, so the σ that it assumed stays."""
        assert isinstance(coarse.stepper, LBFGS)
        old, top = coarse.path, coarse.stepper.top_eigenvalue
        path = old.again(old.objective, STRONG_PROBE, old.assumed_std**2).at_weight(_FIRST_WEIGHT * top)
        return cls(path, old.objective.centre, LBFGS(top_eigenvalue=top))

    @classmethod
    def again(cls, result: PathResult, length: float, raises: int = 0) -> "Continuation":
        """From the solution of that path, with a probe that suits the level found, and for this `length`."""
        objective = result.solution.objective._replace(length=length)
        stepper = (
            result.stepper
            if isinstance(result.stepper, ProximalNewton)
            else _stepper_for(objective, result.stepper.cycles)
        )
        path = result.path.again(objective, STRONG_PROBE, objective.variance)
        return cls(path, result.solution.point, stepper, raises=raises)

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
        return self.stepper.ask(self.objective)._replace(probe_vjp=not self.objective.weight)

    def tell(self, evaluation: Evaluation | None) -> "Continuation | PathResult":
        state = self._replace(stepper=self.stepper.tell(evaluation, self.objective))
        state = state._at_next_weight() if self.objective.weight else state._at_first_weight()
        if state.path.points and state._has_passed_best():
            return state._result()
        stepper, point = state.stepper.stepped(state.objective)
        return state._replace(stepper=stepper, point=point)

    def _at_first_weight(self) -> "Continuation":
        objective = self._with_first_weight()
        objective = objective._replace(weight=objective.weight * _RAISE**self.raises)
        if self.earlier_weight:
            chosen = objective._replace(weight=objective.weight * self._final_factor)
            factor = self._stride**_STRIDES_ABOVE * self.earlier_weight / chosen.reported(self.point)[0]
            objective = objective._replace(weight=objective.weight * min(factor, 1.0))
        return self._replace(path=self.path._replace(objective=objective))

    def _with_first_weight(self) -> Objective:
        stepper, objective = self.stepper, self.objective
        if isinstance(stepper, LBFGS):
            return objective._replace(weight=stepper.first_weight(objective, self._stride))
        assert stepper.base is not None and stepper.curvature is not None
        return with_first_weights(objective, stepper.base, stepper.curvature)

    @property
    def _is_composite(self) -> bool:
        return self.objective.regularizer.is_composite

    @property
    def _final_factor(self) -> float:
        """From the weight of a point to that of the answer. It goes with σ, to which the probe has added."""
        if not self._is_composite:
            return 1.0
        return _CONTRAST_FACTOR / math.sqrt(1 + self.objective.amplitude**2 / self.objective.variance)

    @property
    def _stride(self) -> float:
        return _COMPOSITE_STRIDE if self._is_composite else _STRIDE

    def _at_next_weight(self) -> "Continuation":
        """If the iterate is near enough to its minimizer to be a point of the path."""
        points, objective, stepper = self.path.points, self.objective, self.stepper.for_other_weight()
        assert stepper.base is not None
        base, following = stepper.base.winsorized(), objective.weight / self._stride
        if not self._is_near_minimum(base.misfit):
            return self
        # The nearer the iterate is to the data, the better it shows where the path is to begin. But the last stretch
        # must not be skipped, as it is where an error of the model shows.
        may_skip = not points and objective.regularizer.is_smooth_on_grids and not self._is_near_noise(base.misfit)
        if may_skip and (first := self._with_first_weight().weight) < following:
            return self._replace(path=self.path.at_weight(first), stepper=stepper)
        if len(points) == 1 and base.misfit > points[0].misfit and not objective.noise.is_robust:
            # Without outliers the misfit falls along the path, so the first point still held what the sweeps fitted.
            return self._replace(path=self.path._replace(points=()))._at_next_weight()
        return self._replace(path=self._with_point(base).at_weight(following), stepper=stepper)

    def _is_near_minimum(self, misfit: float) -> bool:
        points, objective = self.path.points, self.objective
        if isinstance(self.stepper, LBFGS):
            return self.stepper.is_near_minimum(objective, is_first=not points)
        # Degrees of freedom that are too few to count leave the choice to small differences of the misfit.
        is_patient = self._is_near_noise(misfit) and bool(points) and not points[-1].estimate.dof_error
        return self.stepper.is_near_minimum(objective, is_first=not points, is_patient=is_patient)

    def _is_near_noise(self, misfit: float) -> bool:
        return misfit < _NEAR_NOISE * self.objective.noise.rows * self.objective.variance

    def _with_point(self, base: Evaluation) -> Path:
        path, stepper, objective = self.path, self.stepper, self.objective
        weight, bound, is_in_tail = objective.weight, path.points[-1].dof_bound if path.points else 0.0, True
        if self._is_composite:
            return path.with_point(base, weight, bound + 1, is_in_tail=True)
        modelled = 0.0 if stepper.curvature is None else degrees_of_freedom(objective, stepper.curvature, base.point)
        if isinstance(stepper, LBFGS):
            bound += stepper.dof_between(self._stride * weight, weight)
            is_in_tail = not objective.regularizer.is_default or weight <= TAIL * stepper.top_eigenvalue
        else:
            # With the matrix, the model is exact.
            bound = max(bound, modelled)
        penalty = objective.penalty(base.point)
        return path.with_point(base, weight, bound, is_in_tail=is_in_tail, penalty=penalty, modelled_dof=modelled)

    def _has_passed_best(self) -> bool:
        path, points, last, objective = self.path, self.path.points, self.path.points[-1], self.objective
        of_noise = objective.noise.rows * objective.variance
        # A fit that has taken up half of the noise would next lower the misfit most by following the outliers.
        meets_outliers = objective.noise.is_robust and 2 * last.estimate.misfit < of_noise
        if meets_outliers or last.weight <= objective.space.eps * points[0].weight or last.estimate.residual_dof < 1:
            return True
        # A spectrum may have wide gaps, and a residual above the level may still hold signal.
        is_patient = path.is_level_in_doubt or last.count_error or last.misfit > of_noise
        overshoot = (_COMPOSITE_OVERSHOOT if self._is_composite else _OVERSHOOT) ** (PATIENCE if is_patient else 1)
        return path.has_passed_best(sum(one.weight >= overshoot * last.weight for one in points))

    def _result(self) -> PathResult:
        path, objective, choice = self.path, self.objective, self.path.choice
        solution, chosen, end = path.solution(choice), path.points[choice], path.points[-1].point
        if self._is_composite:
            # There is no bound on these degrees of freedom, so the count is reported, and at least its standard error.
            most = min(objective.noise.rows, objective.space.size) / 2
            counted = min(max(chosen.dof, path.dof_error(chosen.misfit)), most)
            weight = chosen.weight * self._final_factor
            solution = solution._replace(
                objective=solution.objective._replace(weight=weight), dof=max(solution.dof, counted)
            )
        may_rise = objective.regularizer.has_open_function and self.raises < _MOST_RAISES
        is_short_of_noise = not self._is_composite and path.shows_only_its_probe(solution)
        return PathResult(
            solution,
            path.emptied(),
            self.stepper.for_other_data(),
            end,
            end_dof=path.points[-1].dof,
            counted_dof=chosen.dof,
            is_miscalibrated=path.is_miscalibrated(solution) or is_short_of_noise,
            is_short_of_noise=is_short_of_noise,
            may_have_fitted_all=path.may_have_fitted_all(chosen),
            has_begun_too_low=choice == 0 if self.earlier_weight else may_rise and choice <= _STRIDES_ABOVE,
        )


def _stepper_for(objective: Objective, cycles: int) -> Stepper:
    """For a path that begins after so many `cycles`."""
    regularizer = objective.regularizer
    is_newton = regularizer.is_composite or (regularizer.is_smooth_on_grids and needs_matrix(objective, cycles))
    return (ProximalNewton if is_newton else LBFGS)(cycles=cycles)


def without_probe(result: PathResult) -> FixedWeight:
    """The solve on the data alone that follows a continuation: at the weight given, or else at the one chosen."""
    solution, objective = result.solution, result.solution.objective
    start = solution._replace(objective=objective._replace(weight=objective.given_weight or objective.weight))
    return FixedWeight(start, solution.point, result.stepper)
