"""Where a run restarts if it may have ended in a local minimum or on a saddle, and how its conclusions compare."""

from enum import IntEnum
from typing import NamedTuple

from torch import Tensor

from torchlmk.objective.discrepancy import PAPER_TAU
from torchlmk.objective.solution import Solution
from torchlmk.optim.full_batch.final_check import Conclusion
from torchlmk.rules.status import Status
from torchlmk.space.vectors import random_signs

#: The relative difference of ‖r‖ within which two runs have found the same minimum, or as good a one. Empirical.
_ALIKE = 0.02
#: The share of the first ‖r‖ that an error of the model may leave. Empirical.
_MODEL_ERROR = 0.1
#: The largest relative perturbation that breaks a symmetry. Empirical.
_PERTURBATION = 0.1


class Steps(IntEnum):
    PROJECTIONS = 0
    TRUST_REGION = 1
    FULL_BATCH = 2


class Restart(NamedTuple):
    steps: Steps  # to begin with
    reflection: float | None  # how far beyond x0 to start, as a share of the best solution's way to the other side

    def point(self, best: Solution) -> Tensor:
        """Without a reflection, the `best` solution with the unknown that has moved most put back to x0."""
        x, centre, clamp = best.point, best.objective.centre, best.objective.space.clamp
        if self.reflection is not None:
            return clamp(centre + self.reflection * (centre - x))
        changes = ((x - centre) / centre.where(centre != 0, x)).abs().nan_to_num()
        return clamp(x.where(changes < changes.max(), centre))


#: In turn. Each finds minima that the others miss. Empirical.
RESTARTS = (
    Restart(Steps.PROJECTIONS, 0.0),
    Restart(Steps.FULL_BATCH, None),
    Restart(Steps.TRUST_REGION, 0.0),
    Restart(Steps.PROJECTIONS, 0.25),
    Restart(Steps.PROJECTIONS, 0.5),
)


def off_saddle(solution: Solution) -> Tensor:
    """Steps keep a symmetry of the start, such as two equal terms. This parts the unknowns that share it."""
    assert solution.in_null_space is not None
    x, size = solution.point, len(solution.point)
    shares = random_signs(size, 0, x) * x.new_tensor(range(size)).add(1).div(size)
    return solution.objective.space.clamp(x * (1 + _PERTURBATION * shares * solution.in_null_space.to(x)))


def may_be_local(conclusion: Conclusion, first_norms: list[float]) -> bool:
    """A residual near the given level speaks of that level, and not of a poor start.

    Under a stated prior, one that is small beside the first speaks of the model. A lower one would be no better there.
    A robust loss has false minima of its own.
    """
    solution, noise = conclusion.solution, conclusion.solution.objective.noise
    is_near = noise.is_given and noise.level.is_too_low and (noise.level.found or 0.0) <= PAPER_TAU**2
    is_small = solution.misfit <= _MODEL_ERROR**2 * noise.misfit_of(first_norms)
    is_explained = is_near or (is_small and not (solution.objective.regularizer.is_default or noise.is_robust))
    return conclusion.verdict.status is Status.STALLED and not is_explained


def are_alike(new: Conclusion, old: Conclusion) -> bool:
    return abs(new.residual - old.residual) <= _ALIKE * old.residual
