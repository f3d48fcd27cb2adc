"""The stored form of a `Solution`. Its fields are part of the checkpoint format, so they keep their names."""

from typing import Any, NamedTuple

from torch import Tensor

from torchlmk.objective.constraints import Constraints
from torchlmk.objective.noise import Level, Noise, Origin, given_deltas, stated_losses
from torchlmk.objective.objective import Objective
from torchlmk.objective.regularizer import Regularizer
from torchlmk.objective.scaling import with_flat_blocks_free
from torchlmk.objective.solution import Solution
from torchlmk.priors.smooth import LENGTHS

#: The format holds the scaling of the penalty for a regularized problem up to these sizes, and else that of the steps.
#: They belong to the format, and stay whichever solver a problem of that size gets.
_MOST_UNKNOWNS, _MOST_MATRIX_ENTRIES = 512, 2**25


class Summary(NamedTuple):
    aim: Origin
    scales: list[float]
    entries: list[int]  # empty in format 2
    loss: str = "squares"
    length: float = LENGTHS[0]
    units: Tensor | None = None
    weight: float = 0.0
    dof: float = 0.0
    level: Level = Level()
    is_held_back: bool = False
    undetermined: Tensor | None = None
    given: list[float] | None = None
    norms: list[float] | None = None
    ratios: tuple[float, ...] = ()
    constraints: tuple[int, ...] = ()
    fact_scale: float = 1.0

    @classmethod
    def of(cls, solution: Solution) -> "Summary":
        objective, noise = solution.objective, solution.objective.noise
        return cls(
            aim=noise.origin,
            scales=noise.scales,
            entries=noise.entries,
            loss=noise.loss,
            length=objective.length,
            units=objective.penalty_metric.scaling if _holds_penalty_scaling(objective) else objective.scaling,
            weight=objective.weight,
            dof=solution.dof,
            level=noise.level,
            is_held_back=solution.is_quasi_optimal,
            undetermined=solution.undetermined,
            given=noise.given,
            norms=solution.norms,
            ratios=objective.ratios,
            constraints=noise.constraints.equations,
            fact_scale=noise.fact_scale,
        )

    def solution(self, options: dict[str, Any], regularizer: Regularizer, centre: Tensor) -> Solution:
        """At the present parameters of the optimizer that has these `options`."""
        noise = Noise(self.aim, self.scales, self.entries, self.loss, self.level, self.given, given_deltas(options))
        noise = noise._replace(losses=stated_losses(options), constraints=Constraints(self.constraints))
        noise = noise._replace(fact_rows=regularizer.fact_rows, fact_scale=self.fact_scale)
        objective, space = (
            Objective(noise, regularizer, centre, self.weight, self.length, self.units, ratios=self.ratios),
            regularizer.space,
        )
        if _holds_penalty_scaling(objective):
            objective = objective._replace(scaling=with_flat_blocks_free(space, self.units, power=-1))
        return Solution(
            objective,
            space.read(),
            dof=self.dof,
            is_quasi_optimal=self.is_held_back,
            undetermined=self.undetermined,
            norms=self.norms,
        )


def _holds_penalty_scaling(objective: Objective) -> bool:
    size, rows = objective.space.size, max(objective.noise.entries, default=0)
    is_small = size <= _MOST_UNKNOWNS and rows * size <= _MOST_MATRIX_ENTRIES
    return is_small and objective.weight > 0 and not objective.regularizer.is_composite
