"""Accelerated proximal gradient steps (Beck and Teboulle, 2009), restarted as by O'Donoghue and Candès (2015)."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlmk.optim.joint.sample import Needs, Sample
from torchlmk.optim.joint.secants import Objective
from torchlmk.rules.record import Kind
from torchlmk.rules.summary import Summary
from torchlmk.rules.units import are_unlike, block_units, factors_under_penalty, has_unlike_blocks, units_of_blocks
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.vectors import dot, norm

#: The cycles of power iteration that find the largest curvature of a field, and the margin on it.
_POWER_STEPS, _MARGIN = 3, 1.1
#: The first weight, relative to the scatter that noise gives one entry of the gradient; and under a forgiving loss.
_FIRST_WEIGHT, _FIRST_FORGIVING = 4.0, 0.8
#: The steps from station to station. A slow one, such as the first, takes three to twelve times as many.
_STATION_STEPS = 5
#: The drift of x is measured over at least so many steps.
_WINDOW = 8
#: Factors on the steps are renewed after so many cycles.
_RENEWAL = 20
_MOST_FAILURES = 40


class Proximal(NamedTuple):
    base: Sample | None = None  # the last point evaluated, which lies ahead of the iterate
    point: Tensor | None = None
    previous: Tensor | None = None
    warm: dict[int, Any] = {}  # noqa: RUF012 (never edited)
    probe: Tensor | None = None
    direction: Tensor | None = None  # of the power iteration
    curvatures: tuple[float, ...] = ()  # that it has found, one after the other
    units: Tensor | None = None
    step: float = 0.0  # 0 until it is over
    momentum: int = 0
    gains: tuple[float, ...] = ()  # of the steps on the present objective, to first order
    origin: Tensor | None = None  # the iterate before them
    anchor: Tensor | None = None  # and when the drift was last measured
    measured_at: int = 0
    drift: float = math.inf  # the way between the last two anchors, over that from the origin
    failures: int = 0
    factors: Tensor | None = None  # on each entry's step, where the columns are of unlike length, as for counts
    age: int = 0  # of the factors, in cycles
    first_step: float = 0.0

    @property
    def steps(self) -> int:
        return len(self.gains)

    @property
    def is_ready(self) -> bool:
        return self.step > 0 and self.base is not None

    @property
    def is_stuck(self) -> bool:
        return self.failures >= _MOST_FAILURES

    @property
    def safe(self) -> Tensor | None:
        return self.previous

    def needs(self, disturbance: float) -> Needs:
        is_first, is_due = self.probe is None, self.factors is not None and self.age >= _RENEWAL
        return Needs(Kind.PROXIMAL, disturbance, columns=is_first or is_due, probe=is_first)

    def with_own_units(self, summary: Summary) -> Summary:
        return summary._replace(units=self.units)

    def for_other_data(self) -> "Proximal":
        return self.for_other_weight()._replace(base=None)

    def for_other_weight(self) -> "Proximal":
        return self._replace(gains=(), origin=None, anchor=None, measured_at=0, drift=math.inf)

    def first_weight(self, objective: Objective, stride: float) -> float:
        assert self.probe is not None
        space = objective.task.space
        block, piece = next((b, p) for b, p in zip(space.blocks, space.split(self.probe), strict=True) if b.shrink)
        assert block.prior is not None
        scatter = norm(piece.reshape(-1)) * math.sqrt(objective.summary.level.variance / piece.numel()) or 1.0
        # Under such a loss no entry pulls harder than noise, so a heavy penalty would make outliers of them all.
        share = _FIRST_WEIGHT if objective.summary.loss == "squares" else _FIRST_FORGIVING
        return block.prior._first_weight(share * scatter, self.step)

    def is_near(self, variance: float, *, is_slow: bool) -> bool:
        """Whether the iterate is near enough to its minimum to be a station."""
        # Gains that do not die down show a chain that lags behind the weight.
        has_slowed = sum(self.gains[-_STATION_STEPS:]) <= max(sum(self.gains) / 8, variance / 2)
        return self.steps >= _STATION_STEPS * (1 if not is_slow else 3 if has_slowed else 12)

    def has_gained_less_than(self, tolerance: float) -> bool:
        return self.steps >= _WINDOW and sum(self.gains[-max(_WINDOW, self.steps // 5) :]) <= tolerance

    def told(self, sample: Sample | None, objective: Objective) -> "Proximal":
        """`sample` is None if the model has failed at the point."""
        if self.base is None:
            assert sample is not None
            if self.point is not None:
                return self._replace(base=sample)
            state = self._replace(base=sample, point=sample.point, previous=sample.point, probe=sample.probe)
            return state._replace(factors=_first_factors(sample, objective.task.space))
        if not self.step:
            return self._after_power_step(sample, self._scaled(objective.task.space))
        if sample is None:
            return self._replace(point=self.previous, step=self.step / 2, momentum=0, failures=self.failures + 1)
        assert self.base.gradient is not None and sample.gradient is not None
        if sample.columns is not None and self.factors is not None:
            factors = (self.factors * factors_under_penalty(sample.columns)).sqrt()
            return self._replace(base=sample, factors=factors, age=0, step=min(2 * self.step, self.first_step))
        change = sample.gradient - self.base.gradient
        squares, product = (
            dot(change, self._scaled(objective.space).inverse_gram(change)),
            dot(change, sample.point - self.base.point),
        )
        # A step may exceed the inverse curvature along the last move by a third, before errors grow.
        if self.step * squares > 4 / 3 * abs(product) + math.sqrt(sample.eps) * sample.misfit:
            return self._replace(base=sample, step=max(self.step / 2, abs(product) / squares), momentum=0)
        return self._replace(base=sample, failures=0, age=self.age + 1)

    def proposal(self, objective: Objective) -> tuple["Proximal", Tensor]:
        assert self.base is not None and self.base.gradient is not None and self.point is not None
        if not self.step:
            return self, self._power_step(self._scaled(objective.task.space))
        space, ahead = objective.space, self.base.point
        weights = objective.summary.penalty_weights(objective.task.space, objective.weight)
        strengths = [
            block.prior._strength(weight, self.step * unit**2) if block.prior else 0.0
            for block, weight, unit in zip(space.blocks, weights, block_units(space), strict=True)
        ]
        space = self._scaled(space)
        descended = torch.sub(ahead, space.inverse_gram(self.base.gradient), alpha=self.step)
        point, warm = space.shrink(descended, strengths, self.warm, self.factors)
        slope = ahead - point
        gain = 2 * dot(space.gram(slope) if space.has_gram else slope, self.point - point) / self.step
        momentum, gains = 0 if gain < 0 else self.momentum + 1, (*self.gains, abs(gain))
        state = self._replace(point=point, previous=self.point, warm=warm, momentum=momentum, gains=gains)
        if self.origin is None or self.anchor is None:
            state = state._replace(origin=self.point, anchor=self.point)
        elif state.steps - self.measured_at >= max(_WINDOW, state.steps // 5):
            way = norm(point - self.origin) + math.sqrt(space.eps) * norm(point)
            state = state._replace(
                anchor=point, measured_at=state.steps, drift=norm(point - self.anchor) / (way or 1.0)
            )
        return state, space.clamp(torch.lerp(self.point, point, 1 + momentum / (momentum + 3)))

    def _scaled(self, space: ParameterSpace) -> ParameterSpace:
        return space if self.factors is None else space.in_units(self.factors.sqrt())

    def _power_step(self, space: ParameterSpace) -> Tensor:
        """Along one block, by a way that changes the residual by no more than about its own size."""
        assert self.base is not None and self.probe is not None
        mask = _masks(space)[len(self.curvatures)]
        probe = self.probe * mask
        covector = probe if self.direction is None else self.direction
        vector = space.inverse_gram(covector)
        size = math.sqrt(abs(dot(covector, vector) * dot(probe, space.inverse_gram(probe)))) or 1.0
        vector = vector * (math.sqrt(self.base.misfit) / size / 4**self.failures)
        ends = [space.clamp(self.base.point.add(vector, alpha=sign)) for sign in (1, -1)]
        return max(ends, key=lambda end: norm(end - self.base.point) if self.base else 0.0)

    def _after_power_step(self, sample: Sample | None, space: ParameterSpace) -> "Proximal":
        if sample is None:
            return self._replace(failures=self.failures + 1)
        assert self.base is not None and self.base.gradient is not None and sample.gradient is not None
        masks, done = _masks(space), len(self.curvatures)
        change = (sample.gradient - self.base.gradient) * masks[done]
        product = abs(dot(change, sample.point - self.base.point))
        curvatures = *self.curvatures, dot(change, space.inverse_gram(change)) / product if product else 0.0
        if len(curvatures) < len(masks):
            return self._replace(curvatures=curvatures, direction=change if masks[done + 1] is masks[done] else None)
        largest = list({id(mask): value for mask, value in zip(masks, curvatures, strict=True)}.values())
        # One step length serves all blocks, so each gets the same largest curvature.
        units = units_of_blocks(space, list(map(math.sqrt, largest))) if has_unlike_blocks(space) else None
        sizes = [1.0] * len(largest) if units is None else block_units(space.in_units(units))
        step = 1 / (_MARGIN * max(value * unit**2 for value, unit in zip(largest, sizes, strict=True)) or 1.0)
        return self._replace(curvatures=(), direction=None, units=units, step=step, first_step=step, failures=0)


def _first_factors(sample: Sample, space: ParameterSpace) -> Tensor | None:
    prior, is_complex = space.blocks[0].prior, space.parameters[0].is_complex()
    is_able = (
        len(space.blocks) == 1 and space.euclidean and prior and prior._takes_uneven_strengths() and not is_complex
    )
    columns = sample.columns
    return factors_under_penalty(columns) if is_able and columns is not None and are_unlike(columns**2) else None


def _masks(space: ParameterSpace) -> list[Tensor]:
    """For each step of the power iteration, that of its block."""
    masks = [space.by_block(other is block for other in space.blocks) for block in space.blocks]
    return [
        mask for mask, b in zip(masks, space.blocks, strict=True) for _ in range(min(_POWER_STEPS, b.shape.numel()))
    ]
