"""The finish for penalties: accelerated proximal gradient steps on all equations, and a search for the weight.

A twin of the iterate follows data to which random signs have been added. How much of them it fits is the number of
degrees of freedom, for any penalty or denoiser (Ramani, Blu and Unser's Monte-Carlo estimate of the risk).
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlmk.derivatives.equation import UNDEFINED, is_undefined
from torchlmk.derivatives.operator import View
from torchlmk.derivatives.stack import Source, Stack
from torchlmk.driver.finish import verdicts
from torchlmk.driver.finish.state import Aim, Level, State
from torchlmk.inner.ritz import Quadratic
from torchlmk.priors.base import Prior
from torchlmk.rules.noise import tolerated_excess
from torchlmk.rules.spectral_noise import LEAST_DIRECTIONS
from torchlmk.rules.stopping import Verdict
from torchlmk.rules.units import block_units, has_unlike_blocks, units_of_blocks
from torchlmk.space.vectors import dot, norm, without

#: Each degree of freedom is counted this often. Edges gain less from extra damping than a quadratic penalty does.
DOF_FACTOR = 1.2
#: The first weight, relative to the scatter that noise gives one entry of the gradient; and the factor between two.
#: The search comes from above, where steps converge soonest. At small weights the twin lags, and flatters them.
_FIRST_WEIGHT, _WEIGHT_STEP = 2.0, 2.0
_MOST_WEIGHTS = 30
#: Penalties cost contrast, so the error in x is least this many steps below the weight of least risk.
_BELOW = 0.4
#: The twin's signs, relative to the noise.
_DISTURBANCE = 0.5
#: The cycles for one weight are limited: in the search, and at the end.
_STEPS_PER_CYCLE, _ROUGH_CYCLES, _FINE_CYCLES = 15, 12, 40
#: A weight is done when a cycle moves the prediction by less than this share of σ² for each degree of freedom:
#: in the search, and at the end.
_ROUGH, _FINE = 0.02, 0.002
#: Where the data say little, only the penalty moves x, and the prediction does not show it. So the gradient step and
#: the proximal step must also cancel, up to this share of the latter.
_ROUGH_BALANCE, _FINE_BALANCE = 0.2, 0.06
_LANCZOS_STEPS, _STEP_MARGIN = 6, 1.1
_MOST_HALVINGS = 40
#: A residual within this many rounding errors of ‖A‖·‖x‖ shows no noise, and the twin cannot count there.
_ROUNDINGS = 30


class Chain(NamedTuple):
    point: Tensor
    previous: Tensor
    warm: dict[int, Any]
    residual: Tensor | None = None  # at the end of the last cycle


class Trial(NamedTuple):
    misfit: float
    dof: float
    level: Level


class Search(NamedTuple):
    """`trials` holds the weights that are done, by their power of the factor between two."""

    shared: State
    first_weight: float
    step: float
    chain: Chain
    twin: Chain | None
    trials: dict[int, Trial]
    power: float = 0.0
    momentum: int = 0
    cycles: int = 0
    is_last: bool = False


class ProximalFinish:
    """Has the interface of `Finish`. `state` is replaced whole, never edited."""

    kind_of_state = Search

    def __init__(self, source: Source, centre: Tensor, state: Search) -> None:
        self._source, self._space, self.state = source, source.space.in_units(state.shared.units), state
        self.verdict = Verdict()
        self.norms: list[float] = []
        self.inner_steps = 0
        self.any_failure: BaseException | None = None
        self._signs: Tensor | None = None
        self._imbalance = math.inf
        self._units = block_units(self._space)
        self._last: tuple[Tensor, Tensor] | None = None  # the point and the gradient of the last step

    @property
    def shared(self) -> State:
        return self.state.shared

    @classmethod
    def start(cls, source: Source, centre: Tensor, shared: State) -> "ProximalFinish":
        space, stack = source.space, Stack(source, shared.scales)
        stack.prepare(may_build=False)
        pulled = stack.pull(stack.probe)
        if has_unlike_blocks(space):
            # One step length serves all blocks, so each gets the same largest curvature.
            owners = torch.cat([torch.full_like(part, k).reshape(-1) for k, part in enumerate(space.split(pulled))])
            curvatures = [_curvature(View(stack, space), pulled, owners != k) for k in range(len(space.blocks))]
            shared = shared._replace(units=units_of_blocks(space, list(map(math.sqrt, curvatures))))
        step = 1 / (_STEP_MARGIN * _curvature(View(stack, space.in_units(shared.units)), pulled, None) or 1.0)
        stack.close()
        block, piece = next((b, p) for b, p in zip(space.blocks, space.split(pulled), strict=True) if b.shrink)
        assert block.prior is not None
        noise = norm(piece.reshape(-1)) / math.sqrt(piece.numel()) or 1.0
        chain = Chain(space.read(), space.read(), {})
        variance = max(stack.misfit / stack.rows, shared.aim is Aim.GIVEN) if shared.loss == "squares" else 1.0
        shared = shared._replace(level=Level(variance or 1.0))
        weight = block.prior._first_weight(_FIRST_WEIGHT * noise * math.sqrt(shared.level.variance), step)
        return cls(
            source,
            centre,
            Search(
                shared,
                weight,
                step,
                chain,
                chain,
                {},
                is_last=all(b.prior.weight for b in space.blocks if b.shrink and b.prior),
            ),
        )

    @property
    def weight(self) -> float:
        """As the caller sees it."""
        return next(p.weight or 0.0 for p, b in zip(self.priors(), self._space.blocks, strict=True) if p and b.shrink)

    def priors(self) -> list[Prior | None]:
        """Each block's, with the weight that the data have chosen."""
        factor = 1 / self.shared.unit_variance
        return [
            block.prior._with(weight=block.prior._scaled(weight, factor))
            if block.prior and block.shrink
            else block.prior
            for block, weight in zip(self._space.blocks, self._weights(), strict=True)
        ]

    def close(self) -> None:
        """No graph outlives a cycle."""

    def _weights(self) -> list[float]:
        """Of each block's penalty, beside the scaled residual; 0 where there is none."""
        common = self.state.first_weight * _WEIGHT_STEP**self.state.power
        return [
            block.prior._scaled(block.prior.weight, self.shared.unit_variance) or block.prior._scaled(common, 1 / unit)
            if block.shrink and block.prior
            else 0.0
            for block, unit in zip(self._space.blocks, self._units, strict=True)
        ]

    def cycle(self) -> None:
        """Take some steps, and judge the weight if they have settled. If this raises, nothing has changed."""
        point, state = self._space.read(), self.state
        try:
            self._cycle()
            self._space.write(self.state.chain.point)
        except BaseException:
            self._space.write(point)
            self.state, self.verdict = state, Verdict()
            raise

    def _cycle(self) -> None:
        state, weights, self._last = self.state, self._weights(), None
        if self._signs is None:
            stack = self._stack(state.chain.point)
            self._signs = stack.probe
            stack.close()
        size = _DISTURBANCE * math.sqrt(state.shared.level.variance)
        self.inner_steps = _STEPS_PER_CYCLE
        for _ in range(_STEPS_PER_CYCLE):
            state = self._advance(state, weights, size * self._signs)
        stack = self._stack(state.chain.point)
        stack.close()
        self.norms, shared, entries = stack.norms, state.shared, sum(stack.entries)
        if state.twin is not None:
            other = self._stack(state.twin.point)
            other.close()
            dof = stack.ranks.total(dot(self._signs, other.residual - stack.residual)) / size
            shared = shared._replace(dof=min(max(dof, 0.0), entries - 1.0))
        former = state.chain.residual
        is_comparable = stack.ranks.agree(former is not None and former.shape == stack.residual.shape)
        change = math.inf if former is None or not is_comparable else stack.norm_of(stack.residual - former) ** 2
        error = shared.level.variance * max(shared.dof, 1.0)
        # Where the residual is still far above the noise, its excess is the risk.
        excess = max(0.0, stack.misfit - shared.level.variance * entries)
        tolerance = _FINE * error if state.is_last else _ROUGH * (error + excess)
        chain = state.chain._replace(residual=stack.residual)
        self.state = state = state._replace(shared=shared, chain=chain, cycles=state.cycles + 1)
        is_balanced = self._imbalance <= (_FINE_BALANCE if state.is_last else _ROUGH_BALANCE)
        most_cycles = _FINE_CYCLES if state.is_last else _ROUGH_CYCLES
        if not (change <= tolerance and is_balanced) and state.cycles < most_cycles:
            return
        level = _level(shared, stack)
        if not state.is_last:
            self.state = _next_weight(state, Trial(stack.misfit, shared.dof, level))
            return
        if stack.misfit * state.step <= (_ROUNDINGS * stack.eps * norm(state.chain.point)) ** 2:
            level = level._replace(found=None)
        self.state = state._replace(shared=shared._replace(level=level, weight=max(weights)))
        self.verdict = verdicts.estimate(self.shared, stack, change <= error)

    def _advance(self, state: Search, weights: list[float], disturbance: Tensor) -> Search:
        """One step of both chains. A step length that the curvature or the model does not bear is halved."""
        for halvings in range(_MOST_HALVINGS):
            share = state.momentum / (state.momentum + 3)
            try:
                chain, is_turning, is_stable = self._step(state.chain, share, state.step, weights, None)
                twin = state.twin and self._step(state.twin, share, state.step, weights, disturbance)[0]
            except UNDEFINED as error:
                if not is_undefined(error) or halvings == _MOST_HALVINGS - 1:
                    raise
                self.any_failure, is_stable = error, False
                back = [one and one._replace(point=one.previous) for one in (state.chain, state.twin)]
                state = state._replace(chain=back[0] or state.chain, twin=back[1])
            if is_stable:
                return state._replace(chain=chain, twin=twin, momentum=0 if is_turning else state.momentum + 1)
            state = state._replace(step=state.step / 2, momentum=0)
        return state

    def _step(
        self, chain: Chain, share: float, step: float, weights: list[float], disturbance: Tensor | None
    ) -> tuple[Chain, bool, bool]:
        """The next chain; whether momentum has overshot; and whether the step length suits the curvature."""
        space = self._space
        ahead = space.clamp(torch.lerp(chain.previous, chain.point, 1 + share))
        stack = self._stack(ahead)
        gradient = stack.gradient if disturbance is None else stack.pull(stack.residual - disturbance)
        stack.close()
        strengths = [
            block.prior._strength(weight, step * unit**2) if block.prior else 0.0
            for block, weight, unit in zip(space.blocks, weights, self._units, strict=True)
        ]
        descended = torch.sub(ahead, space.inverse_gram(gradient), alpha=step)
        point, warm = space.shrink(descended, strengths, chain.warm)
        is_stable = True
        if disturbance is None:
            if self._last is not None:
                moved, change = ahead - self._last[0], gradient - self._last[1]
                squares = dot(change, space.inverse_gram(change))
                # A step may exceed the inverse curvature along the last move by a third, before errors grow.
                is_stable = step * squares <= 4 / 3 * abs(dot(change, moved)) + math.sqrt(stack.eps) * stack.misfit
            self._imbalance = norm(point - ahead) / (
                norm(point - space.clamp(descended)) + space.eps * norm(point) or 1.0
            )
            self._last = (ahead, gradient) if is_stable else None
        is_turning = dot(ahead - point, point - chain.point) > 0
        return chain._replace(point=point, previous=chain.point, warm=warm), is_turning, is_stable

    def _stack(self, point: Tensor) -> Stack:
        self._space.write(point)
        return Stack(self._source, self.shared.scales)


