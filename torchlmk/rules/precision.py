"""What rounding does to an evaluation of all equations, and so when least squares has converged."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchlmk.objective.evaluation import Evaluation
from torchlmk.objective.objective import Objective
from torchlmk.objective.solution import Termination
from torchlmk.rules.stopping import is_nearly_exact, resolution_of, stationary_within
from torchlmk.space.vectors import norm, without

#: Of a random cosine, with room for rounding that lies in a few rows. Empirical.
_DEVIATIONS = 10


class Precision(NamedTuple):
    objective: Objective
    evaluation: Evaluation
    columns: Tensor  # the norms of the Jacobian's

    @property
    def rounding(self) -> float:
        """The norm of the rounding noise in r. A solution at 0 is reached once it is such noise of the start."""
        eps = self.evaluation.eps
        return eps * norm((self.evaluation.point.abs() + eps * self.objective.centre.abs()) * self.columns)

    @property
    def resolution(self) -> float:
        return resolution_of(self.evaluation.eps, self.evaluation.misfit, self.rounding)

    @property
    def likely_resolution(self) -> float:
        """Among many rows, rounding noise is all but orthogonal to r, and that worst case would hide good steps."""
        cosine = min(1.0, _DEVIATIONS / math.sqrt(self.objective.noise.rows))
        return resolution_of(self.evaluation.eps, self.evaluation.misfit, cosine * self.rounding) + self.rounding**2

    def termination(self, *, is_minimum: bool) -> Termination:
        """Where least squares gets no further. `is_minimum` says that no step even predicts a reduction."""
        point, gradient, eps = self.evaluation.point, self.evaluation.gradient, self.evaluation.eps
        assert gradient is not None
        if not (size := math.sqrt(self.evaluation.misfit)) or is_nearly_exact(eps, self.rounding / size):
            return Termination.ROUNDING
        if not self.columns.any():
            return Termination.ZERO_JACOBIAN
        # MINPACK's test: the cosine between r and each column. One that vanishes is judged by doubling its unknown.
        active = self.objective.space.active_bounds(point, gradient, with_frozen_groups=True)
        slopes = without(gradient, active).abs() / size
        cosines = torch.minimum(slopes / self.columns, slopes * point.abs().where(point != 0, math.inf) / size)
        is_stationary = cosines.nan_to_num(0.0).max().item() <= stationary_within(eps, self.rounding / size)
        return Termination.MINIMUM if is_minimum or is_stationary else Termination.NO_DESCENT
