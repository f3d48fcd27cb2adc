"""`alpha="auto"` raises a lower limit on α when the equations undo each other's steps, and lowers it when they agree.

The residual before a step has not been fitted yet, so its trend shows how much of each step's own reduction lasts.
"""

import math
from typing import NamedTuple

#: The fewest steps in a round, over which the trend is judged. Empirical.
ROUND_STEPS = 8
#: The longest cycle for whose end a round waits, where there is no noise level. Empirical.
LONG_CYCLE = 16
#: The limit falls if this share of the steps' reductions lasts, and may rise if less than the second does. Empirical.
_LASTING, _FLEETING = 0.3, 0.02
#: The share of the misfit below which their reduction is gentle already; more damping would freeze the run. Empirical.
_GENTLE = 0.01
#: Random batches hide slow progress, so there that share is these steps over the age, within these limits. Empirical.
_BATCH_STEPS, _BATCH_LIMITS = 30, (0.005, 0.3)
#: The factor below the curvature at which the limit is lifted. Empirical.
_WITHOUT_EFFECT = 16


class DampingFloor(NamedTuple):
    """Residuals are in units of their thresholds, and so is `alpha`, the limit itself."""

    alpha: float = 0.0
    reference: float = math.inf  # the misfit of the last round that improved, or that raised the limit
    age: int = 0  # the steps of all finished rounds
    poor_rounds: int = 0
    # Sums over the round so far:
    steps: int = 0
    misfit: float = 0.0
    reduction: float = 0.0
    log_curvatures: float = 0.0
    moves: int = 0

    def after_move(self, reduction: float, curvature: float) -> "DampingFloor":
        """Count a step with this `reduction` of its own ‖r‖², which an α of `curvature` more would have halved."""
        log_curvatures = self.log_curvatures + math.log(curvature)
        return self._replace(reduction=self.reduction + reduction, log_curvatures=log_curvatures, moves=self.moves + 1)

    def after_steps(self, steps: int, misfit: float, *, is_noise_known: bool) -> "DampingFloor":
        """Count `steps` whose ‖r‖² sum to `misfit`, and judge the round if it is full."""
        now = self._replace(steps=self.steps + steps, misfit=self.misfit + misfit)
        return now if now.steps < ROUND_STEPS else now._judged(is_noise_known)

    def _judged(self, is_noise_known: bool) -> "DampingFloor":
        misfit, lasting, age = self.misfit, self.reference - self.misfit, self.age + self.steps
        curvature = math.exp(self.log_curvatures / self.moves) if self.moves else 0.0
        least, most = _BATCH_LIMITS
        gentle = misfit * (_GENTLE if is_noise_known else min(most, max(least, _BATCH_STEPS / age)))
        if lasting > _LASTING * self.reduction or (self.reduction < gentle / 4 and not is_noise_known):
            return DampingFloor(self.alpha / 2 if self.alpha > curvature / _WITHOUT_EFFECT else 0.0, misfit, age)
        if lasting > _FLEETING * self.reduction:
            return DampingFloor(self.alpha, misfit, age)
        # The cuts do not lower the misfit in every round, so a run that uses them is given a second one.
        if (is_noise_known and not self.poor_rounds) or not self.reduction > gentle:
            return DampingFloor(self.alpha, self.reference, age, self.poor_rounds + 1)
        return DampingFloor(2 * max(self.alpha, curvature), misfit, age)
