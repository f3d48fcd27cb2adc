"""What the finish carries from cycle to cycle."""

import math
from enum import IntEnum
from typing import NamedTuple

from torch import Tensor

from torchlmk.rules.weight import Weighing

#: A given standard deviation is called too low if the data rule out this multiple of it.
TOO_LOW = 1.15
#: A weight whose choices have turned round this often is kept.
MOST_REVERSALS = 3
#: A new choice within this factor confirms the weight, which changes the error by about a percent.
_SAME_WEIGHT = 1.6


class Aim(IntEnum):
    GIVEN = 0  # the best estimate at the given noise level
    FOUND = 1  # the same, at a level from the data
    LEAST_SQUARES = 2
    EXACT = 3
    RESORT = 4  # as FOUND, because the least-squares solution was out of reach


class Level(NamedTuple):
    """What the data say about the noise, in the scaled residual."""

    variance: float = 1.0  # the one that the weight rests on
    found: float | None = None  # None if the data cannot show it
    is_too_low: bool = False  # whether they rule out the given one, and a good deal more


class State(NamedTuple):
    aim: Aim
    scales: list[float]  # each equation's residual is divided by its own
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
        return 1.0 if self.aim is Aim.GIVEN else self.level.variance or 1.0

    def after(self, choice: Weighing) -> "State":
        """With the weight of a new `choice`, unless that confirms the present one."""
        noise = choice.noise
        is_too_low = self.aim is Aim.GIVEN and noise.exceeds(TOO_LOW**2)
        level = Level(choice.variance, noise.variance if noise.is_known else None, is_too_low)
        steps = max(self.krylov_steps, choice.data.steps)
        state = self._replace(needs_weight=False, level=level, dof=choice.dof, gains=(), krylov_steps=steps)
        if not self.weight:
            return state._replace(weight=choice.weight, expected=choice.misfit, trend=0.0)
        change = math.log(choice.weight / self.weight)
        if abs(change) <= math.log(_SAME_WEIGHT):
            return state._replace(expected=None, gains=self.gains)
        reversals = self.reversals + (change * self.trend < 0)
        return state._replace(
            weight=self.weight * math.exp(change / (1 + reversals)),
            expected=None if reversals >= MOST_REVERSALS else math.inf if reversals else choice.misfit,
            trend=change,
            reversals=reversals,
        )
