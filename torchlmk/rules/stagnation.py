"""Whether an iteration has stagnated, and which of its iterates had the least misfit."""

import math
from typing import NamedTuple

from torch import Tensor

from torchlmk.space.vectors import squared

#: A cycle improves if it lowers the least ‖r‖² so far to this share: in the early cycles, and after them. Empirical.
_EARLY_FALL, _LATE_FALL = 0.97, 0.9
_EARLY_CYCLES = 30
#: Or if it lowers the excess over the thresholds to this share. Near the end the misfit is mostly noise. Empirical.
_EXCESS_FALL = 0.7
#: The patience: the share of the run, the cycles and the steps that must all pass without an improvement. Empirical.
_PATIENCE_SHARE, _PATIENCE_CYCLES, _PATIENCE_STEPS = 1 / 3, 12, 32


class Iterate(NamedTuple):
    point: Tensor
    residual: float  # ‖r‖ of the cycle that began there


class Trend(NamedTuple):
    cycles: float = 0.0
    last_improved: float = 0.0
    records: tuple[float, float] = math.inf, math.inf  # of ‖r‖², and of its excess over the thresholds
    closest: Iterate | None = None

    def after_cycle(self, iterate: Iterate, excess: float, pace: float) -> "Trend":
        """`pace` is the share of a cycle that this one counts for, which is less than 1 for a small `lr`."""
        share, cycles = _EARLY_FALL if self.cycles < _EARLY_CYCLES else _LATE_FALL, self.cycles + pace
        squares = squared(iterate.residual)
        has_improved = squares < share * self.records[0], excess < _EXCESS_FALL * self.records[1]
        records = squares if has_improved[0] else self.records[0], excess if has_improved[1] else self.records[1]
        closest = iterate if self.closest is None or iterate.residual < self.closest.residual else self.closest
        return Trend(cycles, cycles if any(has_improved) else self.last_improved, records, closest)

    def has_stagnated(self, count: int) -> bool:
        """For a system of `count` equations."""
        patience = max(_PATIENCE_CYCLES, _PATIENCE_STEPS // count, int(_PATIENCE_SHARE * self.cycles))
        return self.cycles - self.last_improved >= patience

    def best(self, otherwise: Tensor) -> Tensor:
        return otherwise if self.closest is None else self.closest.point
