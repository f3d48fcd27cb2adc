"""Least squares for a large problem, by L-BFGS: as asked for, or as a test of whether the problem is well posed."""

from typing import NamedTuple

from torch import Tensor

from torchlmk.devices import as_array
from torchlmk.objective.evaluation import Evaluation, Request
from torchlmk.objective.objective import Objective
from torchlmk.objective.solution import Solution, Termination
from torchlmk.optim.full_batch.lbfgs import LBFGS, MOST_STEPS
from torchlmk.optim.full_batch.path import PathResult
from torchlmk.optim.full_batch.rank_test import Rank
from torchlmk.rules.precision import Precision
from torchlmk.rules.record import Kind
from torchlmk.rules.step_scaling import least_squares_scaling
from torchlmk.rules.well_posed import has_fading_sensitivity
from torchlmk.space.vectors import norm

#: The tolerance on the reduction in the last fifth of the steps, in σ² for each degree of freedom. Empirical.
_TOLERANCE = 1e-3
#: After the most steps, a reduction of this many times the tolerance still counts as none. Empirical.
_LATE_SLACK = 30
#: The steps that a test may take. The matrix is then the quicker way, if it fits in memory. Empirical.
_TEST_STEPS = 300
#: The same after a continuation; and after early stopping, beyond the steps that it has taken. Empirical.
_PATH_STEPS, _EXTRA_STEPS = 100, 15
#: The last fifth of the steps are near the noise if they gain less than this many σ² for each unknown. Empirical.
_NEAR_NOISE = 0.05
#: The factor on the tolerance at the end. Nearly parallel columns, as for a line over calendar years, show their
#: reduction only once the rest has converged. Empirical.
_THOROUGH = 1e-6


class LeastSquares(NamedTuple):
    start: Solution
    point: Tensor
    is_test: bool = False  # whether it has yet to be shown that the problem is well posed
    most_steps: int = MOST_STEPS
    stepper: LBFGS = LBFGS()
    columns: Tensor | None = None
    cycles: int = 0
    l_curve: tuple[tuple[float, float], ...] = ()  # for each cycle, the misfit and the distance from x0

    @classmethod
    def at(cls, start: Solution) -> "LeastSquares":
        return cls(start, start.point)

    @classmethod
    def test_after(cls, rank: Rank) -> "LeastSquares":
        start = rank.start._replace(dof=rank.start.objective.space.size)
        return cls(start, start.point, True, _TEST_STEPS, rank.stepper, rank.columns)

    @classmethod
    def test_at_end_of(cls, path: PathResult) -> "LeastSquares":
        """It takes out the probe. A path's own metric has served so far, so it needs no columns."""
        assert isinstance(path.stepper, LBFGS)
        objective = path.solution.objective._replace(weight=0.0)
        most_steps = _PATH_STEPS if path.iterations is None else _EXTRA_STEPS + path.iterations
        return cls(Solution(objective, path.end, dof=objective.space.size), path.end, True, most_steps, path.stepper)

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
        return Request(columns=self.columns is None and not self.is_test)

    def tell(self, evaluation: Evaluation | None) -> "LeastSquares | Solution":
        state, objective = self._replace(cycles=self.cycles + 1), self.objective
        if evaluation is not None and evaluation.columns is not None:
            scaling = least_squares_scaling(objective, evaluation.columns)
            state = state._replace(columns=evaluation.columns, stepper=LBFGS(scaling=scaling))
        stepper, point = state.stepper.tell(evaluation, objective).stepped(objective)
        state = state._replace(stepper=stepper, point=point)._with_l_curve()
        if state._is_fading:
            return state._solution()._replace(termination=Termination.NO_FIT)
        slack = _THOROUGH if objective.noise.has_level and state.columns is not None else 1.0
        return state._solution() if state.cycles >= self.most_steps or state._is_minimum(slack) else state

    @property
    def _base(self) -> Evaluation:
        assert self.stepper.base is not None
        return self.stepper.base

    def _with_l_curve(self) -> "LeastSquares":
        if self.is_test or self.columns is None:
            return self
        distance = norm((self._base.point - self.objective.centre) * self.columns)
        return self._replace(l_curve=(*self.l_curve, (self._base.misfit, distance)))

    @property
    def _is_fading(self) -> bool:
        """In a test, once the steps are near the noise. Columns that are not orthogonal have larger errors still."""
        base, objective, size = self._base, self.objective, self.objective.space.size
        variance = base.misfit / max(objective.noise.rows - size, 1)
        is_near_noise = self.stepper.has_reduced_less_than(_NEAR_NOISE * variance * size)
        if self.columns is None or not (self.is_test and is_near_noise):
            return False
        scaling, is_seen = 1.0 if objective.scaling is None else objective.scaling, self.columns > 0
        parts = self.columns * scaling, base.point / scaling, (base.point - objective.centre) / scaling
        columns, *signals = (as_array(one[is_seen]) for one in parts)
        return has_fading_sensitivity(variance / columns**2, *signals)

    @property
    def _is_mostly_noise(self) -> bool:
        """Whether x has come most of its way in steps that have gained no more than fitting noise would."""
        (misfit, distance), size = self.l_curve[-1], self.objective.space.size
        most = misfit * (1 + 2 * size / max(self.objective.noise.rows - size, 2 * size))
        return 2 * next(earlier for higher, earlier in self.l_curve if higher <= most) < distance

    def _is_minimum(self, slack: float = 1.0) -> bool:
        variance = min(self.objective.variance, self._base.misfit / max(self.start.residual_dof, 1.0))
        tolerance = _TOLERANCE * variance * max(self.start.dof, self.cycles)
        if self.columns is not None and not self.objective.noise.has_level:
            tolerance = Precision(self.objective, self._base, self.columns).resolution * self._base.eps**0.5
        return self.stepper.has_reduced_less_than(slack * tolerance)

    def _solution(self) -> Solution:
        base, objective, (low, high) = self._base, self.objective, self.objective.space.limits()
        lacks_data = base.point == objective.centre if self.columns is None else self.columns == 0
        is_open = (lacks_data | (not self.is_test and self._is_mostly_noise)) & (low < high)
        return self.start._replace(
            point=base.point,
            misfit=base.misfit,
            dof=min(int(((low < base.point) & (base.point < high) & ~lacks_data).sum()), objective.noise.rows),
            probe_product=base.probe_product if self.columns is None else None,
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
        gradient, is_diagonal = self._base.gradient, self.objective.space.diagonal
        assert gradient is not None
        # An unknown that has not moved must have no data at all, and no metric that ties it to the others.
        if lacks_data.any() and not (is_diagonal and not gradient[lacks_data].any()):
            return Termination.NO_FIT
        is_minimum = self._is_minimum(1.0 if self.columns is None else _THOROUGH**0.5)
        return Termination.MINIMUM if is_minimum else Termination.TOO_SLOW
