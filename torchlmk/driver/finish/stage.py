"""The finish, cycle by cycle: choose the weight, descend, and once nothing is left to gain, check and conclude."""

import math
from functools import partial

import torch
from scipy.special import chdtri
from torch import Tensor

from torchlmk.derivatives.operator import View, without
from torchlmk.derivatives.stack import Source, Stack
from torchlmk.driver.finish import verdicts
from torchlmk.driver.finish.descent import Descent
from torchlmk.driver.finish.objective import Objective, Place
from torchlmk.driver.finish.site import Site
from torchlmk.driver.finish.state import MOST_REVERSALS, Aim, Level, State
from torchlmk.errors import DomainError
from torchlmk.priors.base import Prior
from torchlmk.priors.smooth import LENGTHS, Smooth
from torchlmk.rules.damping import MAX_TRIALS
from torchlmk.rules.determined import is_determined
from torchlmk.rules.noise import LEAST_ROWS, TOO_LOW, correlated_share, tau_for
from torchlmk.rules.stopping import ROUNDING_LEVEL, Verdict, is_nearly_exact, stationary_within
from torchlmk.rules.units import (
    are_unlike,
    block_units,
    effects_of_blocks,
    has_unlike_blocks,
    is_neglecting,
    leading_block,
    quadratic_weight,
    units_from_columns,
    units_from_sizes,
    units_of_blocks,
)
from torchlmk.rules.weight import weigh
from torchlmk.space.vectors import norm

#: A regularized solution is reached to this share of σ² for each degree of freedom: a tenth of its own scatter.
_ACCURACY = 0.01
#: A least-squares solution is sought to the first share of a standard error, and claimed within the second.
_STANDARD_ERRORS, _PROMISED = 0.01, 0.1
#: Trials cannot confirm a decrease of fewer than this many times the resolution.
_RESOLUTIONS = 100
#: Sweeps have reached the given level if their residual is within this factor of it.
_REACHED = 1.25
#: The weight is chosen again if the misfit misses the expected one by this many times the accuracy.
_SURPRISE = 10
#: A model is nonlinear if that accounts for this share of the misfit.
_BENT = 0.01
#: Progress is judged over this many steps.
_RECENT = 3
#: Least squares is out of reach if whole Krylov spaces gain only this share of the misfit in those steps.
_CRAWLING = 0.3
#: The chance that the right level is ruled out.
_FALSE_ALARM = 0.002


