"""The judge of a descent: whether it still improves, and which iterate was its best."""

import math
from typing import NamedTuple

from torch import Tensor

from torchlmk.rules.record import squared

#: A cycle improves if it lowers the record of ‖r‖² to this share: a modest one at first, then a clear one.
_EARLY, _LATE, _EARLY_CYCLES = 0.97, 0.9, 30
#: A run is idle after this share of it without an improvement, and after at least so many cycles and steps.
_IDLE_SHARE, _IDLE_CYCLES, _IDLE_STEPS = 1 / 3, 12, 32


class Course(NamedTuple):
    cycles: float = 0.0
    last_improved: float = 0.0
    record: float = math.inf  # ‖r‖² then
    best: Tensor | None = None  # where the cycle of least misfit began
    least_misfit: float = math.inf  # its ‖r‖

    def after_cycle(self, start: Tensor, misfit: float, pace: float) -> "Course":
        """`pace` is the share of a cycle that this one counts for, which is less than 1 for a small `lr`."""
        course = self._replace(cycles=self.cycles + pace)
        if squared(misfit) < (_EARLY if self.cycles < _EARLY_CYCLES else _LATE) * self.record:
            course = course._replace(last_improved=course.cycles, record=squared(misfit))
        return course._replace(best=start, least_misfit=misfit) if misfit < self.least_misfit else course

    def is_idle(self, count: int) -> bool:
        """For a system of `count` equations."""
        patience = max(_IDLE_CYCLES, _IDLE_STEPS // count, int(_IDLE_SHARE * self.cycles))
        return self.cycles - self.last_improved >= patience

    def best_or(self, otherwise: Tensor) -> Tensor:
        return otherwise if self.best is None else self.best
