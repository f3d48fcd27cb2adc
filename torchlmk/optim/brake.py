"""`alpha="auto"` raises a lower limit on α when the equations undo each other's steps, and lowers it when they agree.

The residual before a step has not been fitted yet, so its trend shows how much of each step's own gain lasts.
"""

import math
from typing import NamedTuple

#: The trend is judged over rounds of at least this many steps.
ROUND_STEPS = 8


class Brake(NamedTuple):
    """Residuals are in units of their thresholds, and so is `alpha`, the limit itself."""

    alpha: float = 0.0
    reference: float = math.inf  # the misfit of the last round that improved, or that raised the limit
    poor_rounds: int = 0
    # Sums over the round so far:
    steps: int = 0
    misfit: float = 0.0
    gained: float = 0.0
    log_curvatures: float = 0.0
    moves: int = 0

    def after_move(self, gained: float, curvature: float) -> "Brake":
        """Count a step that took `gained` off its own ‖r‖², and that an α of `curvature` more would have halved."""
        log_curvatures = self.log_curvatures + math.log(curvature)
        return self._replace(gained=self.gained + gained, log_curvatures=log_curvatures, moves=self.moves + 1)

    def after_steps(self, steps: int, misfit: float, patience: int) -> "Brake":
        """Count `steps` whose ‖r‖² sum to `misfit`. The limit rises after more than `patience` poor rounds."""
        misfit += self.misfit
        if self.steps + steps < ROUND_STEPS:
            return self._replace(steps=self.steps + steps, misfit=misfit)
        lasting = self.reference - misfit
        curvature = math.exp(self.log_curvatures / self.moves) if self.moves else 0.0
        if lasting > 0.3 * self.gained:
            return Brake(self.alpha / 2 if self.alpha > curvature / 16 else 0.0, misfit)
        if lasting > 0.02 * self.gained:
            return Brake(self.alpha, misfit)
        # Steps that gain little are already gentle: the run is on a plateau, which more damping would not end.
        if self.poor_rounds < patience or not self.gained > 0.01 * misfit:
            return Brake(self.alpha, self.reference, self.poor_rounds + 1)
        return Brake(2 * max(self.alpha, curvature), misfit)
