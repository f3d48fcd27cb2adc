"""What an optimizer's `estimate` returns."""

from typing import Any, NamedTuple

from torchlmk.objective.summary import Summary
from torchlmk.priors.base import Prior


class Estimate(NamedTuple):
    """The best answer of a run so far.

    Attributes:
        x: A copy of the unknown, in the form of the optimizer's `x`.
        weight: As `Result.weight`.
        noise_std: As `Result.noise_std`.
        priors: For each parameter, its prior with what the finish has chosen; None for an iterate of the sweeps.
        summary: The finish's own record, for error bars. It may change between releases.
    """

    x: Any
    weight: float | None = None
    noise_std: list[float] | None = None
    priors: list[Prior | list[Prior] | None] | None = None
    summary: Summary | None = None
