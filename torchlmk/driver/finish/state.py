"""What the finish carries from cycle to cycle."""

import math
from enum import IntEnum
from typing import NamedTuple

from torch import Tensor

from torchlmk.derivatives.stack import Source, Stack
from torchlmk.priors.smooth import LENGTHS
from torchlmk.rules.noise import TOO_LOW, check_rows
from torchlmk.rules.units import units_from_columns
from torchlmk.rules.weight import Weighing
from torchlmk.space.parameters import ParameterSpace

#: A weight whose choices have turned round this often is kept.
MOST_REVERSALS = 3
#: A new choice within this factor confirms the weight, which changes the error by about a percent.
_SAME_WEIGHT = 1.6
#: So does one whose degrees of freedom differ from the last choice by no more than this.
_SAME_DOF = 1e-3


class Aim(IntEnum):
    GIVEN = 0  # the best estimate at the given noise level
    FOUND = 1  # the same, at a level from the data
    LEAST_SQUARES = 2
    EXACT = 3
    RESORT = 4  # as FOUND, because the least-squares solution was out of reach
    UNSTATED = 5  # as FOUND, because there is a prior; its weight refers to the plain residual


class Level(NamedTuple):
    """What the data say about the noise, in the scaled residual."""

    variance: float = 1.0  # the one that the weight rests on
    found: float | None = None  # None if the data cannot show it
    is_too_low: bool = False  # whether they rule out the given one, and a good deal more


class State(NamedTuple):
    aim: Aim
    scales: list[float]  # each equation's residual is divided by its own
    loss: str = "squares"
    length: float = LENGTHS[0]  # of a prior that leaves it open, as a share of the extent
    units: Tensor | None = None
    has_column_units: bool = False
    weight: float = 0.0
    needs_weight: bool = False
    level: Level = Level()
    dof: float = 0.0
    #: The ‖r‖² that the choice of the weight expected, or None once a second choice has confirmed it.
    expected: float | None = None
    krylov_steps: int = 0
    trend: float = 0.0  # the logarithm of the last change in the weight
    reversals: int = 0
    alpha: float = 0.0
    gains: tuple[float, ...] = ()  # the decreases of the last few steps
    covector: Tensor | None = None  # of the offset from x0, for a callable metric

    @property
    def unit_variance(self) -> float:
        """The variance of the scaled noise that the reported weight is relative to: the given one, or the found."""
        if self.aim is Aim.UNSTATED:
            return self.scales[0] ** -2
        return 1.0 if self.aim is Aim.GIVEN else self.level.variance or 1.0

    def space(self, plain: ParameterSpace) -> ParameterSpace:
        """With the metric that the finish has come to."""
        smoothed = plain if self.length == LENGTHS[0] else plain.smoothed(self.length)
        return smoothed.in_units(self.units, alone=self.has_column_units)

    def in_column_units(self, stack: Stack) -> "State":
        return self._replace(units=units_from_columns(stack.columns, 1.0), has_column_units=True, alpha=0.0, gains=())

    def after(self, choice: Weighing) -> "State":
        """With the weight of a new `choice`, unless that confirms the present one."""
        noise = choice.noise
        is_too_low = self.aim is Aim.GIVEN and self.loss == "squares" and noise.exceeds(TOO_LOW**2)
        level = Level(float(choice.variance), float(noise.variance) if noise.is_known else None, bool(is_too_low))
        steps = max(self.krylov_steps, choice.data.steps)
        state = self._replace(needs_weight=False, level=level, dof=choice.dof, gains=(), krylov_steps=steps)
        if not self.weight:
            return state._replace(weight=choice.weight, expected=choice.misfit, trend=0.0)
        change = math.log(choice.weight / self.weight)
        # Beyond either end of the spectrum all weights are alike, and data that show no noise would lower it forever.
        is_immaterial = not self.reversals and abs(choice.dof - self.dof) <= _SAME_DOF
        if abs(change) <= math.log(_SAME_WEIGHT) or is_immaterial:
            return state._replace(expected=None, gains=self.gains)
        reversals = self.reversals + (change * self.trend < 0)
        return state._replace(
            weight=self.weight * math.exp(change / (1 + reversals)),
            expected=None if reversals >= MOST_REVERSALS else math.inf if reversals else choice.misfit,
            trend=change,
            reversals=reversals,
        )


def first_state(source: Source, delta: list[float] | str | None, stds: list[float] | None, loss: str) -> State:
    stack = Stack(source, [1.0] * source.count)
    if isinstance(delta, list):
        stds = [level / math.sqrt(max(count, 1)) for level, count in zip(delta, stack.entries, strict=True)]
    stack.close()
    if stds is not None and any(stds):
        # An exact equation among noisy ones gets a large weight, but one that leaves the others their digits.
        exact = min(filter(None, stds)) * stack.eps**0.25
        return State(Aim.GIVEN, [std or exact for std in stds], loss)
    if delta == "auto":
        check_rows(stack.sizes, "in all")
    aim = Aim.EXACT if stds else Aim.FOUND if delta else Aim.UNSTATED if source.space.has_priors else Aim.LEAST_SQUARES
    return State(aim, [math.hypot(*stack.norms) / math.sqrt(stack.rows) or 1.0] * source.count)
