"""Iterative regularization: unregularized L-BFGS iterates are the path, and the best of them is the answer.

It is the cheapest path of a large problem. Each iterate stands for the weight that the slope of the L-curve gives.
"""

import math
from itertools import pairwise
from typing import NamedTuple

from torch import Tensor

from torchlmk.objective.discrepancy import most_misfit
from torchlmk.objective.evaluation import Evaluation, Request
from torchlmk.objective.objective import Objective
from torchlmk.objective.scaling import is_partly_flat
from torchlmk.objective.solution import Solution
from torchlmk.optim.full_batch.lbfgs import LBFGS, MOST_STEPS
from torchlmk.optim.full_batch.path import PATIENCE, WEAK_PROBE, Path, PathResult
from torchlmk.rules.parameter_choice import PathPoint
from torchlmk.rules.record import Kind
from torchlmk.rules.stopping import FIT_ACCURACY
from torchlmk.rules.variance import TAIL
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.vectors import dot, norm

#: The weak probe estimates the degrees of freedom only if the stable rank, tr(A*A)/‖A*A‖, is at least this. Empirical.
_LEAST_STABLE_RANK = 15.0
#: Below it, the iterates lie close enough only if there are at least so many. Empirical.
_LEAST_ITERATES = 12
#: And if their weight falls by at most this factor in a step. Empirical.
_MOST_WEIGHT_FALL = 2.0
#: The steps end once this last share of them has lowered UPRE too little. Empirical.
_RECENT_SHARE = 0.2
#: That is, by less than this many σ² for each degree of freedom spent. Empirical.
_LEAST_FALL = 0.05
#: The rise in the length of the steps that marks the onset of noise. Empirical.
_LEAST_JUMP = 1.5


