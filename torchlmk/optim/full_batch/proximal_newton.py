"""Proximal Newton steps (Lee, Sun and Saunders, 2014): each minimizes a quadratic model of the misfit, plus the priors.

The model is the Gauss-Newton matrix once that is worth its passes, and until then a diagonal one from a sketch. BFGS
updates correct either. ADMM solves the subproblem, and a step that does not lower the objective raises the damping.
"""

import math
from typing import NamedTuple

from torch import Tensor

from torchlmk.curvature.model import Curvature, matrix_price
from torchlmk.curvature.secants import Secant
from torchlmk.curvature.sketch import curvature_from
from torchlmk.objective.evaluation import Evaluation, Request
from torchlmk.objective.objective import Objective
from torchlmk.objective.solution import Solution
from torchlmk.optim.auto.cuts import capacity
from torchlmk.optim.full_batch.admm import Iterate, Progress, Subproblem
from torchlmk.rules.optimality import NONLINEAR, misfit_fall, tolerance_at
from torchlmk.rules.record import Kind
from torchlmk.space.vectors import dot

#: The passes through each equation that a solve without the matrix is expected to take. Empirical.
_EXPECTED_PASSES = 200
#: The secants kept, if the memory budget allows. Empirical.
_MOST_SECANTS = 10
#: The vectors that each takes at the peak: itself, the factors of its update, and their image under the inverse.
_VECTORS_PER_SECANT = 8
#: The most rounds of ADMM for one step. Empirical.
_MOST_ROUNDS = 12
#: They end once the subproblem has no more than this share of the predicted reduction left. Empirical.
_FORCING = 1.0
#: Or this share of the tolerance. With the matrix, further digits take only a round or two. Empirical.
_SHARE, _DENSE_SHARE = 0.5, 0.005
#: The damping after a first failure, and its factor with each further one or with each success. Empirical.
_FIRST_DAMPING, _DAMPING_FACTOR = 1e-3, 10.0
#: The failures in a row that end the steps. The last step is then about 10⁻¹² as long as the first.
_MOST_FAILURES = 16
#: The fewest cycles for which the model of a misfit that is not quadratic is kept. Empirical.
_LEAST_AGE = 5
#: The passes that a new matrix may take for each cycle that the last one has served. Empirical.
_PASSES_PER_AGE = 16
#: The fewest steps that must confirm the model before its gap counts. Empirical.
_LEAST_STEPS = 2
#: What may be left at a point of a path, relative to the reduction since the last one. Empirical.
_PATH_SHARE = 0.3
#: The same for the last squared step of a denoiser, which is never nearer. Empirical.
_DENOISER_SHARE = 0.1


def needs_matrix(objective: Objective, cycles: int) -> bool:
    """Whether an iteration has cost as many passes in these `cycles`, or will. A denoiser's own calls cost more."""
    passes = max(_EXPECTED_PASSES, 2 * cycles)
    return matrix_price(objective.space, objective.noise.entries) <= passes and not objective.regularizer.has_denoiser


