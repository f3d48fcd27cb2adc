"""The judge of a descent: whether it still improves, and which iterate was its best."""

import math
from typing import NamedTuple

from torch import Tensor

from torchlmk.rules.path import STRAYING
from torchlmk.rules.record import squared
from torchlmk.space.vectors import norm

#: A cycle improves if it lowers the record of ‖r‖² to this share: a modest one at first, then a clear one.
_EARLY, _LATE, _EARLY_CYCLES = 0.97, 0.9, 30
#: A run is idle after this share of it without an improvement, and after at least so many cycles and steps.
_IDLE_SHARE, _IDLE_CYCLES, _IDLE_STEPS = 1 / 3, 12, 32


class Mark(NamedTuple):
    point: Tensor
    misfit: float  # ‖r‖ of the cycle that began there


class Course(NamedTuple):
    """While a run improves, the `closest` iterate is also the one at the `corner` of the L-curve."""

    cycles: float = 0.0
    last_improved: float = 0.0
    record: float = math.inf  # ‖r‖² then
    first: Mark | None = None
    closest: Mark | None = None
    corner: Mark | None = None

    @property
    def least_misfit(self) -> float:
        return math.inf if self.closest is None else self.closest.misfit

    def after_cycle(self, start: Tensor, misfit: float, pace: float) -> "Course":
        """`pace` is the share of a cycle that this one counts for, which is less than 1 for a small `lr`."""
        mark, corner = Mark(start, misfit), self.corner
        first = self.first or mark

        def merit(one: Mark) -> float:
            return math.sqrt(one.misfit) * norm(one.point - first.point)

        # A curve that has not yet fallen steeply has no corner.
        if misfit < (corner or first).misfit / 2 or (corner is not None and merit(mark) < merit(corner)):
            corner = mark if misfit < first.misfit / 2 else corner
        course = self._replace(cycles=self.cycles + pace, first=first, corner=corner)
        if squared(misfit) < (_EARLY if self.cycles < _EARLY_CYCLES else _LATE) * self.record:
            course = course._replace(last_improved=course.cycles, record=squared(misfit))
        return course._replace(closest=mark) if misfit < self.least_misfit else course

    def is_idle(self, count: int) -> bool:
        """For a system of `count` equations."""
        patience = max(_IDLE_CYCLES, _IDLE_STEPS // count, int(_IDLE_SHARE * self.cycles))
        return self.cycles - self.last_improved >= patience

    def best_or(self, otherwise: Tensor) -> Tensor:
        """The closest iterate; or the corner, if that one has moved far from it, as by fitting noise."""
        if self.closest is None or self.corner is None or self.first is None:
            return otherwise if self.closest is None else self.closest.point
        corner, closest = self.corner.point, self.closest.point
        return corner if norm(closest - corner) > STRAYING * norm(corner - self.first.point) > 0 else closest
