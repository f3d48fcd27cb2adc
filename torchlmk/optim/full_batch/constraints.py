"""The cycles that constraints and facts add to a solve: their scales before it, and after it an audit and a projection.

They need more of an equation than an `Evaluation` holds, so each takes the visits itself.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchlmk.derivatives.jacobian import Jacobian
from torchlmk.devices import MEMORY_BUDGET, on_host
from torchlmk.objective.objective import Objective
from torchlmk.objective.solution import Solution, Termination
from torchlmk.optim.full_batch.levenberg_marquardt import can_afford_jacobian
from torchlmk.rules.record import Kind
from torchlmk.space.vectors import dot, norm, squared

#: A constraint's curvature along its normal, relative to the data's: for L-BFGS, and for steps with a model of the
#: curvature. Each round of multipliers divides the violation by about this. Empirical.
_STIFFNESS, _NEWTON_STIFFNESS = 1e2, 1e3
#: The most rows of all constraints together whose matrix is formed. Each takes a backward pass.
_MOST_ROWS = 512
#: The roundings of its terms within which a constraint holds.
_ROUNDINGS = 4


def stiffness_for(objective: Objective) -> float:
    regularizer = objective.regularizer
    has_model = regularizer.is_composite or can_afford_jacobian(regularizer, objective.noise.entries)
    return _NEWTON_STIFFNESS if has_model else _STIFFNESS


class Scales(NamedTuple):
    """The first cycle finds a normal of each constraint, and the second the data's curvature along those."""

    start: Solution
    point: Tensor
    is_soft: bool = False  # whether the constraints are to be no stiffer than the data for now
    normals: dict[int, Tensor] = {}  # noqa: RUF012 (of unit length in the metric)
    slopes: dict[int, float] = {}  # noqa: RUF012 (of each constraint along its normal)
    curvatures: dict[int, float] | None = None  # in the second cycle
    trace: float = 0.0  # of A*A in the metric

    @property
    def objective(self) -> Objective:
        return self.start.objective.without_multipliers()

    @property
    def kind(self) -> Kind:
        return Kind.CLOSING

    @property
    def best(self) -> None:
        return None

    def visit(self, jacobian: Jacobian, index: int) -> "Scales":
        noise, metric = self.objective.noise.with_facts, self.objective.metric
        is_exact, scale = index in noise.constraints.equations, noise.scales[index]
        if self.curvatures is not None:
            normals = {} if is_exact else self.normals
            own = {k: squared(jacobian.norm_of(jacobian.jvp(normal)) / scale) for k, normal in normals.items()}
            return self._replace(curvatures={k: total + own.get(k, 0.0) for k, total in self.curvatures.items()})
        squares = dot(jacobian.probe, normal := metric.inverse_gram(jacobian.probe))
        if not is_exact:
            return self._replace(trace=self.trace + squares / scale**2)
        # A constraint such as ‖x‖² = 1 has no slope at a start of zeros, and its size must serve.
        slope = math.sqrt(squares / jacobian.rows) or jacobian.equation.norm or 1.0
        normals = self.normals | {index: normal / (math.sqrt(squares) or 1.0)}
        return self._replace(normals=normals, slopes=self.slopes | {index: slope})

    def after_failure(self, point: Tensor) -> "Scales":
        """Of the model. The parameters have gone back to this `point`."""
        return Scales(self.start, point, self.is_soft)

    def end_cycle(self) -> "Scales | Solution":
        if self.curvatures is None:
            return self._replace(curvatures=dict.fromkeys(self.normals, 0.0))
        objective = self.objective
        mean, scales = self.trace / objective.space.size or 1.0, list(objective.noise.scales)
        stiffness = 1.0 if self.is_soft else stiffness_for(objective)
        for index, slope in self.slopes.items():
            scales[index] = slope / math.sqrt(stiffness * max(self.curvatures[index], mean))
        constraints = objective.noise.constraints._replace(factor=math.sqrt(stiffness / stiffness_for(objective)))
        objective = objective._replace(noise=objective.noise._replace(scales=scales, constraints=constraints))
        return self.start._replace(objective=objective, point=self.point)


