"""How a run stands."""

from enum import Enum


class Status(str, Enum):
    """The state of a run. The optimizer's or result's `message` gives the reason in words."""

    RUNNING = "running"
    """No stopping rule has fired."""
    CONVERGED = "converged"
    """Every equation fits to its noise level or, without one, the iterate is a least-squares solution."""
    STALLED = "stalled"
    """The run makes no more progress, but has not converged."""
    MAX_CYCLES = "max_cycles"
    """`solve` used up its cycles."""

    def __str__(self) -> str:
        return self.value
