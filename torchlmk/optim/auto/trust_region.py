"""Sweeps by trust-region steps: on each equation, a Levenberg-Marquardt step that is tried before it is kept."""

import math
from typing import Any, NamedTuple

from torch import Tensor

from torchlmk.optim.auto.cuts import USUAL, Cuts, capacity
from torchlmk.optim.auto.cycle import Cycle
from torchlmk.optim.auto.trust_region_step import TrustRegionStep
from torchlmk.optim.visit import Update, Visit
from torchlmk.rules.damping import Predictions
from torchlmk.rules.damping_floor import LONG_CYCLE, DampingFloor
from torchlmk.rules.record import unit_of
from torchlmk.space.vectors import squared

#: The factor by which the trust radius falls after a step that has to be undone. Empirical.
_SHRINKING = 10.0


class TrustRegion(NamedTuple):
    radius: float | None = None
    cuts: Cuts | None = None
    floor: DampingFloor = DampingFloor()
    predictions: Predictions = Predictions()
    unverified: Tensor | None = None  # the start of the last cycle, if only this one can tell how good its steps were

    def visit(self, visit: Visit, options: dict[str, Any]) -> tuple["TrustRegion", Update]:
        count, unit, floor = options["num_equations"], unit_of(visit.threshold), self.floor
        step = TrustRegionStep(visit, options, self.radius, self._cuts(visit, count))
        update, misfit = step.take(floor.alpha * unit**2), squared(visit.equation.norm / unit)
        if step.reduction > 0:
            floor = floor.after_move(misfit * step.reduction, step.curvature / unit / unit)
        if math.isnan(visit.threshold) and count > LONG_CYCLE:
            floor = floor.after_steps(1, misfit, is_noise_known=False)
        predictions = (
            self.predictions.after_step(misfit * step.reduction) if step.model.is_unverified else self.predictions
        )
        return TrustRegion(step.radius, step.cuts, floor, predictions, self.unverified), update

    def shrunk(self) -> "TrustRegion":
        return self._replace(cuts=None, radius=self.radius and self.radius / _SHRINKING)

    def undone(self, cycle: Cycle) -> tuple["TrustRegion", Tensor] | None:
        """If the cycle shows that the unverified steps before it did harm."""
        if self.unverified is None or not self.predictions.has_done_harm(squared(cycle.residual)):
            return None
        return self.shrunk()._replace(predictions=Predictions()), self.unverified

    def end_cycle(self, cycle: Cycle) -> "TrustRegion":
        count, misfit, floor = len(cycle.steps), squared(cycle.residual), self.floor
        predictions, factor = self.predictions.after_cycle(misfit, count)
        if cycle.has_level or count <= LONG_CYCLE:
            floor = floor.after_steps(count, misfit, is_noise_known=cycle.has_level)
        unverified = cycle.start if self.predictions.present else None
        return TrustRegion(self.radius and self.radius * factor, self.cuts, floor, predictions, unverified)

    def _cuts(self, visit: Visit, count: int) -> Cuts | None:
        # The Krylov basis needs most of the memory. Once the floor acts, there is no common solution to enclose.
        kept = min(capacity(visit.space, 1 / 8), USUAL)
        if visit.noise is None or count == 1 or self.floor.alpha or not kept:
            return None
        return self.cuts or Cuts.none(visit.origin, kept)
