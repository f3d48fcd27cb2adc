"""When sweeps that no longer improve are given up."""

import math
from typing import NamedTuple

#: A cycle improves if it lowers the record of the misfit to this share: a modest one at first, then a clear one.
_EARLY, _LATE, _EARLY_CYCLES = 0.97, 0.9, 30
#: Near the end the misfit is mostly noise and hardly changes, while its excess over the thresholds falls this steeply.
_EXCESS = 0.7


class Limit(NamedTuple):
    """The least idle time, which must be reached in cycles, in steps, and as a share of the run."""

    cycles: int
    steps: int
    share: float = 0.0


#: Where the finish can take over from checked steps; from projections, whose misfit jumps about; and where it cannot.
BRIEF, LONG, FULL = Limit(3, 12, 1 / 3), Limit(12, 32), Limit(12, 32, 1 / 3)
#: A run slows down if it has idled for so many cycles, and not halved its residuals for so many and this share of all.
IDLE_CYCLES, _HALVING_CYCLES, _HALVING_SHARE = 2, 4, 1 / 3


class Patience(NamedTuple):
    """The lowest misfit and the lowest excess over the thresholds, as sums of squares over a cycle."""

    misfit: float = math.inf
    excess: float = math.inf
    cycles: float = 0.0
    last_improved: float = 0.0
    halved: tuple[float, float] = math.inf, 0.0  # the misfit when its root last halved, and the cycles until then

    @property
    def is_crawling(self) -> bool:
        """Whether the residuals have not halved in the later half of the run."""
        return self.cycles >= 2 * max(self.halved[1], _EARLY_CYCLES)

    @property
    def is_slowing(self) -> bool:
        """Whether the residuals have ceased to fall geometrically. A few idle cycles alone may be chance."""
        since_halved = self.cycles - self.halved[1]
        return self.idle >= IDLE_CYCLES and since_halved >= max(_HALVING_CYCLES, _HALVING_SHARE * self.cycles)

    @property
    def idle(self) -> float:
        return self.cycles - self.last_improved

    def after_cycle(self, misfit: float, excess: float, pace: float) -> "Patience":
        """`pace` is the share of a cycle that this one counts for, which is less than 1 for a small `lr`."""
        share = _EARLY if self.cycles < _EARLY_CYCLES else _LATE
        has_improved = misfit < share * self.misfit, excess < _EXCESS * self.excess
        return Patience(
            misfit if has_improved[0] else self.misfit,
            excess if has_improved[1] else self.excess,
            self.cycles + pace,
            self.cycles + pace if any(has_improved) else self.last_improved,
            (misfit, self.cycles + pace) if 4 * misfit < self.halved[0] else self.halved,
        )

    def renewed(self) -> "Patience":
        """For another kind of step, whose misfit may first rise."""
        return self._replace(misfit=math.inf, last_improved=self.cycles)

    def is_exhausted(self, num_equations: int, limit: Limit) -> bool:
        return self.idle >= max(limit.cycles, limit.steps // num_equations, int(limit.share * self.cycles))
