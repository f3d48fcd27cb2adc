"""FISTA (Beck and Teboulle, 2009) on the misfit and the nonsmooth terms, restarted as by O'Donoghue and Candès (2015).

Its first cycles are a power iteration, which finds the Lipschitz constant of the misfit's gradient.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlmk.objective.evaluation import Evaluation, Request
from torchlmk.objective.objective import Objective
from torchlmk.objective.scaling import are_unlike, block_scales, has_unlike_blocks, scaling_of_blocks
from torchlmk.objective.solution import Solution
from torchlmk.rules.record import Kind
from torchlmk.rules.step_scaling import proximal_step_factors
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.vectors import dot, norm

#: The cycles of power iteration for each block. Empirical.
_POWER_STEPS = 3
#: The safety factor on the Lipschitz constant, which that iteration approaches from below. Empirical.
_LIPSCHITZ_MARGIN = 1.1
#: The first weight of a continuation, in standard deviations that noise gives one entry of the gradient. Empirical.
_FIRST_WEIGHT = 4.0
#: The same under a robust loss, whose bounded influence a heavier penalty would overcome everywhere. Empirical.
_FIRST_ROBUST_WEIGHT = 0.8
#: The steps at each of its weights; a patient one takes three to twelve times as many. Empirical.
_STEPS_PER_WEIGHT = 5
#: The fewest steps over which progress is judged. Empirical.
_LEAST_WINDOW = 8
#: The cycles after which the factors on the steps are renewed. Empirical.
_RENEWAL_CYCLES = 20
#: The failures of the model in a row that end the steps. Each halves the step, which is then 10⁻¹² of the first.
_MOST_FAILURES = 40


class FISTA(NamedTuple):
    base: Evaluation | None = None  # at the last extrapolated point
    point: Tensor | None = None  # the iterate
    previous: Tensor | None = None
    warm: dict[int, Any] = {}  # noqa: RUF012 (of the proximal maps; never edited)
    probe_vjp: Tensor | None = None
    direction: Tensor | None = None  # of the power iteration
    curvatures: tuple[float, ...] = ()  # that it has found, one after the other
    scaling: Tensor | None = None  # that gives all blocks the same Lipschitz constant
    step: float = 0.0  # 0 until the power iteration is over
    momentum: int = 0  # the steps since the last restart
    reductions: tuple[float, ...] = ()  # of the steps on the present objective, to first order
    origin: Tensor | None = None  # the iterate before them
    anchor: Tensor | None = None  # and when the drift was last measured
    measured_at: int = 0
    drift: float = math.inf  # the distance between the last two anchors, over that from the origin
    failures: int = 0
    factors: Tensor | None = None  # on each entry's step, where the columns are of unlike length, as for counts
    age: int = 0  # of the factors, in cycles
    first_step: float = 0.0

    @property
    def kind(self) -> Kind:
        return Kind.PROXIMAL

    @property
    def steps(self) -> int:
        return len(self.reductions)

    @property
    def is_ready(self) -> bool:
        return self.step > 0 and self.base is not None

    @property
    def is_stuck(self) -> bool:
        return self.failures >= _MOST_FAILURES

    def best(self, start: Solution) -> Solution | None:
        """Its misfit is not known, since only extrapolated points are evaluated."""
        return None if self.previous is None else start._replace(point=self.previous, misfit=math.inf)

    def ask(self) -> Request:
        is_first, is_due = self.probe_vjp is None, self.factors is not None and self.age >= _RENEWAL_CYCLES
        return Request(columns=is_first or is_due, probe_vjp=is_first)

    def with_own_scaling(self, objective: Objective) -> Objective:
        return objective._replace(scaling=self.scaling)

    def for_other_data(self) -> "FISTA":
        return self.for_other_weight()._replace(base=None)

    def for_other_weight(self) -> "FISTA":
        return self._replace(reductions=(), origin=None, anchor=None, measured_at=0, drift=math.inf)

    def tell(self, evaluation: Evaluation | None, objective: Objective) -> "FISTA":
        if self.base is None:
            assert evaluation is not None
            if self.point is not None:
                return self._replace(base=evaluation)
            state = self._replace(base=evaluation, point=evaluation.point, previous=evaluation.point)
            return state._replace(probe_vjp=evaluation.probe_vjp, factors=_first_factors(evaluation, objective))
        if not self.step:
            return self._after_power_step(evaluation, objective)
        if evaluation is None:
            return self._replace(point=self.previous, step=self.step / 2, momentum=0, failures=self.failures + 1)
        assert self.base.gradient is not None and evaluation.gradient is not None
        if evaluation.columns is not None and self.factors is not None:
            factors = (self.factors * proximal_step_factors(evaluation.columns)).sqrt()
            return self._replace(base=evaluation, factors=factors, age=0, step=min(2 * self.step, self.first_step))
        change = evaluation.gradient - self.base.gradient
        squares = dot(change, self._with_factors(objective.metric).inverse_gram(change))
        product = dot(change, evaluation.point - self.base.point)
        # A step may exceed the inverse curvature along the last move by a third, before errors grow.
        if self.step * squares > 4 / 3 * abs(product) + math.sqrt(evaluation.eps) * evaluation.misfit:
            return self._replace(base=evaluation, step=max(self.step / 2, abs(product) / squares), momentum=0)
        return self._replace(base=evaluation, failures=0, age=self.age + 1)

    def stepped(self, objective: Objective) -> tuple["FISTA", Tensor]:
        """With the point to be evaluated next."""
        assert self.base is not None and self.base.gradient is not None and self.point is not None
        if not self.step:
            return self, self._power_step(self._with_factors(objective.space))
        space, extrapolated = self._with_factors(objective.metric), self.base.point
        descended = torch.sub(extrapolated, space.inverse_gram(self.base.gradient), alpha=self.step)
        point, warm = objective.prox(descended, self.step, self.warm, self.factors)
        gradient_map = extrapolated - point
        reduction = (
            2 * dot(space.gram(gradient_map) if space.has_gram else gradient_map, self.point - point) / self.step
        )
        momentum, reductions = 0 if reduction < 0 else self.momentum + 1, (*self.reductions, abs(reduction))
        state = self._replace(point=point, previous=self.point, warm=warm, momentum=momentum, reductions=reductions)
        if self.origin is None or self.anchor is None:
            state = state._replace(origin=self.point, anchor=self.point)
        elif state.steps - self.measured_at >= state._window:
            distance = norm(point - self.origin) + math.sqrt(space.eps) * norm(point)
            drift = norm(point - self.anchor) / (distance or 1.0)
            state = state._replace(anchor=point, measured_at=state.steps, drift=drift)
        return state, space.clamp(torch.lerp(self.point, point, 1 + momentum / (momentum + 3)))

    def has_reduced_less_than(self, tolerance: float) -> bool:
        """In the last fifth of the steps."""
        return self.steps >= _LEAST_WINDOW and sum(self.reductions[-self._window :]) <= tolerance

    def is_near_minimum(self, variance: float, *, is_patient: bool) -> bool:
        """Near enough for a point of a regularization path."""
        # Reductions that do not die down show iterates that lag behind the weight.
        has_slowed = sum(self.reductions[-_STEPS_PER_WEIGHT:]) <= max(sum(self.reductions) / 8, variance / 2)
        return self.steps >= _STEPS_PER_WEIGHT * (1 if not is_patient else 3 if has_slowed else 12)

    def first_weight(self, objective: Objective, stride: float) -> float:
        """One at which the first nonsmooth term suppresses the noise: about Donoho's universal threshold."""
        assert self.probe_vjp is not None
        term = objective.regularizer.nonsmooth[0]
        piece = objective.space.split(self.probe_vjp)[term.index]
        std = norm(piece.reshape(-1)) * math.sqrt(objective.variance / piece.numel()) or 1.0
        multiple = _FIRST_ROBUST_WEIGHT if objective.noise.is_robust else _FIRST_WEIGHT
        return term.prior._first_weight(multiple * std, self.step)

    @property
    def _window(self) -> int:
        return max(_LEAST_WINDOW, self.steps // 5)

    def _with_factors(self, space: ParameterSpace) -> ParameterSpace:
        return space if self.factors is None else space.scaled(self.factors.sqrt())

    def _power_step(self, space: ParameterSpace) -> Tensor:
        """Along one block, by a length that changes the residual by no more than about its own size."""
        assert self.base is not None and self.probe_vjp is not None
        origin, probe = self.base.point, self.probe_vjp * _masks(space)[len(self.curvatures)]
        covector = probe if self.direction is None else self.direction
        vector = space.inverse_gram(covector)
        size = math.sqrt(abs(dot(covector, vector) * dot(probe, space.inverse_gram(probe)))) or 1.0
        vector = vector * (math.sqrt(self.base.misfit) / size / 4**self.failures)
        return max(
            (space.clamp(origin.add(vector, alpha=sign)) for sign in (1, -1)), key=lambda end: norm(end - origin)
        )

    def _after_power_step(self, evaluation: Evaluation | None, objective: Objective) -> "FISTA":
        if evaluation is None:
            return self._replace(failures=self.failures + 1)
        assert self.base is not None and self.base.gradient is not None and evaluation.gradient is not None
        space, done = self._with_factors(objective.space), len(self.curvatures)
        masks = _masks(space)
        change = (evaluation.gradient - self.base.gradient) * masks[done]
        product = abs(dot(change, evaluation.point - self.base.point))
        curvatures = *self.curvatures, dot(change, space.inverse_gram(change)) / product if product else 0.0
        if len(curvatures) < len(masks):
            return self._replace(curvatures=curvatures, direction=change if masks[done + 1] is masks[done] else None)
        largest = list({id(mask): value for mask, value in zip(masks, curvatures, strict=True)}.values())
        # One step length serves all blocks, so each gets the same largest curvature.
        is_scaled = has_unlike_blocks(space)
        scaling = scaling_of_blocks(objective.regularizer, list(map(math.sqrt, largest))) if is_scaled else None
        lipschitz = max(value * scale**2 for value, scale in zip(largest, block_scales(space, scaling), strict=True))
        step = 1 / (_LIPSCHITZ_MARGIN * lipschitz or 1.0)
        return self._replace(curvatures=(), direction=None, scaling=scaling, step=step, first_step=step, failures=0)


def _first_factors(evaluation: Evaluation, objective: Objective) -> Tensor | None:
    space, prior, columns = objective.space, objective.regularizer.nonsmooth[0].prior, evaluation.columns
    is_one_real_block = len(space.blocks) == 1 and not space.parameters[0].is_complex()
    is_able = is_one_real_block and space.euclidean and prior._takes_uneven_strengths()
    return proximal_step_factors(columns) if is_able and columns is not None and are_unlike(columns**2) else None


def _masks(space: ParameterSpace) -> list[Tensor]:
    """For each step of the power iteration, that of its block."""
    masks = [space.by_block(other is block for other in space.blocks) for block in space.blocks]
    return [
        mask for mask, b in zip(masks, space.blocks, strict=True) for _ in range(min(_POWER_STEPS, b.shape.numel()))
    ]
