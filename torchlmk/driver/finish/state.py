"""What the finish carries from cycle to cycle."""

from enum import IntEnum
from typing import NamedTuple

from torch import Tensor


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
    reversals: int = 0  # the choices that did not lower the weight
    alpha: float = 0.0
    gains: tuple[float, ...] = ()  # the decreases of the last few steps
    covector: Tensor | None = None  # of the offset from x0, for a callable metric

    @property
    def unit_variance(self) -> float:
        """The variance of the scaled noise that the reported weight is relative to: the given one, or the found."""
        return 1.0 if self.aim is Aim.GIVEN else self.level.variance or 1.0
