"""From a run's answer to the very minimum, by Newton steps. Their solve is also that of the backward pass."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlmk.devices import as_array, widest_dtype
from torchlmk.driver.implicit.misfit import Expansion, Misfit
from torchlmk.driver.implicit.penalties import GroupNorms, QuadraticForm
from torchlmk.driver.implicit.rule import at_minimum
from torchlmk.driver.uncertainty.answer import Answer
from torchlmk.inner.normal import SparseNormal, ridge_for
from torchlmk.objective.regularizer import Regularizer
from torchlmk.objective.scaling import are_unlike
from torchlmk.objective.summary import Summary
from torchlmk.objective.terms import Nonsmooth
from torchlmk.optim.base import KaczmarzOptimizer
from torchlmk.priors import Penalty, Sparse
from torchlmk.rules.step_scaling import scaling_by_columns
from torchlmk.rules.stopping import resolution_of
from torchlmk.space.conjugate import Map, preimage
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.vectors import as_real, dot, join, norm, random_signs

#: The relative defect of the solve for a step, and for a gradient. The last is that which shows a solve has failed.
#: Empirical.
_STEP_DEFECT, _GRADIENT_DEFECT, _FAILED = 1e-2, 1e-6, 1e-2
#: The minimum is reached once a step would reduce the objective by less than this share, near double precision,
_EXACT = 1e-13
#: or less than this one, where the model's own rounding keeps the reductions from falling further. Empirical.
_NEAR = 1e-8
#: For each stage, for the solve of a step, and for its search. Empirical.
_MOST_STEPS, _MOST_INNER_STEPS, _MOST_HALVINGS = 100, 200, 30
_NO_MINIMUM = (
    "differentiable=True needs a clear minimum, and {}. Fix the unknowns that the data leave open, or give a prior or "
    "a better start; an ill-conditioned problem needs float64."
)


class Minimum(NamedTuple):
    answer: Answer  # with the unknowns at the minimum
    x: Any  # in the form of x0, with its graph
    passes: int


def check_is_differentiable(optimizer: KaczmarzOptimizer, process_group: Any) -> None:
    """Before the run."""
    regularizer = Regularizer(ParameterSpace(optimizer.param_groups))
    if not optimizer.options["finish"]:
        raise ValueError(
            "differentiable=True needs a minimum, which sweeps alone do not reach. Leave out tau, alpha and method."
        )
    if process_group is not None:
        raise ValueError("differentiable=True takes the graphs of all rows in one process. Leave out process_group.")
    for term in regularizer.terms:
        block = term.block
        is_unknown = isinstance(term, Nonsmooth) and not isinstance(term.prior, Penalty) and term.group_norm() is None
        if block.level_set or is_unknown:
            raise ValueError(
                f"differentiable=True needs a penalty that is known, and {block.prior!r} has none. Use Smooth, "
                "TotalVariation, Sparse, Penalty, or a further equation."
            )
        if isinstance(block.prior, Sparse) and _is_learned(block.prior.transform, block.parameter):
            raise ValueError(
                "differentiable=True gives no gradient to the tensors in the transform of Sparse. Detach them; or, to "
                "learn them, solve for the coefficients and put the inverse transform into the models."
            )
    is_mixed = any(term.block.prior for term in regularizer.quadratic) or len(regularizer.terms) > len(
        regularizer.space.blocks
    )
    if regularizer.is_composite and is_mixed:
        raise ValueError(
            "differentiable=True takes one prior for each unknown, and no Smooth beside TotalVariation or Sparse. "
            "Write a quadratic penalty as a further equation."
        )
    if regularizer.is_composite and not regularizer.space.euclidean:
        raise ValueError(
            "Beside TotalVariation or Sparse, a metric only shapes the sweeps, so differentiable=True has no "
            "objective to go by. Leave it out, or write that penalty as a further equation."
        )


def _is_learned(transform: Map | None, parameter: Tensor) -> bool:
    return transform is not None and transform(parameter.detach()).requires_grad


def minimum_of(answer: Answer) -> Minimum:
    solution, space, is_wanted = answer.solution(), answer.space, torch.is_grad_enabled()
    objective, point = solution.objective, solution.point.to(widest_dtype(space.device))
    misfit = Misfit(answer, objective)
    with torch.enable_grad():
        centre = join([as_real(part).to(point) for part in answer.unknowns.given()])
        penalty: GroupNorms | QuadraticForm = (
            GroupNorms(objective, point) if objective.regularizer.nonsmooth else QuadraticForm(objective, centre)
        )
        newton = _Newton(misfit, penalty, point, answer.sparse_normal(solution))
        for stage in penalty.stages:
            newton.descend(stage)
        newton.enforce_constraints()
        x = penalty.rounded(newton.here.point)
        if is_wanted:
            gradient = newton.here.gradient + penalty.attached_gradient(newton.here.point)
            x = at_minimum(x, torch.cat([gradient, newton.here.violation]), newton.constrained_inverse())
    space.write(x.detach())
    answer = replace(answer, summary=Summary.of(solution._replace(norms=newton.here.norms)))
    return Minimum(answer, answer.unknowns.attached(space.values(x)), misfit.passes)


class _Newton:
    """Projected into the bounds (Bertsekas, 1982), with a backtracking search."""

    def __init__(
        self, misfit: Misfit, penalty: GroupNorms | QuadraticForm, point: Tensor, normal: SparseNormal | None
    ) -> None:
        """`normal` is that of a sparse fit, which then preconditions the solves."""
        self._normal = normal
        self._misfit, self._penalty, self._space = misfit, penalty, misfit.space
        if (here := misfit.at(point)) is None:
            raise ValueError(_NO_MINIMUM.format("the models fail at the run's answer"))
        self.here, self._columns = here, here.columns()
        here.measure_precision()
        here.check_hessian(self._columns)
        self._low, self._high = (limit.to(point) for limit in self._space.limits())
        squares = self._columns.square()
        means = join([part.mean().expand_as(part) for part in self._space.split(squares)])
        # Columns of like length gain nothing from a noisy estimate of each.
        squares = squares.where(squares > 0, means) if are_unlike(self._columns) else means
        self._curvatures = squares.where(squares > 0, squares.max().item() or 1.0)

    def descend(self, stage: float) -> None:
        former, is_last = math.inf, stage == self._penalty.stages[-1]
        for _ in range(_MOST_STEPS):
            point, value = self.here.point, self._value(self.here, stage)
            size = value - self.here.value + self.here.size
            gradient, hessian, precondition = self._system(stage)
            step = preimage(hessian, -gradient, _STEP_DEFECT, precondition, _MOST_INNER_STEPS)[0]
            rounding = self._misfit.eps * (norm(point * self._columns) + math.sqrt(size))
            predicted, resolution = -dot(gradient, step), resolution_of(self._misfit.eps, size, rounding) + rounding**2
            is_noise = former / 2 < predicted <= max(resolution, _NEAR * size)
            if predicted <= max(rounding**2, (_EXACT if is_last else stage**2) * size) or is_noise:
                return
            former = predicted
            self._penalty.moved(point, step, stage)
            if not self._search(step, stage, value + resolution):
                break
        raise ValueError(_NO_MINIMUM.format("Newton steps from the run's answer have found none"))

    def enforce_constraints(self) -> None:
        """By the method of multipliers, until rounding ends the fall of their violation."""
        former = math.inf
        while 0 < (violation := norm(self.here.violation.detach())) < former / 2:
            self._misfit.shifts, former = self._misfit.shifts + self.here.violation.detach(), violation
            self.here = self._misfit.at(self.here.point) or self.here
            self.descend(self._penalty.stages[-1])
        if violation > _FAILED * (1 + norm(torch.as_tensor(self._misfit.shifts).flatten())):
            raise ValueError(_NO_MINIMUM.format("the constraints do not hold at the one that was found"))

    def constrained_inverse(self) -> Map:
        """For a covector: the step that keeps the constraints, and then its multipliers. By Uzawa's iteration."""
        inverse = self._checked_inverse()
        if not len(self.here.violation):
            return inverse
        product, transposed = self.here.constraint_products()

        def constrained(covector: Tensor) -> Tensor:
            step, multipliers = inverse(covector), torch.zeros_like(self.here.violation)
            for _ in range(_MOST_STEPS):
                multipliers = multipliers + (change := product(step))
                step = step - inverse(transposed(change))
                if norm(change) <= _GRADIENT_DEFECT**0.5 * norm(multipliers):
                    break
            return torch.cat([step, multipliers])

        return constrained

    def _checked_inverse(self) -> Map:
        """Of the Hessian at the minimum, with zeros for the unknowns on a bound."""
        is_free = (self._low < self.here.point) & (self.here.point < self._high)
        _, hessian, precondition = self._system(self._penalty.stages[-1], is_free)

        def inverse(covector: Tensor) -> Tensor:
            if not (size := norm(covector := covector * is_free)) < math.inf or not size:
                return covector
            solution, is_found = preimage(hessian, unit := covector / size, _GRADIENT_DEFECT, precondition)
            defect = unit - hessian(solution)
            if not (is_found and dot(defect, precondition(defect)) <= _FAILED**2 * dot(unit, precondition(unit))):
                raise ValueError(_NO_MINIMUM.format("the Hessian at the answer is singular, or that of a saddle"))
            return solution * size

        # So that the error comes now, and not in the middle of a backward pass. Signs alone could cancel.
        ramp = torch.linspace(1, 2, len(is_free), device=is_free.device).to(self._curvatures)
        inverse(random_signs(len(ramp), 0, ramp) * ramp * self._curvatures.sqrt())
        return inverse

    def _value(self, there: Expansion, stage: float) -> float:
        return there.value + self._penalty.value(there.point, stage)

    def _system(self, stage: float, is_free: Tensor | None = None) -> tuple[Tensor, Map, Map]:
        """The gradient, the Hessian and its preconditioner, on the unknowns that no bound holds."""
        here, point = self.here, self.here.point
        local = self._penalty.around(point, stage)
        gradient = here.gradient.detach() + local.gradient
        if is_free is None:
            is_free = ~(((point <= self._low) & (gradient >= 0)) | ((point >= self._high) & (gradient <= 0)))
        precondition = local.inverse(self._curvatures, is_free) if self._normal is None else self._by_factor(is_free)
        return gradient * is_free, lambda v: (here.hessian(v) + local.hessian(v)) * is_free, precondition

    def _by_factor(self, is_free: Tensor) -> Map:
        assert self._normal is not None
        inverse = self._normal.inverse(ridge_for(self._misfit.eps), is_free.cpu().numpy())
        units = scaling_by_columns(torch.from_numpy(self._normal.columns)).numpy()
        return lambda covector: torch.from_numpy(units * inverse(units * as_array(covector))).to(covector)

    def _search(self, step: Tensor, stage: float, most: float) -> bool:
        for halvings in range(_MOST_HALVINGS):
            there = self._misfit.at((self.here.point + step / 2**halvings).clamp(self._low, self._high))
            if there is not None and self._value(there, stage) <= most:
                self.here = there
                return True
        return False
