"""The finish, cycle by cycle: choose the weight, descend, and once nothing is left to gain, conclude."""

import math
from functools import partial

import torch
from torch import Tensor

from torchlmk.derivatives.stack import Source, Stack
from torchlmk.driver.finish.accuracy import Accuracy
from torchlmk.driver.finish.conclusion import Conclusion
from torchlmk.driver.finish.descent import Descent
from torchlmk.driver.finish.objective import Objective, Place
from torchlmk.driver.finish.site import Site
from torchlmk.driver.finish.state import Aim, State
from torchlmk.errors import DomainError
from torchlmk.priors.base import Prior
from torchlmk.priors.smooth import LENGTHS, Smooth
from torchlmk.rules.damping import MAX_TRIALS
from torchlmk.rules.noise import correlated_share
from torchlmk.rules.stopping import Verdict
from torchlmk.rules.units import (
    are_unlike,
    block_units,
    effects_of_blocks,
    has_unlike_blocks,
    leading_block,
    quadratic_weight,
    units_from_sizes,
    units_of_blocks,
)
from torchlmk.rules.weight import weigh
from torchlmk.space.vectors import without

#: Sweeps have reached the given level if their residual is within this factor of it.
_REACHED = 1.25
#: A model is nonlinear if that accounts for this share of the misfit.
_BENT = 0.01
#: Progress is judged over this many steps.
_RECENT = 3
#: Least squares is out of reach if whole Krylov spaces gain only this share of the misfit in those steps.
_CRAWLING = 0.3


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
        return Accuracy(stack, point, self._centre).tolerance(self.state)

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
        self.state, self.verdict = Conclusion(self._site, stack, point, self._centre, descent.held, shortfall).of(state)
        if not state.weight and alpha is None and self.verdict != Verdict():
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
