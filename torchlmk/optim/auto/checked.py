"""The phase of checked steps: on each equation in turn, a Levenberg-Marquardt step that is tried before it is kept."""

import math
from typing import Any, NamedTuple

from torch import Tensor

from torchlmk.optim.auto.cuts import USUAL, Cuts, capacity
from torchlmk.optim.auto.cycle import Cycle
from torchlmk.optim.auto.step import CheckedStep
from torchlmk.optim.visit import Update, Visit
from torchlmk.rules.brake import LONG_CYCLE, Brake
from torchlmk.rules.damping import Promises
from torchlmk.rules.record import squared, unit_of
from torchlmk.space.vectors import MEMORY_BUDGET

#: The reach falls by this factor after a step that has to be taken back.
_RETREAT = 10.0


class Checked(NamedTuple):
    reach: float | None = None
    cuts: Cuts | None = None
    brake: Brake = Brake()
    promises: Promises = Promises()
    unchecked: Tensor | None = None  # the start of the last cycle, if only this one can tell how good its steps were

    def visit(self, visit: Visit, options: dict[str, Any]) -> tuple["Checked", Update]:
        count, unit, brake = options["num_equations"], unit_of(visit.threshold), self.brake
        step = CheckedStep(visit, options, self.reach, self._cuts(visit, count))
        update, misfit = step.take(brake.alpha * unit**2), squared(visit.equation.norm / unit)
        if step.decrease > 0:
            brake = brake.after_move(misfit * step.decrease, step.curvature / unit / unit)
        if math.isnan(visit.threshold) and count > LONG_CYCLE:
            brake = brake.after_steps(1, misfit, is_noise_known=False)
        promises = self.promises.after_step(misfit * step.decrease) if step.trials.is_unchecked else self.promises
        return Checked(step.reach, step.cuts, brake, promises, self.unchecked), update

    def retreating(self) -> "Checked":
        return self._replace(cuts=None, reach=self.reach and self.reach / _RETREAT)

    def taken_back(self, cycle: Cycle) -> tuple["Checked", Tensor] | None:
        """If the cycle shows that the unchecked steps before it did harm."""
        if self.unchecked is None or not self.promises.is_ruined(squared(cycle.misfit)):
            return None
        return self.retreating()._replace(promises=Promises()), self.unchecked

    def end_cycle(self, cycle: Cycle) -> "Checked":
        count, misfit, brake = len(cycle.steps), squared(cycle.misfit), self.brake
        promises, factor = self.promises.after_cycle(misfit, count)
        if cycle.has_level or count <= LONG_CYCLE:
            brake = brake.after_steps(count, misfit, is_noise_known=cycle.has_level)
        unchecked = cycle.start if self.promises.present else None
        return Checked(self.reach and self.reach * factor, self.cuts, brake, promises, unchecked)

    def _cuts(self, visit: Visit, count: int) -> Cuts | None:
        # The Krylov basis needs most of the memory. Once the brake is on, there is no common solution to enclose.
        kept = min(capacity(visit.space, MEMORY_BUDGET // 8), USUAL)
        if visit.noise is None or count == 1 or self.brake.alpha or not kept:
            return None
        return self.cuts or Cuts.none(visit.origin, kept)
