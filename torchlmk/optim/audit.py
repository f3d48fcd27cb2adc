"""A second look at a given noise level that the sweeps do not reach, where no finish follows.

They would go on to fit the noise. So for one cycle each equation reads its level from its spectrum, and if that is
clearly higher, the run starts again from one equation's regularized solution, and stops at the level found.
"""

import math
import statistics
from typing import NamedTuple

from torch import Tensor

from torchlmk.rules.noise import tolerated_excess
from torchlmk.rules.record import Step
from torchlmk.rules.status import Status
from torchlmk.rules.stopping import Verdict, misfit, span

#: New draws of the same noise seldom lower a cycle's misfit by this factor.
_CLEANER = 1.25


class Reading(NamedTuple):
    given: float  # the standard deviation of an entry
    found: float | None = None  # None if the equation does not show its noise
    spare: int = 0  # the entries that the model does not fit

    @property
    def ratio(self) -> float:
        return (self.found or 0.0) / self.given if self.given else 0.0


class Audit(NamedTuple):
    start: Tensor  # the first iterate
    readings: dict[int, Reading] = {}  # noqa: RUF012 (never edited)
    factors: dict[int, float] | None = None  # on each equation's level, once the cycle is over
    restart: Tensor | None = None  # a point that has fitted no noise

    @property
    def has_raised(self) -> bool:
        return any(factor > 1 for factor in (self.factors or {}).values())

    @property
    def levels(self) -> list[float]:
        """The standard deviations that the run now goes by."""
        return [self.readings[index].given * factor for index, factor in sorted((self.factors or {}).items())]

    def concluded(self) -> "Audit":
        """All equations share one factor, but for those that clearly need more."""
        known, common = [reading for reading in self.readings.values() if reading.ratio], 1.0
        if known:
            ratio = math.sqrt(statistics.median(reading.ratio**2 for reading in known))
            common = _if_above(ratio, sum(reading.spare for reading in known), 1.0)
        factors = {index: _if_above(reading.ratio, reading.spare, common) for index, reading in self.readings.items()}
        return self._replace(factors=factors)

    def is_outdated(self, steps: list[Step], former: list[Step]) -> bool:
        """Whether the data have become cleaner: a cycle fits better than the `former`, in which x rested."""
        return self.has_raised and all(step.loped for step in former) and _CLEANER * misfit(steps) < misfit(former)

    def verdict(self) -> Verdict:
        """On a cycle that fits to the raised levels."""
        ratios = span([round(factor, 2) for factor in (self.factors or {}).values()])
        return Verdict(
            Status.STALLED,
            "The run has stalled. The noise level is too low, unless the bounds exclude the solution or this is a "
            f"local minimum. The residuals suggest noise_std={span(self.levels)}, {ratios} times the given level, and "
            "the parameters hold an iterate that fits to that.",
        )


def _if_above(ratio: float, spare: int, otherwise: float) -> float:
    return ratio if ratio > otherwise * tolerated_excess(spare) else otherwise
