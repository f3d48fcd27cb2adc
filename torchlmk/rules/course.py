"""The judge of the sweeps: whether they still improve, and which iterate was their best."""

import math
from typing import NamedTuple

from torch import Tensor

from torchlmk.rules.record import squared

#: A cycle improves if it lowers the record of ‖r‖² to this share: a modest one at first, then a clear one.
_EARLY, _LATE, _EARLY_CYCLES = 0.97, 0.9, 30
#: Near the end the misfit is mostly noise and hardly changes, while its excess over the thresholds falls this steeply.
_EXCESS = 0.7
#: Sweeps are idle after this share of the run without an improvement, and after at least so many cycles and steps.
_IDLE_SHARE, _IDLE_CYCLES, _IDLE_STEPS = 1 / 3, 12, 32


class Mark(NamedTuple):
    point: Tensor
    misfit: float  # ‖r‖ of the cycle that began there, in units of the thresholds


class Course(NamedTuple):
    cycles: float = 0.0
    last_improved: float = 0.0
    records: tuple[float, float] = math.inf, math.inf  # of ‖r‖², and of its excess over the thresholds
    closest: Mark | None = None

    def after_cycle(self, mark: Mark, excess: float, pace: float) -> "Course":
        """`pace` is the share of a cycle that this one counts for, which is less than 1 for a small `lr`."""
        share, cycles = _EARLY if self.cycles < _EARLY_CYCLES else _LATE, self.cycles + pace
        squares = squared(mark.misfit)
        has_improved = squares < share * self.records[0], excess < _EXCESS * self.records[1]
        records = squares if has_improved[0] else self.records[0], excess if has_improved[1] else self.records[1]
        closest = mark if self.closest is None or mark.misfit < self.closest.misfit else self.closest
        return Course(cycles, cycles if any(has_improved) else self.last_improved, records, closest)

    def is_idle(self, count: int) -> bool:
        """For a system of `count` equations."""
        return self.cycles - self.last_improved >= max(
            _IDLE_CYCLES, _IDLE_STEPS // count, int(_IDLE_SHARE * self.cycles)
        )

    def best(self, otherwise: Tensor) -> Tensor:
        return otherwise if self.closest is None else self.closest.point
