"""The judge of the sweeps: whether they still improve, and which iterate was their best."""

import math
from typing import NamedTuple

from torch import Tensor

from torchlmk.rules.path import STRAYING
from torchlmk.rules.record import squared
from torchlmk.space.vectors import norm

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
    """While a run improves, the `closest` iterate is also the one at the `corner` of the L-curve."""

    cycles: float = 0.0
    last_improved: float = 0.0
    records: tuple[float, float] = math.inf, math.inf  # of ‖r‖², and of its excess over the thresholds
    first: Mark | None = None
    closest: Mark | None = None
    corner: Mark | None = None

    def after_cycle(self, mark: Mark, excess: float, pace: float) -> "Course":
        """`pace` is the share of a cycle that this one counts for, which is less than 1 for a small `lr`."""
        share, cycles = _EARLY if self.cycles < _EARLY_CYCLES else _LATE, self.cycles + pace
        squares = squared(mark.misfit)
        has_improved = squares < share * self.records[0], excess < _EXCESS * self.records[1]
        records = squares if has_improved[0] else self.records[0], excess if has_improved[1] else self.records[1]
        first, corner = self.first or mark, self.corner

        def merit(one: Mark) -> float:
            return math.sqrt(one.misfit) * norm(one.point - first.point)

        # A curve that has not yet fallen steeply has no corner.
        if mark.misfit < (corner or first).misfit / 2 or (corner is not None and merit(mark) < merit(corner)):
            corner = mark if mark.misfit < first.misfit / 2 else corner
        closest = mark if self.closest is None or mark.misfit < self.closest.misfit else self.closest
        return Course(cycles, cycles if any(has_improved) else self.last_improved, records, first, closest, corner)

    def is_idle(self, count: int) -> bool:
        """For a system of `count` equations."""
        return self.cycles - self.last_improved >= max(
            _IDLE_CYCLES, _IDLE_STEPS // count, int(_IDLE_SHARE * self.cycles)
        )

    def best(self, otherwise: Tensor) -> Tensor:
        """The closest iterate; or the corner, if that has moved far without halving the misfit, as by fitting noise."""
        if self.closest is None or self.corner is None or self.first is None:
            return otherwise if self.closest is None else self.closest.point
        corner, closest = self.corner.point, self.closest.point
        return corner if norm(closest - corner) > STRAYING * norm(corner - self.first.point) > 0 else closest
