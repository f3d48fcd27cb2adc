"""What a solver returns."""

import math
from enum import IntEnum
from typing import NamedTuple

from torch import Tensor

from torchlmk.derivatives.colouring import Pattern
from torchlmk.objective.objective import Objective


class Termination(IntEnum):
    """Why the steps have ended."""

    MINIMUM = 0
    ROUNDING = 1  # the residual is rounding noise
    ZERO_JACOBIAN = 2
    NO_DESCENT = 3
    TOO_SLOW = 4  # least squares has not converged in its steps, as on an ill-posed problem
    NO_FIXED_POINT = 5  # a denoiser drifts
    NO_FIT = 6  # a large problem has not proved to be well posed
    INFEASIBLE = 7  # the constraints do not hold


class Solution(NamedTuple):
    """A point, the objective that it is for, and what has been learned on the way to it."""

    objective: Objective
    point: Tensor
    misfit: float = math.inf  # until the point has been evaluated
    dof: float = 0.0  # the effective degrees of freedom: the trace of the influence matrix
    least_dof: float | None = None  # a lower bound on those, if their count may be off by over a factor of two
    is_quasi_optimal: bool = False  # whether that rule has overruled the weight that UPRE or the evidence chose
    termination: Termination = Termination.MINIMUM
    is_to_rounding: bool = True  # whether a least-squares minimum has all its digits, or only those that matter
    is_nonlinear: bool = False  # whether the model has shown itself to be
    undetermined: Tensor | None = None  # a mask of the unknowns that the data of an unregularized fit leave open
    in_null_space: Tensor | None = None  # a mask of those that take part in the null space of the Jacobian
    probe_product: float | None = None  # ⟨b, r⟩, if the weight rests on the probe and so on the order of the rows
    norms: list[float] | None = None  # of each equation's residual, once the final check has found them
    is_early_stopped: bool = False  # whether the weight only stands for the number of steps
    patterns: tuple[Pattern | None, ...] | None = None  # of a large fit: see `LargeFit`

    @property
    def residual_dof(self) -> float:
        return self.objective.noise.rows - self.dof
