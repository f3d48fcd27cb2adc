"""What `alpha="auto"` carries from step to step."""

from typing import NamedTuple

from torch import Tensor

from torchlmk.optim.auto.best import Best
from torchlmk.optim.auto.cuts import Cuts
from torchlmk.optim.auto.joint import Joint
from torchlmk.optim.auto.projection import Projections
from torchlmk.rules.brake import Brake
from torchlmk.rules.damping import Promises
from torchlmk.rules.patience import Patience


class Adaptation(NamedTuple):
    """It is replaced whole, never edited."""

    is_new: bool = True
    units: Tensor | None = None
    has_column_units: bool = False
    projections: Projections | None = None
    is_careful: bool = False  # whether projections have been given up for checked steps
    has_projected: bool = False
    reach: float | None = None
    promises: Promises = Promises()
    cuts: Cuts | None = None
    brake: Brake = Brake()
    patience: Patience = Patience()
    best: Best = Best()
    joint: Joint | None = None  # while each cycle gathers all equations for one step
    was_joint: bool = False

    def careful(self) -> "Adaptation":
        return self._replace(projections=None, is_careful=True, has_projected=True, patience=Patience())
