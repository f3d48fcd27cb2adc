"""What `alpha="auto"` carries from step to step."""

from typing import NamedTuple

from torch import Tensor

from torchlmk.optim.auto.best import Best
from torchlmk.optim.auto.conjugate import Conjugate
from torchlmk.optim.auto.cuts import Cuts
from torchlmk.optim.auto.joint import Joint
from torchlmk.optim.auto.projection import Projections
from torchlmk.rules.brake import Brake
from torchlmk.rules.damping import Promises
from torchlmk.rules.patience import Patience

#: The reach falls by this factor after a step that has to be taken back.
RETREAT = 10.0


class Adaptation(NamedTuple):
    """It is replaced whole, never edited."""

    is_new: bool = True
    units: Tensor | None = None
    may_rescale: bool = False  # whether the units of the columns are still to be tried
    entries: int = 0  # of the equations that this cycle has visited
    most_entries: int = 0  # of any cycle
    has_column_units: bool = False
    columns: Tensor | None = None  # their norms over all equations, while a cycle gathers them
    effects: list[float] | None = None  # of each named unknown on the residual, behind the units
    balanced: int = 0  # the visits that have measured them
    projections: Projections | None = None
    conjugate: Conjugate | None = None  # while it stands in for the projections
    was_conjugate: bool = False
    is_careful: bool = False  # whether projections have been given up for checked steps
    has_projected: bool = False
    reach: float | None = None
    fallbacks: list[Tensor] | None = None  # the first, the best and the previous iterate
    checked: Tensor | None = None  # the start of the last cycle, if its steps were unchecked
    promises: Promises = Promises()
    cuts: Cuts | None = None
    brake: Brake = Brake()
    patience: Patience = Patience()
    best: Best = Best()
    passes: float = 0.0  # so far, through each equation
    joint: Joint | None = None  # while each cycle gathers all equations for one step
    was_joint: bool = False

    def careful(self) -> "Adaptation":
        return self._replace(projections=None, conjugate=None, is_careful=True, has_projected=True, patience=Patience())

    def conjugating(self, origin: Tensor) -> "Adaptation":
        """The cuts give up their memory."""
        projections = self.projections and self.projections._replace(cuts=self.projections.cuts.emptied())
        return self._replace(projections=projections, conjugate=Conjugate(origin), was_conjugate=True)

    def in_column_units(self, units: Tensor, *, is_careful: bool) -> "Adaptation":
        """Nothing that was learned about steps in the former units holds."""
        kept = Adaptation(False, fallbacks=self.fallbacks, best=self.best, passes=self.passes)
        return kept._replace(units=units, has_column_units=True, is_careful=is_careful)

    def retreat(self) -> tuple[Tensor, "Adaptation"] | None:
        """If the iterate was only a trial: the point to go back to, and the state there."""
        if self.joint is not None:
            joint = self.joint._replace(is_spoiled=True)
            return None if self.joint.is_spoiled or joint.base is None else (joint.base, self._replace(joint=joint))
        if not self.fallbacks:
            return None
        state = self if self.projections is None else self.careful()
        reach = self.reach and self.reach / RETREAT
        return self.fallbacks[-1], state._replace(fallbacks=self.fallbacks[:-1], cuts=None, reach=reach)

    def leaving(self, point: Tensor) -> "Adaptation":
        """After a step from `point`, at whose end some equation has yet to be evaluated."""
        first = self.fallbacks[0] if self.fallbacks else point
        return self._replace(fallbacks=[first, first if self.best.closest is None else self.best.closest, point])
