"""The data's part of the objective: each equation's scale and loss, and the level of its noise.

Noise that varies from entry to entry, is correlated or is that of counts has been whitened before, in `driver/system`.
"""

import math
from enum import IntEnum
from typing import Any, NamedTuple

from torch import Tensor

from torchlmk.derivatives.equation import Equation
from torchlmk.objective.constraints import Constraints
from torchlmk.objective.discrepancy import check_rows, most_misfit
from torchlmk.objective.losses import LOSSES, robustified, through_loss
from torchlmk.space.vectors import squared


class Origin(IntEnum):
    """Where the noise level is from. The numbers are stored."""

    GIVEN = 0
    AUTO = 1  # estimated, as `delta="auto"` asks
    IGNORED = 2  # there is none: plain least squares
    EXACT = 3  # `delta=0`
    FALLBACK = 4  # estimated, because plain least squares did not converge
    FOR_PRIOR = 5  # estimated, because a prior needs one
    REFUTED = 6  # estimated, because the given one was too low for some equations


class Level(NamedTuple):
    """The variance of an entry of the scaled residual."""

    variance: float = 1.0  # the one that the choice of the weight rests on
    found: float | None = None  # the one that the data show, if they do
    is_too_low: bool = False  # whether they rule out the given one


class Noise(NamedTuple):
    origin: Origin
    scales: list[float]  # each equation's residual is divided by its own
    entries: list[int]  # of each equation, without its gaps
    loss: str = "squares"  # the most robust one that any equation has for now
    level: Level = Level()
    given: list[float] | None = None  # the caller's standard deviations, also if they hold only up to a factor
    deltas: list[float] | None = None  # the caller's norms, if the level was given in that form
    losses: list[str] | None = None  # as stated for each equation, if that is not `loss` for all
    constraints: Constraints = Constraints()  # their scales are infinite until a finish has found them
    fact_rows: int = 0
    fact_scale: float = 1.0  # as `scales`, for the facts in their own standard deviations

    @classmethod
    def stated_by(
        cls, options: dict[str, Any], entries: list[int], norms: list[float], eps: float, *, has_prior: bool
    ) -> "Noise":
        """By an optimizer's `options`. A scale that they leave open is taken from the residuals' `norms`."""
        delta, stds, deltas = options["delta"], options["noise_std"], given_deltas(options)
        if deltas is not None:
            stds = [level / math.sqrt(max(count, 1)) for level, count in zip(deltas, entries, strict=True)]
        if stds is not None and any(stds):
            constraints = Constraints(constraints_of(options))
            # Without a finish, an exact equation gets a large weight, but one that leaves the others their digits.
            exact = math.inf if constraints.equations else min(filter(None, stds)) * eps**0.25
            scales, losses = [std or exact for std in stds], stated_losses(options)
            loss = max(losses, key=list(LOSSES).index)
            noise = cls(Origin.GIVEN, scales, entries, loss, Level(), scales, deltas, losses, constraints)
            if delta != "auto":
                return noise
            factor = math.hypot(*(size / std for size, std in zip(norms, scales, strict=True))) / math.sqrt(
                sum(entries)
            )
            return noise._replace(origin=Origin.AUTO, scales=[std * (factor or 1.0) for std in scales])
        if delta == "auto":
            check_rows(entries, "in all")
        origin = Origin.EXACT if stds else Origin.AUTO if delta else Origin.FOR_PRIOR if has_prior else Origin.IGNORED
        return cls(origin, [math.hypot(*norms) / math.sqrt(sum(entries)) or 1.0] * len(entries), entries)

    @property
    def rows(self) -> int:
        return sum(self.entries) + self.fact_rows

    @property
    def with_facts(self) -> "Noise":
        """As a last equation."""
        if not self.fact_rows:
            return self
        losses = self.losses and [*self.losses, "squares"]
        scales, entries = [*self.scales, self.fact_scale], [*self.entries, self.fact_rows]
        return self._replace(scales=scales, entries=entries, losses=losses, fact_rows=0)

    @property
    def noisy(self) -> list[int]:
        """The equations that are no constraints."""
        return sorted({*range(len(self.scales))} - {*self.constraints.equations})

    @property
    def is_robust(self) -> bool:
        return self.loss != "squares"

    @property
    def has_level(self) -> bool:
        """Whether a level is given or to be estimated. Without one, nothing is regularized."""
        return self.origin not in (Origin.IGNORED, Origin.EXACT)

    @property
    def is_given(self) -> bool:
        return self.origin is Origin.GIVEN

    @property
    def is_auto(self) -> bool:
        return self.origin is Origin.AUTO

    @property
    def is_exact(self) -> bool:
        return self.origin is Origin.EXACT

    @property
    def is_fallback(self) -> bool:
        return self.origin is Origin.FALLBACK

    @property
    def is_refuted(self) -> bool:
        return self.origin is Origin.REFUTED

    @property
    def is_as_given(self) -> bool:
        """Whether a level is given, and the data do not rule it out."""
        return self.is_given and not self.level.is_too_low

    @property
    def allowed_misfit(self) -> float:
        """By the discrepancy principle. It bounds nothing without a given level, or where outliers are expected."""
        return most_misfit(self.rows) if self.is_as_given and not self.is_robust else math.inf

    @property
    def unit_variance(self) -> float:
        """The variance that the caller's weights are relative to. With no level stated, 1 in the plain residual."""
        if self.origin is Origin.FOR_PRIOR:
            return self.scales[0] ** -2
        return 1.0 if self.is_given else self.level.variance or 1.0

    @property
    def found_stds(self) -> list[float] | None:
        """For each equation, the standard deviation of an entry that the residuals suggest."""
        if (found := self.level.found) is None:
            return None
        return [0.0 if k in self.constraints.equations else s * math.sqrt(found) for k, s in enumerate(self.scales)]

    def misfit_of(self, norms: list[float]) -> float:
        """The misfit of equations whose residuals have these `norms`."""
        return sum(squared(size / scale) for size, scale in zip(norms, self.scales, strict=True))

    def estimated_from(self, misfit: float) -> "Noise":
        """In place of plain least squares that has not converged, and has left this `misfit`."""
        return self._replace(origin=Origin.FALLBACK, level=Level(misfit / self.rows))

    def with_scales(self, scales: list[float]) -> "Noise":
        """With a level for each equation that its residuals have shown."""
        return Noise(Origin.REFUTED if self.is_given else self.origin, scales, self.entries, fact_rows=self.fact_rows)

    def loss_of(self, index: int) -> str:
        return self.loss if self.losses is None else min(self.loss, self.losses[index], key=list(LOSSES).index)

    def equation_with_loss(self, equation: Equation, index: int) -> Equation:
        """The equation whose plain squares are the loss; for a constraint, its part of the augmented Lagrangian."""
        if index in self.constraints.equations:
            return self.constraints.shifted(equation, index)
        return robustified(equation, self.loss_of(index), self._loss_scale(index, equation.rows))

    def residual_with_loss(self, residual: Tensor, index: int) -> Tensor:
        """The same for the whole of a residual."""
        return through_loss(residual, self.loss_of(index), self._loss_scale(index, len(residual)))

    def _loss_scale(self, index: int, rows: int) -> float:
        return loss_scale(self.scales, self.deltas, index, rows)


def constraints_of(options: dict[str, Any]) -> tuple[int, ...]:
    """The exact equations among noisy ones, where a finish can make them hold."""
    levels = given_deltas(options) or options["noise_std"] or []
    return tuple(index for index, level in enumerate(levels) if not level) if options["finish"] and any(levels) else ()


def stated_losses(options: dict[str, Any]) -> list[str]:
    robust = options["robust"]
    return robust if isinstance(robust, list) else [robust or "squares"] * options["num_equations"]


def given_deltas(options: dict[str, Any]) -> list[float] | None:
    return options["delta"] if isinstance(options["delta"], list) else None


def loss_scale(stds: list[float], deltas: list[float] | None, index: int, rows: int) -> float:
    """The standard deviation of an entry's noise, at which a robust loss departs from the square."""
    return stds[index] if deltas is None else deltas[index] / math.sqrt(rows)