class ProximalNewton(NamedTuple):
    base: Evaluation | None = None  # the best point so far
    curvature: Curvature | None = None
    secants: tuple[Secant, ...] = ()
    iterate: Iterate | None = None
    trial: Progress | None = None
    damping: float = 0.0
    reductions: tuple[float, ...] = ()  # of the trials on the present objective
    failures: int = 0
    cycles: int = 0
    renewed_at: int = 0  # the cycle of the curvature
    nonlinearity: float = 0.0  # the errors of the trapezoidal rule since then

    @property
    def kind(self) -> Kind:
        return Kind.PROXIMAL

    @property
    def steps(self) -> int:
        return len(self.reductions)

    @property
    def is_stuck(self) -> bool:
        return self.failures >= _MOST_FAILURES

    @property
    def gap(self) -> float:
        """About how far 2·J at the base is above its least value, once the next step is known.

        A diagonal model is blind to the directions whose curvature it overrates, but recent steps show those.
        """
        if self.trial is None or self.curvature is None or self.damping or self.steps < _LEAST_STEPS:
            return math.inf
        recent = _LEAST_STEPS if self.curvature.is_dense else max(_LEAST_STEPS, self.steps // 4)
        return self.trial.predicted + self.trial.left + sum(self.reductions[-recent:])

    @property
    def is_nonlinear(self) -> bool:
        return self.nonlinearity > NONLINEAR

    def best(self, start: Solution) -> Solution | None:
        return self.base and start._replace(point=self.base.point, misfit=self.base.misfit)

    def ask(self, objective: Objective) -> Request:
        is_worth, age = needs_matrix(objective, self.cycles), self.cycles - self.renewed_at
        is_due = self.curvature is None or self.curvature.is_dense != is_worth
        # A denoiser's fixed point depends on the first model.
        if self.is_nonlinear and not objective.regularizer.has_denoiser:
            is_paid = matrix_price(objective.space, objective.noise.entries) <= _PASSES_PER_AGE * age or not is_worth
            is_due |= is_paid and age >= max(_LEAST_AGE, self.renewed_at / 4)
        return Request(normal=is_due and is_worth, sketch=is_due and not is_worth)

    def for_other_data(self) -> "ProximalNewton":
        return self.for_other_weight()._replace(base=None, trial=None)

    def is_near_minimum(self, objective: Objective, *, is_first: bool, is_patient: bool) -> bool:
        """Near enough for a point of a regularization path."""
        if self.trial is None or self.base is None or not self.reductions or self.failures:
            return self.is_stuck
        # The first step of a path may be far larger than the rest, whatever is left.
        reduction = sum(self.reductions[is_first:])
        if objective.regularizer.has_denoiser:
            return self.reductions[-1] <= max(tolerance_at(objective, self.base), _DENOISER_SHARE * reduction)
        reduction *= not is_patient
        left = self.reductions[-1] + self.trial.left
        return left <= max(tolerance_at(objective, self.base), _PATH_SHARE * reduction)

    def for_other_weight(self) -> "ProximalNewton":
        return self._replace(reductions=(), failures=0)

    def tell(self, evaluation: Evaluation | None, objective: Objective) -> "ProximalNewton":
        state, base, trial = self._replace(cycles=self.cycles + 1), self.base, self.trial
        if evaluation is None:
            return state._failed()
        kept = evaluation._replace(normal=None, sketch=(), noise_products=None)
        if base is None or trial is None:
            return state._renewed(evaluation, objective)._replace(base=kept)
        assert base.gradient is not None and evaluation.gradient is not None
        step, change = evaluation.point - base.point, evaluation.gradient - base.gradient
        fall, nonlinearity = misfit_fall(base, evaluation, objective)
        state = state._replace(nonlinearity=self.nonlinearity + nonlinearity)._renewed(evaluation, objective)
        reduction = trial.predicted + fall - trial.modelled
        if reduction > 0:
            damping = self.damping / _DAMPING_FACTOR if self.damping >= _FIRST_DAMPING / 100 else 0.0
            state = state._replace(base=kept, damping=damping, failures=0)
        elif trial.predicted > tolerance_at(objective, base) / 10:
            state = state._failed()
        else:
            state = state._replace(damping=0.0)
        state = state._replace(reductions=(*self.reductions, max(reduction, 0.0)))
        return state._with_secant(step, change, objective) if state.curvature is self.curvature else state

    def stepped(self, objective: Objective) -> tuple["ProximalNewton", Tensor]:
        """With the point to be evaluated next."""
        assert self.base is not None and self.curvature is not None
        subproblem = Subproblem(objective, self.base, self.curvature, self.secants, self.damping)
        first = iterate = self.iterate or subproblem.first_iterate()
        least = tolerance_at(objective, self.base) * (_DENSE_SHARE if self.curvature.is_dense else _SHARE)
        for _ in range(_MOST_ROUNDS):
            iterate, trial = subproblem.after_round(iterate, first)
            if trial.left <= max(_FORCING * trial.predicted, least):
                break
        return self._replace(iterate=iterate, trial=trial), trial.point

    def _failed(self) -> "ProximalNewton":
        """The first failure is answered by its own secant. Those that keep misleading are out of date."""
        damping = max(_DAMPING_FACTOR * self.damping, _FIRST_DAMPING)
        secants = self.secants if self.failures < 2 else ()
        return self._replace(failures=self.failures + 1, damping=damping, secants=secants)

    def _renewed(self, evaluation: Evaluation, objective: Objective) -> "ProximalNewton":
        if evaluation.normal is not None:
            curvature = Curvature.of_matrix(evaluation.normal, objective.space)
        elif evaluation.sketch:
            curvature = curvature_from(evaluation.sketch, objective.regularizer)
        else:
            return self
        is_alike = self.curvature is not None and self.curvature.is_dense == curvature.is_dense
        iterate = self.iterate if is_alike else None
        return self._replace(curvature=curvature, secants=(), iterate=iterate, renewed_at=self.cycles, nonlinearity=0.0)

    def _with_secant(self, step: Tensor, change: Tensor, objective: Objective) -> "ProximalNewton":
        assert self.curvature is not None and self.base is not None
        space, product = objective.space, dot(step, change)
        is_exact = self.curvature.is_dense and not self.nonlinearity
        # A smaller product is rounding noise.
        if is_exact or not self.base.eps * self.base.misfit < product < math.inf:
            return self
        step, change = self.curvature.coefficients(step, space), self.curvature.dual_coefficients(change, space)
        kept, length = max(2, min(_MOST_SECANTS, capacity(space) // _VECTORS_PER_SECANT)), math.sqrt(product)
        return self._replace(secants=(*self.secants, Secant(step / length, change / length))[-kept:])