class EarlyStopping(NamedTuple):
    """Each step spends at least one degree of freedom, so a point's `dof_bound` is the number of its step."""

    path: Path
    point: Tensor
    stepper: LBFGS = LBFGS()
    head_start: int = 0  # the cycles of the sweeps that it goes on from
    patience: float = math.inf  # the steps after which it gives up

    @classmethod
    def from_centre(cls, objective: Objective, first_misfit: float) -> "EarlyStopping":
        return cls(Path.start(objective, WEAK_PROBE, first_misfit), objective.centre)

    @classmethod
    def after_sweeps(cls, start: Solution, first_misfit: float, cycles: int, scaling: Tensor | None) -> "EarlyStopping":
        """Which have seen the probe for so many `cycles` from x0, and whose steps had this `scaling`."""
        return cls(Path.start(start.objective, WEAK_PROBE, first_misfit), start.point, LBFGS(scaling=scaling), cycles)

    @classmethod
    def recalibrated(cls, result: PathResult) -> "EarlyStopping":
        """From x0 again, with a probe that suits the level which that path has found."""
        objective = result.solution.objective
        return cls(result.path.again(objective, WEAK_PROBE, objective.variance), objective.centre)

    @property
    def objective(self) -> Objective:
        return self.path.objective

    @property
    def kind(self) -> Kind:
        return self.stepper.kind

    @property
    def best(self) -> Solution | None:
        return self.path.solution(self.path.choice) if self.path.points else None

    def ask(self) -> Request:
        return Request(probe_vjp=self.stepper.base is None)

    def tell(self, evaluation: Evaluation | None) -> "EarlyStopping | PathResult":
        state, points = self._replace(stepper=self.stepper.tell(evaluation, self.objective)), self.path.points
        # A long run keeps a point for each tenth of its steps.
        if not points or state.stepper.steps > 1.1 * points[-1].dof_bound:
            state = state._with_point()
        # The first step aims at the level, so it comes after the first estimate of that.
        stepper, point = state.stepper.stepped(state.objective)
        is_over = state._has_given_up or state._has_passed_best()
        return state._result() if is_over else state._replace(stepper=stepper, point=point)

    @property
    def _has_given_up(self) -> bool:
        return self.path.points[-1].dof_bound >= self.patience

    def _with_point(self) -> "EarlyStopping":
        base, points, objective = self.stepper.base, self.path.points, self.objective
        assert base is not None
        earlier = self._on_l_curve(points[-2:][0]) if points else (objective.centre, self.path.first_misfit)
        # The parameter choice needs only ratios of weights, for which a callable metric is not worth inverting.
        metric = objective.metric if objective.space.has_gram else None
        weight = _slope(earlier, (base.point, base.probed_misfit(objective.amplitude)), objective.centre, metric)
        weight = min([weight, *(one.weight for one in points[-1:])])
        is_in_tail = not objective.regularizer.is_default or weight <= TAIL * self.stepper.top_eigenvalue
        return self._replace(path=self.path.with_point(base, weight, self.stepper.steps, is_in_tail=is_in_tail))

    def _has_passed_best(self) -> bool:
        path, points, last = self.path, self.path.points, self.path.points[-1]
        variance, rows = self.objective.variance, self.objective.noise.rows
        if last.dof_bound >= MOST_STEPS or self.stepper.has_reduced_less_than(FIT_ACCURACY * last.misfit / rows):
            return True
        # The continuation that replaces a coarse path finds the level itself.
        needs_level = not self._is_coarse(points[path.upre_choice])
        recent = self._recent_steps(last) * (PATIENCE if needs_level and path.is_level_in_doubt else 1)
        earlier = sum(one.dof_bound <= last.dof_bound - recent for one in points)
        # Each degree of freedom takes about σ² off the misfit, which is a steadier measure than their count.
        fitted = min(points[0].misfit, most_misfit(rows) * variance) - last.misfit
        least_fall = _LEAST_FALL * min(max(fitted, 0.0), variance * self.objective.space.size)
        return path.has_passed_best(earlier, least_fall=least_fall, needs_level=needs_level)

    def _result(self) -> PathResult:
        path, points, objective, choice = self.path, self.path.points, self.objective, self.path.choice
        index = choice if choice < path.upre_choice else self._before_jump(choice)
        solution = path.solution(index)._replace(
            probe_product=points[index].dof * objective.amplitude, is_early_stopped=True
        )
        if len(around := points[max(index - 2, 0) : index + 2]) > 1:
            weight = _slope(
                self._on_l_curve(around[0]), self._on_l_curve(around[-1]), objective.centre, objective.metric
            )
            solution = solution._replace(objective=solution.objective._replace(weight=weight))
        return PathResult(
            solution,
            path.emptied(),
            self.stepper.for_other_data(),
            end=points[-1].point,
            end_dof=points[-1].dof,
            counted_dof=points[index].dof,
            is_miscalibrated=path.is_miscalibrated(solution),
            may_have_fitted_all=path.may_have_fitted_all(points[-1]),
            iterations=self.head_start + int(points[-1].dof_bound),
            is_coarse=self._is_coarse(points[choice]),
            is_short_of_noise=self._has_given_up or points[index].dof_bound >= (1 - _RECENT_SHARE) * MOST_STEPS,
            has_given_up=self._has_given_up,
        )

    def _is_coarse(self, point: PathPoint) -> bool:
        """Whether the iterates up to this `point` are no match for a continuation."""
        top, steps = self.stepper.top_eigenvalue, point.dof_bound + self.head_start
        has_low_rank = self.objective.space.has_gram and self.stepper.trace < _LEAST_STABLE_RANK * top
        # Stopping early would also keep flat unknowns near their start, which a penalty leaves free.
        has_flat_blocks = self.objective.space.has_gram and is_partly_flat(self.objective.space)
        return has_flat_blocks or (
            has_low_rank and (steps < _LEAST_ITERATES or point.weight < top * _MOST_WEIGHT_FALL**-steps)
        )

    def _on_l_curve(self, point: PathPoint) -> tuple[Tensor, float]:
        """Its x, and its misfit to the data with the probe."""
        return point.point, point.misfit - 2 * self.objective.amplitude**2 * point.dof

    def _recent_steps(self, point: PathPoint) -> float:
        return max(2, _RECENT_SHARE * (point.dof_bound + self.head_start))

    def _before_jump(self, best: int) -> int:
        """UPRE stops too early for the error in x, so go on from the `best` point until the step length jumps."""
        points = self.path.points
        last_step = points[best].dof_bound + self._recent_steps(points[best]) + 1
        pairs = pairwise(one for one in points if one.dof_bound <= last_step)
        lengths = [norm(new.point - old.point) / (new.dof_bound - old.dof_bound) for old, new in pairs]
        usual = max(lengths[max(best - 3, 0) : best], default=0.0)
        return next(
            (index for index in range(best, len(lengths)) if lengths[index] > _LEAST_JUMP * usual), len(lengths)
        )


def _slope(
    earlier: tuple[Tensor, float], later: tuple[Tensor, float], centre: Tensor, space: ParameterSpace | None
) -> float:
    """The weight that two points and their misfits stand for. On Tikhonov's path, d‖r‖² = −weight·d‖x − x0‖²."""
    step = later[0] - earlier[0]
    covector = step if space is None else space.gram(step)
    growth = max(dot(covector, later[0] + earlier[0] - 2 * centre), dot(covector, step))
    return max(earlier[1] - later[1], 1e-9 * abs(later[1])) / growth if growth > 0 else math.inf
