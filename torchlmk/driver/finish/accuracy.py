"""How closely the finish seeks its minimum, and how closely it can."""

import math

from torch import Tensor

from torchlmk.derivatives.stack import Stack
from torchlmk.driver.finish.state import Aim, State
from torchlmk.space.vectors import norm

#: A regularized solution is reached to this share of σ² for each degree of freedom: a tenth of its own scatter.
_ACCURACY = 0.01
#: A least-squares solution is sought to this share of a standard error.
_STANDARD_ERRORS = 0.01


class Accuracy:
    """At `point`, where `stack` was evaluated, in a run that began at `centre`."""

    def __init__(self, stack: Stack, point: Tensor, centre: Tensor) -> None:
        self._stack, self._point, self._centre = stack, point, centre

    def tolerance(self, state: State) -> float:
        """The decrease of the objective that is not worth a step."""
        if state.weight:
            return _ACCURACY * state.level.variance * max(state.dof, 1.0)
        variance = self._stack.misfit / self._stack.rows if state.loss == "squares" else 1.0
        statistical = _STANDARD_ERRORS**2 * variance if state.aim in (Aim.GIVEN, Aim.FOUND) else 0.0
        return max(statistical, self.resolution)

    @property
    def resolution(self) -> float:
        """Below this decrease, the computed ‖r‖² says nothing."""
        return 4 * self._stack.eps * self._stack.misfit + 2 * math.sqrt(self._stack.misfit) * self.rounding

    @property
    def rounding(self) -> float:
        """The norm of the rounding noise in r."""
        eps = self._stack.eps
        # A solution at 0 has no size of its own, and is reached once it is rounding noise of the start.
        return eps * norm((self._point.abs() + eps * self._centre.abs()) * self._stack.columns)
