"""`alpha="auto"` gives up once a third of the run has passed without improvement."""

import math
from typing import NamedTuple


class Plateau(NamedTuple):
    """The lowest misfit and the lowest excess over the thresholds, as sums of squares over a cycle."""

    misfit: float = math.inf
    excess: float = math.inf
    cycles: float = 0.0
    last_improved: float = 0.0

    def after_cycle(self, misfit: float, excess: float, pace: float) -> "Plateau":
        """`pace` is the share of a cycle that this one counts for, which is less than 1 for a small `lr`."""
        # Close to the end the misfit is mostly noise and hardly changes, while the excess still falls steeply.
        has_improved = misfit < (0.97 if self.cycles < 30 else 0.9) * self.misfit, excess < 0.7 * self.excess
        return Plateau(
            misfit if has_improved[0] else self.misfit,
            excess if has_improved[1] else self.excess,
            self.cycles + pace,
            self.cycles + pace if any(has_improved) else self.last_improved,
        )

    def is_exhausted(self, num_equations: int) -> bool:
        return self.cycles - self.last_improved >= max(12, 32 // num_equations, self.cycles // 3)
