"""`alpha="auto"` raises a lower limit on α when the equations undo each other's steps, and lowers it when they agree.

The residual before a step has not been fitted yet, so its trend shows how much of each step's own gain lasts.
"""

import math
from typing import NamedTuple

#: The trend is judged over rounds of at least this many steps.
ROUND_STEPS = 8
#: Without a noise level, a round does not wait for the end of a cycle that is longer than this.
LONG_CYCLE = 16
#: The limit falls if this share of the steps' own gains lasts, and may rise if less than the second does.
_LASTING, _FLEETING = 0.3, 0.02
#: Steps that gain less than this share of the misfit are gentle already; more damping would only freeze the run.
_GENTLE = 0.01
#: Random batches hide slow progress, so their share shrinks like a stochastic step size: steps/age, within limits.
_BATCH_STEPS, _BATCH_LIMITS = 30, (0.005, 0.3)
#: A limit this far below the curvature has no effect, and is lifted.
_IDLE = 16


class Brake(NamedTuple):
    """Residuals are in units of their thresholds, and so is `alpha`, the limit itself."""

    alpha: float = 0.0
    reference: float = math.inf  # the misfit of the last round that improved, or that raised the limit
    age: int = 0  # the steps of all finished rounds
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

    def after_steps(self, steps: int, misfit: float, *, is_noise_known: bool) -> "Brake":
        """Count `steps` whose ‖r‖² sum to `misfit`, and judge the round if it is full."""
        now = self._replace(steps=self.steps + steps, misfit=self.misfit + misfit)
        return now if now.steps < ROUND_STEPS else now._judged(is_noise_known)

    def _judged(self, is_noise_known: bool) -> "Brake":
        misfit, lasting, age = self.misfit, self.reference - self.misfit, self.age + self.steps
        curvature = math.exp(self.log_curvatures / self.moves) if self.moves else 0.0
        least, most = _BATCH_LIMITS
        gentle = misfit * (_GENTLE if is_noise_known else min(most, max(least, _BATCH_STEPS / age)))
        if lasting > _LASTING * self.gained or (self.gained < gentle / 4 and not is_noise_known):
            return Brake(self.alpha / 2 if self.alpha > curvature / _IDLE else 0.0, misfit, age)
        if lasting > _FLEETING * self.gained:
            return Brake(self.alpha, misfit, age)
        # The cuts do not lower the misfit in every round, so a run that uses them is given a second one.
        if (is_noise_known and not self.poor_rounds) or not self.gained > gentle:
            return Brake(self.alpha, self.reference, age, self.poor_rounds + 1)
        return Brake(2 * max(self.alpha, curvature), misfit, age)