class Finish:
    """Moves the parameters of `source`, regularized towards `centre`. `state` is replaced whole, never edited."""

    kind_of_state = State

    def __init__(self, source: Source, centre: Tensor, state: State) -> None:
        self._metric = state.length, state._replace(units=None).space(source.space)
        self._source, self._space, self._centre = source, source.space, centre
        self.state = state
        self.verdict = Verdict()
        #: Of the last cycle: each equation's ‖r‖ before it, and its Krylov steps.
        self.norms: list[float] = []
        self.inner_steps = 0
        self._site = Site(source, state.scales)

    @classmethod
    def start(cls, source: Source, centre: Tensor, state: State) -> "Finish":
        finish, space, units = cls(source, centre, state), source.space, None
        if has_unlike_blocks(space):
            stack = finish._site.here()
            units = units_of_blocks(
                space, effects_of_blocks(space, [stack.columns if space.diagonal else stack.pull(stack.probe)])
            )
        elif space.euclidean and finish._site.here().rows >= space.size:
            units = units_from_sizes(centre, lambda: finish._site.here().columns)
        finish.state = state._replace(units=units, needs_weight=state.aim not in (Aim.LEAST_SQUARES, Aim.EXACT))
        return finish

    @property
    def shared(self) -> State:
        return self.state

    @property
    def weight(self) -> float:
        """As the caller sees it."""
        return self.state.weight / self.state.unit_variance

    @property
    def any_failure(self) -> BaseException | None:
        return self._site.any_failure

    def priors(self) -> list[Prior | None]:
        """Each block's, with what the data have chosen."""
        space, found = self._objective.space, []
        for block, unit in zip(space.blocks, block_units(space), strict=True):
            prior = block.prior and block.prior._with(weight=self.weight / unit**2 or None)
            if prior is not None and block.level_set is not None:
                prior = prior._with(values=block.level_set.values(block.level_set.state["latent"]).tolist())
            found.append(
                prior and prior._with(length=block.level_set.state["length"] if block.level_set else block.length)
            )
        return found

    def close(self) -> None:
        self._site.forget()

    def cycle(self) -> None:
        """Take one step, or reach a verdict. If this raises, the parameters and `state` are as before."""
        point, state = self._space.read(), self.state
        try:
            self.norms, self.inner_steps = self._site.here().norms, 0
            if not (self.state.needs_weight and self._weigh_and_jump(point)):
                self._descend(point)
        except BaseException:
            self._space.write(point)
            self.state, self.verdict, self._site = state, Verdict(), Site(self._source, state.scales)
            raise

    def is_defined_at(self, point: Tensor) -> bool:
        """Leaves the parameters there."""
        with torch.enable_grad():
            return math.isfinite(self._site.misfit_at(point))

    def leaves_noise(self) -> bool:
        return not correlated_share(self._site.here().parts(), self.state.dof / self._site.here().rows)

    def is_nonlinear(self, other: Tensor) -> bool:
        """Whether the linear model about the iterate misses the residual at `other` by a good share of the misfit."""
        point, stack = self._space.read(), self._site.here()
        predicted = stack.residual - stack.push(point - other)
        try:
            there = self._site.visit(other)
            if there is None or not math.isfinite(there.misfit):
                return False
            rounding = stack.eps * there.misfit
            return stack.norm_of(there.residual - predicted) ** 2 > _BENT * stack.misfit + rounding
        finally:
            self._site.return_to(point, stack)

    @property
    def _objective(self) -> Objective:
        state = self.state
        if self._metric[0] != state.length:
            self._metric = state.length, state._replace(units=None).space(self._space)
        return Objective(
            self._metric[1].in_units(state.units, alone=state.has_column_units), self._centre, state.weight
        )

    def _move_to(self, place: Place) -> None:
        self._site.move_to(place.point)
        self.state = self.state._replace(covector=place.covector if self._objective.is_clipped else None)

    def _weigh_and_jump(self, point: Tensor) -> bool:
        """Choose the weight, and go to the linear model's solution for it if that is better. Says whether it did."""
        stack, former = self._site.here(), self.state
        # Any weight tells the objective that there will be one.
        objective = Objective(self._objective.space, self._centre, former.weight or math.ulp(0.0))
        place, given = objective.place(point, former.covector), 1.0 if former.aim is Aim.GIVEN else None
        operator, held, _ = objective.linearize(stack, place)
        fixed = quadratic_weight(self._space.blocks[leading_block(self._space)])
        if former.aim is Aim.UNSTATED and fixed is not None:
            given = former.unit_variance
        choose = partial(weigh, is_trusted=former.loss != "squares" or former.aim is Aim.UNSTATED, fixed=fixed)
        # The likelihood needs the whole signal, of which the residual of a solution has lost too much.
        is_model = any(isinstance(block.prior, Smooth) for block in self._space.blocks)
        choose, is_warm = partial(choose, is_model=is_model), bool(former.weight) and not is_model
        if is_warm:
            choice = choose(operator, held, stack.residual, stack.probe, given, solved_for=former.weight)
        else:
            # Sweeps that have reached the given level bear it out for now.
            is_reached = given is not None and stack.misfit <= _REACHED**2 * sum(stack.entries)
            is_rough = is_reached and not (stack.is_explicit or objective.is_clipped)
            at_centre = stack.residual - operator.push(without(place.offset, held))
            choice = choose(operator, held, at_centre, stack.probe, given, is_rough=is_rough)
            is_open = any(isinstance(block.prior, Smooth) and not block.prior.length for block in self._space.blocks)
            for length in LENGTHS[1:] if is_open and former.covector is None else ():
                # The length under which the data are likeliest.
                other = objective.in_space(former._replace(length=length).space(self._space)).linearize(stack, place)[0]
                rival = choose(other, held, at_centre, stack.probe, given or choice.variance)
                if rival.surprise >= choice.surprise:
                    break
                choice, former = rival, former._replace(length=length)
        self.inner_steps += choice.data.steps
        self.state = former.after(choice)
        if self.state.weight == former.weight:
            return False
        covector = choice.data.covector(self.state.weight)
        if is_warm:
            return self._jump(stack, place, covector.mul_(1 - self.state.weight / former.weight), held)
        if objective.is_clipped and former.covector is None:
            return self._enter(covector)
        return math.isfinite(choice.misfit) and self._jump(stack, place, covector - without(place.covector, held), held)

    def _jump(self, stack: Stack, place: Place, step: Tensor, held: Tensor | None) -> bool:
        objective, tolerance = self._objective, self._tolerance(stack, place.point)
        target = objective.moved(place, objective.space.scale_by_lr(step), held)
        if (
            objective.value(target, self._site.misfit_at(target.point))
            >= objective.value(place, stack.misfit) - tolerance
        ):
            self._site.return_to(place.point, stack)
            return False
        self._move_to(target)
        return True

    def _enter(self, covector: Tensor) -> bool:
        """The sweeps' point has no known norm, so the descent starts from this `covector`, or from nearer to x0."""
        for halvings in range(MAX_TRIALS):
            target = self._objective.reached_by(covector / 2**halvings)
            if math.isfinite(self._site.misfit_at(target.point)):
                break
        self._move_to(target)
        return True

    def _tolerance(self, stack: Stack, point: Tensor) -> float:
        """The decrease of the objective that is not worth a step."""
        state = self.state
        if state.weight:
            return _ACCURACY * state.level.variance * max(state.dof, 1.0)
        variance = stack.misfit / stack.rows if state.loss == "squares" else 1.0
        statistical = _STANDARD_ERRORS**2 * variance if state.aim in (Aim.GIVEN, Aim.FOUND) else 0.0
        return max(statistical, self._resolution(stack, point))

    def _resolution(self, stack: Stack, point: Tensor) -> float:
        """Below this decrease, the computed ‖r‖² says nothing."""
        return 4 * stack.eps * stack.misfit + 2 * math.sqrt(stack.misfit) * self._rounding(stack, point)

    def _rounding(self, stack: Stack, point: Tensor) -> float:
        # A solution at 0 has no size of its own, and is reached once it is rounding noise of the start.
        return stack.eps * norm((point.abs() + stack.eps * self._centre.abs()) * stack.columns)

    def _descend(self, point: Tensor) -> None:
        stack, state, objective = self._site.here(), self.state, self._objective
        place, tolerance = objective.place(point, state.covector), self._tolerance(stack, point)
        descent = Descent(objective, stack, place, tolerance, self._site.misfit_at)
        is_idle = (
            bool(state.weight) and len(state.gains) == _RECENT and sum(state.gains) <= tolerance * self._space.pace
        )
        alpha = None if is_idle else descent.plan(state.alpha)
        self.inner_steps += descent.model.steps
        if alpha is not None:
            least = max(4 * stack.eps * stack.misfit, tolerance * stack.eps**0.25 if state.weight else tolerance / 4)
            if (taken := descent.take(alpha, least)) is not None:
                self.state = state._replace(alpha=taken[1], gains=(*state.gains, taken[2])[-_RECENT:])
                self._move_to(taken[0])
                is_exhausted = not descent.model.can_grow and not descent.model.is_complete
                is_crawling = len(state.gains) == _RECENT and sum(self.state.gains) <= _CRAWLING * stack.misfit
                if state.aim is Aim.LEAST_SQUARES and is_exhausted and is_crawling:
                    self._change_course()
                return
            if self._site.failure is not None and not isinstance(self._site.failure, DomainError | FloatingPointError):
                raise self._site.failure
            self._site.return_to(point, stack)
        shortfall = 0.0 if alpha is None else descent.decrease(0.0)
        if state.weight:
            self._conclude_regularized(stack, point, descent.held, shortfall)
        else:
            self._conclude_least_squares(stack, point, descent.held, shortfall)
            if alpha is None and self.verdict != Verdict():
                self._move_to(descent.polish())

    def _change_course(self) -> None:
        """Least squares is out of reach: because of the units, or else because the problem is ill-posed."""
        state, stack = self.state, self._site.here()
        may_rescale = self._space.euclidean and not state.has_column_units and stack.rows >= self._space.size
        if may_rescale and are_unlike(stack.columns):
            self.state = state.in_column_units(stack)
        else:
            units = None if state.has_column_units else state.units
            self.state = state._replace(
                aim=Aim.RESORT, needs_weight=True, alpha=0.0, units=units, has_column_units=False
            )

    def _conclude_regularized(self, stack: Stack, point: Tensor, held: Tensor | None, shortfall: float) -> None:
        state, variance = self.state, self.state.level.variance
        if state.expected is not None and abs(stack.misfit - state.expected) > _SURPRISE * self._tolerance(
            stack, point
        ):
            self.state = state._replace(needs_weight=True)
        elif self._rescales_equations(stack):
            self.state = self.state._replace(weight=0.0, needs_weight=True)
        elif state.aim is not Aim.RESORT and not self._space.has_priors and self._is_determined(stack, point, held):
            self.state = state.in_column_units(stack)._replace(weight=0.0, covector=None)
        else:
            self.state = verdicts.with_outliers_set_aside(state, stack)
            self.verdict = verdicts.estimate(self.state, stack, shortfall <= variance * max(state.dof, 1.0))

    def _is_determined(self, stack: Stack, point: Tensor, held: Tensor | None) -> bool:
        state, variance = self.state, self.state.level.variance
        # A metric that couples the unknowns has a say in those that the data do not see.
        if not self._space.diagonal and not stack.columns.all():
            return False

        def dof_from_zero() -> float:
            if not self._centre.any():
                return state.dof
            operator = View(stack, self._space.in_units(units_from_columns(stack.columns, 1.0), alone=True))
            return weigh(operator, held, stack.residual - stack.push(without(point, held)), stack.probe, variance).dof

        sizes = torch.maximum(point.abs(), (point - self._centre).abs())
        return is_determined(stack, held, sizes, variance, state.dof, state.krylov_steps, dof_from_zero)

    def _rescales_equations(self, stack: Stack) -> bool:
        """Where the level is to be found, give equations with clearly more or less noise than the rest their own."""
        state, count = self.state, len(stack.norms)
        if state.aim is not Aim.FOUND or state.reversals >= MOST_REVERSALS or min(stack.entries) < LEAST_ROWS:
            return False
        pairs = zip(stack.norms, state.scales, stack.entries, strict=True)
        levels = [size / scale / math.sqrt(entries) for size, scale, entries in pairs]
        if not min(levels) > 0 or max(levels) <= (TOO_LOW * tau_for(min(stack.entries), count)) ** 2 * min(levels):
            return False
        mean = math.sqrt(stack.misfit / sum(stack.entries))
        scales = [scale * level / mean for scale, level in zip(state.scales, levels, strict=True)]
        self.state = state._replace(scales=scales, reversals=state.reversals + 1, alpha=0.0)
        self._site.rescale(scales)
        return True

    def _conclude_least_squares(self, stack: Stack, point: Tensor, held: Tensor | None, shortfall: float) -> None:
        state = self.state
        if state.aim in (Aim.GIVEN, Aim.FOUND):
            if self._rescales_equations(stack):
                return
            free = int(without(stack.columns, held).count_nonzero())
            spare = sum(stack.entries) - free
            found = stack.misfit / spare if spare > 0 else None
            is_too_low = stack.misfit > TOO_LOW**2 * chdtri(max(spare, 1), _FALSE_ALARM)
            level = Level(state.level.variance, found, state.aim is Aim.GIVEN and is_too_low)
            self.state = verdicts.with_outliers_set_aside(state._replace(level=level, dof=free), stack)
            unseen = _RESOLUTIONS * self._resolution(stack, point)
            is_minimum = shortfall <= max(_PROMISED**2 * max(self.state.level.found or 0.0, level.variance), unseen)
            self.verdict = verdicts.estimate(self.state, stack, is_minimum)
            return
        size, rounding = math.sqrt(stack.misfit), self._rounding(stack, point)
        if not size or is_nearly_exact(stack.eps, rounding / size):
            self.verdict = ROUNDING_LEVEL
            return
        gradient, least = without(stack.gradient, held) / size, stationary_within(stack.eps, rounding / size)
        is_stationary = not is_neglecting(
            self._space,
            point,
            gradient,
            stack.columns,
            size,
            least,
            lambda to: size - math.sqrt(self._site.misfit_at(to)),
        )
        self._site.return_to(point, stack)
        # A derivative that is wrong predicts nothing either, but leaves a gradient that matters.
        is_small = norm(gradient * point) <= least * (size + rounding / stack.eps)
        is_small &= shortfall == 0 or bool(point.any())
        verdict = verdicts.least_squares(state, stack, is_stationary and is_small)
        if is_stationary or state.has_column_units or not self._space.euclidean:
            self.verdict = verdict
        else:
            self.state = state.in_column_units(stack)
