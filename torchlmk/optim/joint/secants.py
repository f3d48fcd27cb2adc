"""Limited-memory BFGS steps (Nocedal, 1980) on the summed gradients, projected into the bounds.

There is no line search: a trial that is refused still shows the curvature along it. Each new pair is made conjugate to
those that agree with it, so on a linear model the steps are about those of conjugate gradients.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import solve_triangular
from torch import Tensor

from torchlmk.inner.linear import as_array
from torchlmk.optim.auto.cuts import capacity
from torchlmk.optim.joint.sample import Needs, Sample, Task
from torchlmk.priors.smooth import Smooth, easing
from torchlmk.rules.record import Kind
from torchlmk.rules.summary import Summary
from torchlmk.rules.units import freeing_numbers
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.vectors import dot, norm, without

#: So many pairs are kept at most.
_MOST_PAIRS = 30
#: Two pairs come from one quadratic if their products, each way round, differ by less than this.
_ASYMMETRY = 0.03
#: The first step aims to remove this share of the misfit, or else all that is above the noise.
_FIRST_GAIN = 0.05
#: A walk starts this far above the weight that it expects, and takes at least so many steps to a station.
_FIRST_WEIGHT, _LEAST_STEPS = 30.0, 6
#: After so many refused trials in a row there is no way down.
_MOST_FAILURES = 12


class Objective(NamedTuple):
    """‖r − disturbance·b‖² + weight·R(x), in the metric and at the level of the `summary`."""

    task: Task
    summary: Summary
    weight: float
    disturbance: float

    @property
    def space(self) -> ParameterSpace:
        return self.summary.space(self.task.space)

    def pull(self, change: Tensor) -> Tensor:
        """The Gram matrix of a quadratic R, times a `change`."""
        units = freeing_numbers(self.task.space, self.summary.units)
        return self.summary._replace(units=units).space(self.task.space).gram(change)


class Pair(NamedTuple):
    step: Tensor
    change: Tensor  # of the misfit's gradient
    pull: Tensor | None  # of the penalty's, for each unit of its weight

    def total(self, weight: float) -> Tensor:
        return self.change if self.pull is None else self.change.add(self.pull, alpha=weight)


class Secants(NamedTuple):
    base: Sample | None = None  # the best point so far
    pairs: tuple[Pair, ...] = ()
    curvature: float = 0.0  # of the misfit along the last step, in the units
    top: float = 0.0  # about the largest eigenvalue of A*A, by the first step
    gains: tuple[float, ...] = ()  # of the steps on the present objective
    failures: int = 0
    units: Tensor | None = None  # for the steps alone, in place of the metric

    @property
    def steps(self) -> int:
        return len(self.gains)

    @property
    def is_ready(self) -> bool:
        return self.base is not None

    @property
    def is_stuck(self) -> bool:
        return self.failures >= _MOST_FAILURES

    @property
    def safe(self) -> Tensor | None:
        return self.base and self.base.point

    def needs(self, disturbance: float) -> Needs:
        return Needs(Kind.SECANT, disturbance)

    def with_own_units(self, summary: Summary) -> Summary:
        return summary

    def for_other_data(self) -> "Secants":
        return self._replace(base=None, gains=(), failures=0)

    def for_other_weight(self) -> "Secants":
        return self._replace(gains=(), failures=0)

    def first_weight(self, objective: Objective, stride: float) -> float:
        """Well above the best one, which is about the degrees of freedom over the penalty of its solution.

        At the centre, the trace of A*A stands in, as a weight that spends at most one. It also fixes the rungs, which
        are a `stride` apart, so that they do not depend on where the sweeps have ended.
        """
        assert self.base is not None and self.base.probe is not None
        offset, probe = self.base.point - objective.task.centre, self.base.probe
        penalty, trace = dot(offset, objective.pull(offset)), dot(probe, objective.space.inverse_gram(probe))
        weight = _FIRST_WEIGHT * (self.base.misfit / penalty if penalty > 0 else trace) or 1.0
        return trace * stride ** round(math.log(weight / trace, stride)) if trace > 0 else weight

    def steepest(self, units: Tensor) -> float:
        """The largest curvature that the pairs have shown, in these `units`."""
        return max((norm(pair.change * units) ** 2 / dot(pair.step, pair.change) for pair in self.pairs), default=0.0)

    def is_near(self, variance: float, *, is_slow: bool) -> bool:
        """Whether the iterate is near enough to its minimum to be a station."""
        least = _LEAST_STEPS * (1 + is_slow)
        has_slowed = self.steps >= least and sum(self.gains[-2:]) <= sum(self.gains) / 10
        is_there = self.steps >= 3 and sum(self.gains[-2:]) <= min(sum(self.gains), variance) / 100
        return has_slowed or is_there or self.is_stuck or self.steps >= 4 * least

    def dof_between(self, higher: float, lower: float) -> float:
        """The degrees of freedom that a fall of the weight sets free in the span of the pairs. No space has fewer."""
        if not (pairs := [pair for pair in self.pairs if pair.pull is not None]):
            return 0.0
        steps, changes, pulls = (torch.stack(parts) for parts in zip(*pairs, strict=True))
        curvatures, penalties = (as_array(steps @ other.T + other @ steps.T) for other in (changes, pulls))
        lengths = np.sqrt(abs((curvatures + lower * penalties).diagonal()))
        curvatures, penalties = curvatures / lengths / lengths[:, None], penalties / lengths / lengths[:, None]
        sizes, axes = np.linalg.eigh(curvatures + lower * penalties)
        axes = (axes / np.sqrt(abs(sizes)))[:, sizes > math.sqrt(torch.finfo(steps.dtype).eps)]
        shares = np.linalg.eigvalsh(axes.T @ curvatures @ axes).clip(0, 1)
        return float((shares - shares / (shares + (1 - shares) * higher / lower)).sum())

    def has_gained_less_than(self, tolerance: float) -> bool:
        recent = max(3, self.steps // 5)
        return self.is_stuck or (self.steps >= recent and sum(self.gains[-recent:]) <= tolerance)

    def told(self, sample: Sample | None, objective: Objective) -> "Secants":
        """`sample` is None if the model has failed at the point."""
        base, weight = self.base, objective.weight
        if base is None or sample is None:
            return self._replace(base=sample) if base is None else self._replace(failures=self.failures + 1)
        assert base.gradient is not None and sample.gradient is not None
        step = sample.point - base.point
        pair = Pair(step, sample.gradient - base.gradient, objective.pull(step) if weight else None)
        gain = base.disturbed(objective.disturbance) - sample.disturbed(objective.disturbance)
        # The trapezoidal rule is exact for a linear model, and has digits left where the difference has none.
        trapezoid = -dot(base.gradient + sample.gradient, step)
        gain = trapezoid if abs(gain - trapezoid) <= 30 * sample.eps * base.misfit else gain
        if pair.pull is not None:
            gain -= weight * dot(pair.pull, base.point + sample.point - 2 * objective.task.centre)
        state = self._with_pair(pair, objective)
        if gain > 0:
            return state._replace(base=sample, gains=(*self.gains, gain), failures=0)
        # Pairs that keep misleading are out of date, or mere rounding noise.
        state = state._replace(pairs=state.pairs[-1:]) if self.failures >= 2 else state
        return state._replace(failures=_MOST_FAILURES if not step.any() else self.failures + 1)

    def proposal(self, objective: Objective) -> tuple["Secants", Tensor]:
        assert self.base is not None and self.base.gradient is not None
        point, gradient, weight = self.base.point, self.base.gradient, objective.weight
        if weight:
            gradient = gradient.add(objective.pull(point - objective.task.centre), alpha=weight)
        space = self._preconditioner(objective)
        held = space.held(point, gradient, with_idle_groups=True)
        direction = self._newton(without(gradient, held), held, space, weight)
        if direction is None:
            direction = space.inverse_gram(gradient, held).clone()
            noise = objective.summary.rows * objective.summary.level.variance
            direction *= max(_FIRST_GAIN * self.base.misfit, self.base.misfit - noise) / (
                dot(direction, gradient) or 1.0
            )
        # The first refusal is answered by its own pair. Further ones shorten the step ever more.
        share = 0.5 ** (self.failures * (self.failures - 1) / 2) if math.isfinite(norm(direction)) else 0.0
        return self, space.clamp(torch.sub(point, space.scale_by_lr(direction.nan_to_num_()), alpha=share))

    def _newton(self, gradient: Tensor, held: Tensor | None, space: ParameterSpace, weight: float) -> Tensor | None:
        """The inverse Hessian times the `gradient`, in the compact form of Byrd, Nocedal and Schnabel (1994)."""
        if not self.pairs:
            return None
        steps = without(torch.stack([pair.step for pair in self.pairs]), held)
        changes = without(torch.stack([pair.total(weight) for pair in self.pairs]), held)
        mixing, products = _conjugated(as_array(steps @ changes.T), math.sqrt(space.eps))
        if not len(mixing):
            return None

        def mixed(shares: np.ndarray, vectors: Tensor) -> Tensor:
            return vectors.new_tensor(shares @ mixing) @ vectors

        shares = solve_triangular(products, mixing @ as_array(steps @ gradient), check_finite=False)
        latest = mixed(np.eye(len(mixing))[-1], changes)
        scale = products[-1, -1] / (dot(latest, space.inverse_gram(latest, held)) or math.inf)
        direction = space.inverse_gram(gradient - mixed(shares, changes), held) * scale
        left = products.diagonal() * shares - mixing @ as_array(changes @ direction)
        return direction.add_(mixed(solve_triangular(products, left, trans=1, check_finite=False), steps))

    def _preconditioner(self, objective: Objective) -> ParameterSpace:
        plain, summary = objective.task.space, objective.summary
        if self.units is not None:
            return plain.in_units(self.units, alone=True)
        if not (objective.weight and self.curvature > 0 and any(isinstance(b.prior, Smooth) for b in plain.blocks)):
            return objective.space
        return plain.smoothed(summary.length, easing(self.curvature, objective.weight)).in_units(summary.units)

    def _with_pair(self, pair: Pair, objective: Objective) -> "Secants":
        if not (
            0 < (length := norm(pair.step)) < math.inf and 0 < dot(pair.step, pair.total(objective.weight)) < math.inf
        ):
            return self
        # Of unit length, so that their products stay within range.
        pair = Pair(pair.step / length, pair.change / length, None if pair.pull is None else pair.pull / length)
        units, product = objective.summary.units, dot(pair.step, pair.change)
        length = norm(pair.step if units is None else pair.step / units)
        top = self.top or (product and dot(pair.change, objective.space.inverse_gram(pair.change)) / abs(product))
        kept = max(2, min(_MOST_PAIRS, capacity(objective.task.space) // 3))
        return self._replace(pairs=(*self.pairs, pair)[-kept:], curvature=product / length / length, top=top)


def _conjugated(products: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """Combinations of the pairs, each conjugate to the earlier ones that it agrees with; and their `products` s·y.

    A pair of which less than the `least` share is left holds nothing new, and is dropped.
    """
    mixing, products, sizes = np.eye(len(products)), products.copy(), products.diagonal().copy()
    is_kept = np.zeros(len(products), bool)
    for index, size in enumerate(sizes):
        own, later = products[index, index], slice(index + 1, None)
        is_kept[index] = own > least * size > 0
        if is_kept[index]:
            one, other, left = products[index, later], products[later, index], abs(products.diagonal()[later])
            shares = (one + other) / 2 / own
            shares *= (abs(one - other) <= _ASYMMETRY * np.sqrt(own * left)) & (shares**2 * own <= left)
            mixing[later] -= np.outer(shares, mixing[index])
            products[later] -= np.outer(shares, products[index])
            products[:, later] -= np.outer(products[:, index], shares)
    return mixing[is_kept], products[is_kept][:, is_kept]