class Audit(NamedTuple):
    """One cycle that evaluates each part of the misfit by itself, without the multipliers."""

    start: Solution
    point: Tensor
    violations: dict[int, Tensor] = {}  # noqa: RUF012 (each constraint's residual, with the rows of all ranks)
    of_data: float = 0.0
    of_facts: float = 0.0  # in their own standard deviations
    matrices: dict[int, Tensor] | None = None  # of the constraints, if they are wanted

    @classmethod
    def of(cls, solution: Solution) -> "Audit":
        return cls(solution, solution.point)

    @property
    def objective(self) -> Objective:
        return self.start.objective.without_multipliers()

    @property
    def kind(self) -> Kind:
        return Kind.CLOSING

    @property
    def best(self) -> Solution:
        return self.start._replace(point=self.point)

    @property
    def of_constraints(self) -> dict[int, float]:
        """The part of the misfit that each has."""
        return {k: squared(norm(c) / self.objective.noise.scales[k]) for k, c in self.violations.items()}

    @property
    def solution(self) -> Solution:
        of_facts = self.of_facts / self.objective.noise.fact_scale**2
        misfit = self.of_data + of_facts + sum(self.of_constraints.values())
        return self.best._replace(objective=self.objective, misfit=misfit, probe_product=None)

    def visit(self, jacobian: Jacobian, index: int) -> "Audit":
        noise, equation = self.objective.noise, jacobian.equation
        if index == len(noise.scales):
            return self._replace(of_facts=squared(equation.norm))
        if index not in noise.constraints.equations:
            return self._replace(of_data=self.of_data + squared(equation.norm / noise.scales[index]))
        violations = self.violations | {index: equation.ranks.stack(equation.residual.detach().clone())}
        if self.matrices is None:
            return self._replace(violations=violations)
        matrices = self.matrices | {index: equation.ranks.stack(jacobian.matrix())}
        return self._replace(violations=violations, matrices=matrices)

    def after_failure(self, point: Tensor) -> "Audit":
        return Audit(self.start, point)

    def end_cycle(self) -> "Audited":
        return Audited(self)


class Audited(NamedTuple):
    audit: Audit


def can_project(objective: Objective) -> bool:
    rows = sum(objective.noise.entries[index] for index in objective.noise.constraints.equations)
    return 0 < rows <= _MOST_ROWS and 32 * rows * objective.space.size <= MEMORY_BUDGET


def onto_tangents(objective: Objective, matrix: Tensor, is_free: Tensor) -> Tensor:
    """For constraints with this `matrix` C: the rows P for which a step of −c·P is the shortest that has C·h = −c."""
    normals = torch.stack([objective.metric.inverse_gram(row * is_free) * is_free for row in matrix])
    gram = on_host(matrix @ normals.T)
    units = gram.diagonal().rsqrt().nan_to_num(0.0, 0.0)
    inverse = torch.linalg.pinv(gram * units * units[:, None], rtol=len(gram) * objective.space.eps)
    return (inverse * units * units[:, None]).to(matrix) @ normals


class Projection(NamedTuple):
    """Newton steps onto the constraints, from where the multipliers have left the answer."""

    audit: Audit
    point: Tensor
    violation: float = math.inf  # at the last iterate

    @classmethod
    def of(cls, solution: Solution) -> "Projection":
        return cls(Audit(solution, solution.point, matrices={}), solution.point)

    @property
    def objective(self) -> Objective:
        return self.audit.objective

    @property
    def kind(self) -> Kind:
        return Kind.CLOSING

    @property
    def best(self) -> Solution:
        return self.audit.start

    def visit(self, jacobian: Jacobian, index: int) -> "Projection":
        return self._replace(audit=self.audit._replace(point=self.point).visit(jacobian, index))

    def after_failure(self, point: Tensor) -> Solution:
        return self.best._replace(termination=Termination.INFEASIBLE)

    def end_cycle(self) -> "Projection | Solution":
        audit, objective, point, space = self.audit, self.objective, self.point, self.objective.space
        assert audit.matrices is not None
        matrix = torch.cat([audit.matrices[index] for index in audit.violations])
        values, violation = torch.cat(list(audit.violations.values())).to(matrix), sum(audit.of_constraints.values())
        terms = matrix.abs() @ point.abs()
        if (values.abs() <= _ROUNDINGS * space.eps * terms).all():
            return audit.solution
        if violation > self.violation / 4:
            # What is left is the model's own rounding, or else out of reach.
            rounding = math.sqrt(space.eps)
            scales = (objective.noise.scales[index] for index, part in audit.violations.items() for _ in part)
            is_held = (values.abs() <= rounding * (terms + terms.new_tensor(list(scales)))).all()
            return audit.solution if is_held else infeasible(audit)
        # Entries on a bound stay there, and so do the exact zeros that a penalty has made.
        low, high = space.limits()
        is_free = (low < point) & (point < high) & ((point != 0) | (not objective.regularizer.nonsmooth))
        point = space.clamp(point - values @ onto_tangents(objective, matrix, is_free))
        return Projection(Audit(audit.solution, point, matrices={}), point, violation)


def infeasible(audit: Audit) -> Solution:
    return audit.solution._replace(termination=Termination.INFEASIBLE)
