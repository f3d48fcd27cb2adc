"""What every inner solve provides: the minimizer h of ‖u + A h‖² + α‖h‖² for the unit residual u, at any α."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

from scipy.optimize import brentq
from torch import Tensor


class StepMeasures(NamedTuple):
    """The numbers that describe h, found without forming it."""

    slope: float  # −<u, A h>
    length_squared: float  # ‖h‖², in the metric
    remaining: float  # ‖u + A h‖

    @property
    def curvature(self) -> float:
        """The Rayleigh quotient of A*A + αI along h. Adding it to α about halves the step, however small α was."""
        return self.slope / self.length_squared if self.length_squared else 0.0

    def reduction(self, alpha: float, slope: float | None = None) -> float:
        """1 − ‖u + A h‖², without cancellation.

        A step that `lr` or the bounds have altered is taken to keep its shape, at the length that its `slope` shows.
        """
        share = 1.0 if slope is None or not self.slope else slope / self.slope
        return share * (2 * self.slope - share * (self.slope - alpha * self.length_squared))


class InnerSolve(ABC):
    #: ‖A* u‖², the natural size of α.
    scale: float
    #: Below this α, rounding decides the solution.
    least_alpha = 0.0
    #: Krylov steps taken.
    steps = 0

    @abstractmethod
    def measures(self, alpha: float) -> StepMeasures: ...

    @abstractmethod
    def step(self, alpha: float) -> Tensor:
        """h itself, as a new vector."""

    def covector(self, alpha: float) -> Tensor | None:
        """The Gram matrix of the metric times h, where the solve has it."""
        return None

    def correction(self, alpha: float, reached: Tensor) -> tuple[Tensor, float] | None:
        """The step that makes up for the difference between `reached` and u + A h, and its squared length.

        It is a second-order correction, for a curved valley. Only a factorization provides it without new products.
        """
        return None

    def alpha_for(self, remaining: float, start: float = 0.0, tolerance: float = 1e-14) -> float:
        """The α ≥ `start` with ‖u + A h‖ = `remaining`, or the least α if even that leaves more."""
        low = max(start, self.least_alpha, 1e-60 * self.scale)
        if self.measures(low).remaining >= remaining:
            return low
        # ‖u + A h‖² ≥ 1 − 2‖A* u‖²/α, so the root lies below this.
        high = max(low, 4 * self.scale / (1 - remaining**2))

        def excess(log_alpha: float) -> float:
            return self.measures(math.exp(log_alpha)).remaining - remaining

        if excess(math.log(low)) >= 0 or excess(math.log(high)) <= 0:
            return low if excess(math.log(low)) >= 0 else high
        return math.exp(brentq(excess, math.log(low), math.log(high), xtol=tolerance))
