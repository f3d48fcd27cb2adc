"""Levenberg-Marquardt steps on all equations, for so few unknowns that the whole Jacobian can be afforded.

The weight is chosen on the linearization at the start (`svd_choice`). For a nonlinear model it is chosen again at the
minimum, until that changes nothing.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchlmk.devices import MEMORY_BUDGET
from torchlmk.inner.linear import root_matrix
from torchlmk.objective.discrepancy import PAPER_TAU
from torchlmk.objective.evaluation import Evaluation, Request
from torchlmk.objective.objective import Objective
from torchlmk.objective.regularizer import Regularizer
from torchlmk.objective.scaling import is_partly_flat
from torchlmk.objective.solution import Solution, Termination
from torchlmk.optim.auto.safeguard import Safeguard
from torchlmk.optim.full_batch.gauss_newton import GaussNewton, columns_of
from torchlmk.optim.full_batch.svd_choice import Choice, Linearization
from torchlmk.rules.record import Kind
from torchlmk.rules.stagnation import Iterate, Trend
from torchlmk.rules.step_scaling import DampingScaling

#: The Jacobian takes a pass for each unknown or row, and its SVD a time that grows with their cube. Empirical.
MOST_UNKNOWNS = 512
#: Where no step succeeds any more, a predicted reduction of this many times the tolerance counts as none. Empirical.
_SLACK = 100
#: The factor within which a new choice confirms the weight. Empirical.
_SAME_WEIGHT = 1.6
#: The choices of the weight, should they not agree. Empirical.
_MOST_CHOICES = 8


def can_afford_jacobian(regularizer: Regularizer, entries: list[int]) -> bool:
    """And whether it would serve: its solves know only quadratic terms."""
    size = regularizer.space.size
    return size <= MOST_UNKNOWNS and 16 * max(entries) * size <= MEMORY_BUDGET and not regularizer.is_composite


class LevenbergMarquardt(NamedTuple):
    choice: Choice
    point: Tensor
    alpha: float | None  # None to start with the usual damping
    base: Evaluation | None = None  # the best point so far, with its system
    safeguard: Safeguard | None = None
    rival: Evaluation | None = None  # at the safeguard's rival
    scaling: DampingScaling | None = None  # of the damping, where the choice has no metric
    choices: int = 0
    is_nonlinear: bool = False
    trend: Trend = Trend()

    @classmethod
    def at(cls, start: Solution, *, is_near: bool) -> "LevenbergMarquardt":
        # Damping would slow down a regularized block, and leave its part of the data to the flat ones beside it.
        return cls(Choice(start), start.point, 0.0 if is_near or is_partly_flat(start.objective.space) else None)

    @classmethod
    def at_fixed_weight(cls, start: Solution) -> "LevenbergMarquardt":
        objective = start.objective
        needs_metric = objective.weight or start.in_null_space is not None
        root = root_matrix(objective.penalty_metric if objective.weight else objective.metric) if needs_metric else None
        return cls(Choice(start, root), start.point, 0.0, choices=_MOST_CHOICES, is_nonlinear=True)

    @classmethod
    def without_weight(cls, start: Solution, *, is_near: bool) -> "LevenbergMarquardt":
        """For a large fit."""
        start = Solution(start.objective._replace(weight=0.0), start.point)
        return cls(Choice(start), start.point, 0.0 if is_near else None, choices=_MOST_CHOICES)

    @property
    def objective(self) -> Objective:
        return self.choice.solution.objective

    @property
    def kind(self) -> Kind:
        return Kind.DENSE

    @property
    def best(self) -> Solution | None:
        return self.base and self.choice.solution._replace(point=self.base.point, misfit=self.base.misfit)

    def ask(self) -> Request:
        """A linear model keeps its first Jacobian."""
        return Request(system=self.safeguard is None or (self.is_nonlinear and not self.safeguard.is_last))

    def tell(self, evaluation: Evaluation | None) -> "LevenbergMarquardt | Solution":
        if self.safeguard is None or self.base is None:
            return self._replace(base=evaluation)._stepped()
        model = self.model(evaluation)
        following = self.safeguard.tell(model.reduction_at(evaluation), model)
        if isinstance(following, Safeguard):
            return self._replace(point=following.trial.point, safeguard=following, rival=evaluation, is_nonlinear=True)
        state, trial = self._replace(alpha=following.alpha, safeguard=None, rival=None), following.trial
        if trial is not None and not torch.equal(trial.point, self.point):
            evaluation = self.rival
        if trial is None or evaluation is None:
            return self._solution(is_minimum=True) if self.safeguard.is_last else state._at_minimum(model)
        if self.safeguard.is_last:
            return self._replace(base=evaluation.with_matrix_of(self.base))._solution(is_minimum=True)
        if evaluation.has_matrix:
            return state._replace(base=evaluation)._stepped()
        if (carried := model.carried_to(evaluation, trial)) is None:
            return state._replace(base=None, is_nonlinear=True)
        return state._replace(base=carried, alpha=0.0)._stepped()

    def _stepped(self) -> "LevenbergMarquardt | Solution":
        assert self.base is not None
        base, objective, columns = self.base, self.objective, columns_of(self.base)
        scaling = self.scaling and self.scaling.at(base.point, columns)
        if scaling is None and base.factorable is not None:
            scaling = DampingScaling.of_large_fit(columns)
        state = self._replace(scaling=scaling or DampingScaling.first(objective.centre, columns))
        if not columns.any() and objective.regularizer.is_default:
            return state._solution(is_minimum=False)
        state = state if self.choices else state._with(Linearization(objective, base).choose())
        trend = self.trend.after_cycle(Iterate(base.point, base.misfit**0.5), math.inf, objective.space.pace)
        state, model, objective = state._replace(trend=trend), state.model(), state.objective
        # In a valley without an end, far above its level, a fit is better served by a restart.
        is_far = not objective.weight and base.misfit > PAPER_TAU**2 * objective.noise.allowed_misfit
        safeguard = Safeguard.begin(model, model.first_alpha if self.alpha is None else self.alpha)
        if safeguard.is_last or (is_far and trend.has_stagnated(1)):
            return state._at_minimum(model)
        return state._replace(point=safeguard.trial.point, safeguard=safeguard)

    def _at_minimum(self, model: GaussNewton) -> "LevenbergMarquardt | Solution":
        """Or where the steps get no further."""
        assert self.base is not None
        solution = self.choice.solution._replace(dof=model.minimizer(0.0).dof)
        if self.choices < _MOST_CHOICES and self.is_nonlinear:
            choice = Linearization(self.objective, self.base).choose()
            if not self._is_confirmed_by(choice):
                return self._with(choice)._replace(alpha=0.0)._stepped()
            solution = solution._replace(
                objective=self.objective.with_level(choice.solution.objective.noise.level),
                undetermined=choice.solution.undetermined,
                in_null_space=choice.solution.in_null_space,
            )
        state, objective = self._replace(choice=self.choice._replace(solution=solution)), solution.objective
        # A weight that the data have chosen is too rough to call for a step that only adds digits.
        if 0 < (left := model.predicted(0.0)) <= model.tolerance and (not objective.weight or objective.given_weight):
            return state._replace(point=(last := model.trial(0.0)).point, safeguard=Safeguard(last, is_last=True))
        return state._solution(is_minimum=left <= model.tolerance * (_SLACK if objective.noise.has_level else 1))

    def model(self, tried: Evaluation | None = None) -> GaussNewton:
        assert self.base is not None and self.scaling is not None
        root = self.scaling.values.cpu() if self.choice.root is None else self.choice.root
        return GaussNewton(self.choice.solution, self.base, root, tried)

    def _with(self, choice: Choice) -> "LevenbergMarquardt":
        return self._replace(choice=choice, choices=self.choices + 1)

    def _is_confirmed_by(self, choice: Choice) -> bool:
        old, new = self.objective, choice.solution.objective
        # Quasi-optimality only guards against the overruled weight. Far from the point, the linearized path is a guess.
        if choice.is_point_stable and old.weight and self.choice.solution.dof >= choice.solution.dof:
            return True
        is_alike = old.length == new.length and (self.choice.root is None) == (choice.root is None)
        return is_alike and old.weight / _SAME_WEIGHT <= new.weight <= old.weight * _SAME_WEIGHT

    def _solution(self, *, is_minimum: bool) -> Solution:
        best = self.best
        assert best is not None
        if self.objective.weight:
            termination = Termination.MINIMUM if is_minimum else Termination.NO_DESCENT
        else:
            termination = self.model().precision.termination(is_minimum=is_minimum)
        return best._replace(termination=termination, is_nonlinear=self.is_nonlinear)
