"""What a stage is told at the end of a cycle."""

import math
from typing import Any, NamedTuple

from torch import Tensor

from torchlmk.objective.objective import Objective
from torchlmk.objective.regularizer import Regularizer
from torchlmk.rules.record import Step, unit_of
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.vectors import squared


def is_level_open(options: dict[str, Any], regularizer: Regularizer) -> bool:
    """Whether the finish is to estimate the noise level, so that the sweeps have none to aim at."""
    delta, stds = options["delta"], options["noise_std"]
    return bool(options["finish"] and (delta == "auto" or not (delta or stds or regularizer.is_default)))


class Problem(NamedTuple):
    """What the caller has stated, and the sizes of the equations."""

    options: dict[str, Any]
    regularizer: Regularizer
    centre: Tensor  # x0
    entries: dict[int, int]  # of each equation that has been visited, without its gaps

    @property
    def space(self) -> ParameterSpace:
        return self.regularizer.space

    @property
    def has_finish(self) -> bool:
        return bool(self.options["finish"])

    @property
    def is_network(self) -> bool:
        parameters = self.space.parameters
        is_named = any(block.is_named for block in self.space.blocks)
        return len(parameters) > 1 and any(parameter.ndim > 1 for parameter in parameters) and not is_named

    def objective(self, norms: list[float]) -> Objective:
        """For residuals that have about these `norms`."""
        entries = [self.entries[index] for index in range(len(norms))]
        return Objective.stated_by(self.options, self.regularizer, self.centre, entries, norms)


class Cycle(NamedTuple):
    problem: Problem
    steps: list[Step]
    start: Tensor
    end: Tensor
    is_loss: bool  # whether the equations are roots of losses

    @property
    def norms(self) -> list[float]:
        """By equation."""
        return [step.residual for step in sorted(self.steps)]

    @property
    def residual(self) -> float:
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
    def meets_discrepancy(self) -> bool:
        return all(step.residual < step.threshold for step in self.steps)
