"""What is recorded of a step, and what the rules judge a cycle by."""

from enum import IntEnum
from typing import NamedTuple


class Outcome(IntEnum):
    """What a step did."""

    LOPED = 0
    MOVED = 1
    KEPT = 2  # tried, but the iterate stayed
    IDLE = 3  # every lr was 0
    FINISH = 4  # its share of a step of the finish, which takes all equations together
    EVALUATED = 5  # the finish is over, and the equation was only evaluated


class Kind(IntEnum):
    """Which kind of step ran."""

    NONE = 0  # a loped or idle step, or one from a file that did not record its kind
    PLAIN = 1  # the method's formula, with no safeguard
    PROJECTION = 2
    CHECKED = 3  # a trust-region step on one equation
    DENSE = 4  # these three are full-batch steps: Levenberg-Marquardt, L-BFGS and proximal Newton
    SECANT = 5
    PROXIMAL = 6
    CLOSING = 7  # the evaluation of the answer


class Finding(IntEnum):
    """What an inspection of the derivative showed. Steps are inspected once the run has all but stopped."""

    NONE = 0
    EXACT = 1  # the residual is rounding noise
    NEARLY_EXACT = 2  # as small as an ill-conditioned iteration can make it
    NO_REDUCTION = 3  # even the undamped step predicts no reduction above rounding
    STATIONARY = 4  # the gradient is small beside the derivative
    FLAT = 5  # the derivative itself vanishes
    UNFIT = 6


class Step(NamedTuple):
    """One entry of a `History`.

    Attributes:
        equation: The index of the equation visited.
        residual: ‖r‖ before the step.
        threshold: τ·δ for that equation; NaN if the noise level is unknown.
        alpha: The damping used; NaN for a step without one, and for a full-batch step.
        inner_steps: Krylov steps; 0 for a direct solve.
        forward_passes: Evaluations of the model.
        derivative_passes: Products with A or A*.
        kind: Which kind of step ran, by its `name`: PLAIN (the method's formula), PROJECTION, CHECKED (a trust-region
            step); the full-batch steps DENSE (Levenberg-Marquardt), SECANT (L-BFGS) and PROXIMAL (Newton); CLOSING (the
            final check); or NONE.
    """

    equation: int
    residual: float
    threshold: float
    alpha: float = float("nan")
    inner_steps: int = 0
    forward_passes: int = 1
    derivative_passes: int = 0
    outcome: int = Outcome.LOPED
    finding: int = Finding.NONE
    kind: Kind = Kind.NONE

    @property
    def loped(self) -> bool:
        """Whether the step was skipped, because its equation already fitted."""
        return self.outcome in (Outcome.LOPED, Outcome.EVALUATED)


def unit_of(threshold: float) -> float:
    """What an equation's residual is measured in, when it is compared with the others."""
    return threshold if threshold > 0 else 1.0
