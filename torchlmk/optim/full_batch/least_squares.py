"""Least squares for a large problem, by L-BFGS: as asked for, or as a test of whether the problem is well posed."""

from enum import IntEnum
from typing import NamedTuple

from torch import Tensor

from torchlmk.inner.linear import as_array
from torchlmk.objective.evaluation import Evaluation, Request
from torchlmk.objective.objective import Objective
from torchlmk.objective.solution import Solution, Termination
from torchlmk.optim.full_batch.lbfgs import LBFGS, MOST_STEPS
from torchlmk.optim.full_batch.path import PathResult
from torchlmk.rules.precision import Precision
from torchlmk.rules.record import Kind
from torchlmk.rules.step_scaling import least_squares_scaling
from torchlmk.rules.well_posed import has_fading_sensitivity

#: The tolerance on the reduction in the last fifth of the steps, in σ² for each degree of freedom. Empirical.
_TOLERANCE = 1e-3
#: After the most steps, a reduction of this many times the tolerance still counts as none. Empirical.
_LATE_SLACK = 30
#: The steps in which a well-posed problem is expected to converge. Empirical.
_TEST_STEPS = MOST_STEPS // 5
#: The same after early stopping, beyond the steps that it has taken. Empirical.
_EXTRA_STEPS = 15
#: The largest eigenvalue of A*A for a well-posed problem, where columns of unit length make the mean 1. Empirical.
_MOST_CURVATURE = 20.0
#: The factor on the tolerance where no path has counted the degrees of freedom. Nearly parallel columns, as for a line
#: over calendar years, show their reduction only once the rest has converged. Empirical.
_THOROUGH = 1e-6


class Purpose(IntEnum):
    ANSWER = 0
    TEST_BEFORE_PATH = 1  # the sweeps may have stagnated only because the columns are of unlike length
    TEST_AFTER_PATH = 2  # which seems to have fitted every unknown


class LeastSquares(NamedTuple):
    """A test that fails ends as `TOO_SLOW`."""

    start: Solution
    point: Tensor
    purpose: Purpose = Purpose.ANSWER
    most_steps: int = MOST_STEPS
    stepper: LBFGS = LBFGS()
    columns: Tensor | None = None
    cycles: int = 0

    @classmethod
    def at(cls, start: Solution) -> "LeastSquares":
        return cls(start, start.point)

    @classmethod
    def test_before_path(cls, objective: Objective) -> "LeastSquares":
        start = Solution(objective, objective.centre, dof=objective.space.size)
        return cls(start, start.point, Purpose.TEST_BEFORE_PATH, _TEST_STEPS)

    @classmethod
    def test_after(cls, path: PathResult) -> "LeastSquares":
        assert isinstance(path.stepper, LBFGS)
        objective = path.solution.objective._replace(weight=0.0)
        most_steps = _TEST_STEPS if path.iterations is None else _EXTRA_STEPS + path.iterations
        start = Solution(objective, path.end, dof=objective.space.size)
        return cls(start, start.point, Purpose.TEST_AFTER_PATH, most_steps, path.stepper)

    @property
    def objective(self) -> Objective:
        return self.start.objective

    @property
    def kind(self) -> Kind:
        return self.stepper.kind

    @property
    def is_test(self) -> bool:
        return self.purpose is not Purpose.ANSWER

    @property
    def best(self) -> Solution | None:
        return self.stepper.best(self.start)

    def ask(self) -> Request:
        return Request(columns=self.columns is None and self.purpose is not Purpose.TEST_AFTER_PATH)

    def tell(self, evaluation: Evaluation | None) -> "LeastSquares | Solution":
        state, objective = self._replace(cycles=self.cycles + 1), self.objective
        if evaluation is not None and evaluation.columns is not None:
            scaling = least_squares_scaling(objective, evaluation.columns)
            state = state._replace(columns=evaluation.columns, stepper=LBFGS(scaling=scaling))
        stepper, point = state.stepper.tell(evaluation, objective).stepped(objective)
        state = state._replace(stepper=stepper, point=point)
        slack = 1.0 if state.columns is None or not objective.noise.has_level else _THOROUGH
        is_over = state.cycles >= self.most_steps or state._is_in_vain or state._is_minimum(slack)
        return state._solution() if is_over else state

    @property
    def _base(self) -> Evaluation:
        assert self.stepper.base is not None
        return self.stepper.base

    @property
    def _is_in_vain(self) -> bool:
        """Whether scaling the columns, which a test before the path rests on, does not make the problem well posed."""
        scaling = self.stepper.scaling
        if self.purpose is not Purpose.TEST_BEFORE_PATH:
            return False
        return scaling is None or self.stepper.largest_curvature(scaling) > _MOST_CURVATURE

    def _is_minimum(self, slack: float = 1.0) -> bool:
        variance = min(self.objective.variance, self._base.misfit / max(self.start.residual_dof, 1.0))
        tolerance = _TOLERANCE * variance * max(self.start.dof, self.cycles)
        if self.columns is not None and not self.objective.noise.has_level:
            tolerance = Precision(self.objective, self._base, self.columns).resolution * self._base.eps**0.5
        return self.stepper.has_reduced_less_than(slack * tolerance)

    def _solution(self) -> Solution:
        base, objective, (low, high) = self._base, self.objective, self.objective.space.limits()
        lacks_data = base.point == objective.centre if self.columns is None else self.columns == 0
        is_open = lacks_data & (low < high)
        return self.start._replace(
            point=base.point,
            misfit=base.misfit,
            dof=min(int(((low < base.point) & (base.point < high) & ~lacks_data).sum()), objective.noise.rows),
            undetermined=is_open if is_open.any() else None,
            termination=self._test_result(lacks_data) if self.is_test else self._termination(),
        )

    def _termination(self) -> Termination:
        assert self.columns is not None
        objective, noise = self.objective, self.objective.noise
        is_minimum = noise.has_level and self._is_minimum(_LATE_SLACK)
        termination = Precision(objective, self._base, self.columns).termination(is_minimum=is_minimum)
        may_regularize = not (noise.has_level or noise.is_exact or objective.regularizer.is_empty)
        is_slow = termination is Termination.NO_DESCENT and not self.stepper.is_stuck
        return Termination.TOO_SLOW if is_slow and may_regularize else termination

    def _test_result(self, lacks_data: Tensor) -> Termination:
        base, objective, space = self._base, self.objective, self.objective.space
        assert base.gradient is not None
        # An unknown that has not moved must have no data at all, and no metric that ties it to the others.
        are_all_fitted = not lacks_data.any() or (space.diagonal and not base.gradient[lacks_data].any())
        is_well_posed = self._is_minimum() and are_all_fitted and not self._is_in_vain
        if is_well_posed and self.columns is not None:
            columns, *signals = (
                as_array(one[~lacks_data]) for one in (self.columns, base.point, base.point - objective.centre)
            )
            variance = base.misfit / max(objective.noise.rows - space.size, 1)
            is_well_posed = not has_fading_sensitivity(variance / columns**2, *signals)
        return Termination.MINIMUM if is_well_posed else Termination.TOO_SLOW
