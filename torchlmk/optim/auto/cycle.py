"""What a phase is told at the end of a cycle, and what it may answer."""

import math
from enum import Enum, auto
from typing import Any, NamedTuple

from torch import Tensor

from torchlmk.rules.record import Step, squared, unit_of
from torchlmk.space.parameters import ParameterSpace


class Event(Enum):
    GOES_ON = auto()
    FAILED = auto()  # this kind of step does not suit the problem
    IDLE = auto()  # it no longer gains
    FITS = auto()  # the equations are at their level
    DONE = auto()  # there is an answer
    CHANGED = auto()  # the equations are no longer the same


class Cycle(NamedTuple):
    steps: list[Step]
    start: Tensor
    end: Tensor
    centre: Tensor  # x0
    space: ParameterSpace
    options: dict[str, Any]
    is_loss: bool  # whether the equations are roots of losses

    @property
    def finishes(self) -> bool:
        return bool(self.options["finish"])

    @property
    def norms(self) -> list[float]:
        """By equation."""
        return [step.residual for step in sorted(self.steps)]

    @property
    def misfit(self) -> float:
        """‖r‖, in units of the thresholds."""
        return math.hypot(*(step.residual / unit_of(step.threshold) for step in self.steps))

    @property
    def excess(self) -> float:
        """The squares of what the residuals have beyond their thresholds."""
        return sum(
            squared(max(0.0, step.residual / step.threshold - 1) if step.threshold > 0 else step.residual)
            for step in self.steps
            if not step.loped
        )

    @property
    def has_level(self) -> bool:
        return not all(math.isnan(step.threshold) for step in self.steps)

    @property
    def is_network(self) -> bool:
        parameters = self.space.parameters
        is_named = any(block.is_named for block in self.space.blocks)
        return len(parameters) > 1 and any(parameter.ndim > 1 for parameter in parameters) and not is_named