def _curvature(operator: View, start: Tensor, held: Tensor | None) -> float:
    """About the largest eigenvalue of A* A, among the entries that are not `held`."""
    spectrum = Quadratic(operator, held, without(start, held))
    while spectrum.can_grow and spectrum.steps < _LANCZOS_STEPS:
        spectrum.grow()
    return float(spectrum.values.max(initial=0.0))


def _level(shared: State, stack: Stack) -> Level:
    if shared.loss != "squares":
        return verdicts.with_outliers_set_aside(shared, stack).level
    spare = sum(stack.entries) - shared.dof
    found = stack.misfit / spare
    is_too_low = shared.aim is Aim.GIVEN and found > tolerated_excess(int(spare)) ** 2
    variance = 1.0 if shared.aim is Aim.GIVEN and not is_too_low else found or shared.level.variance
    return Level(variance, found if found and spare >= LEAST_DIRECTIONS else None, is_too_low)


def _next_weight(state: Search, trial: Trial) -> Search:
    """Go on beyond the weight of least risk, until it has a neighbour on both sides; then end between them."""
    trials = state.trials | {round(state.power): trial}
    # Regularization leaves signal in the residual, so the weakest one says most about the noise.
    level = min((one.level for one in trials.values()), key=lambda one: one.found or one.variance)
    risks = {power: one.misfit + 2 * DOF_FACTOR * level.variance * one.dof for power, one in trials.items()}
    best = min(risks, key=risks.__getitem__)
    state = state._replace(shared=state.shared._replace(level=level), trials=trials, cycles=0)
    missing = [power for power in (best - 1, best + 1) if power not in trials]
    if missing and len(trials) < _MOST_WEIGHTS:
        return state._replace(power=missing[0], chain=state.chain._replace(residual=None))
    lower, higher = (risks.get(power, math.inf) - risks[best] for power in (best - 1, best + 1))
    shift = (lower - higher) / (2 * (lower + higher)) if 0 < lower + higher < math.inf else 0.0
    shared = state.shared._replace(dof=trials[best].dof)
    return state._replace(shared=shared, power=best + shift - _BELOW, twin=None, trials={}, is_last=True)
