"""What joint steps are after, and what they have found: all that error bars need besides the models."""

import math
from enum import IntEnum
from typing import Any, NamedTuple

from torch import Tensor

from torchlmk.priors.base import Prior
from torchlmk.priors.smooth import LENGTHS
from torchlmk.rules.noise import Level, check_rows, most_misfit
from torchlmk.rules.record import squared
from torchlmk.rules.units import block_units, leading_block, quadratic_weight
from torchlmk.space.parameters import ParameterSpace


class Aim(IntEnum):
    GIVEN = 0  # the best estimate at the given noise level
    FOUND = 1  # the same, at a level from the data
    LEAST_SQUARES = 2
    EXACT = 3
    RESORT = 4  # as FOUND, because the least-squares solution was out of reach
    UNSTATED = 5  # as FOUND, because there is a prior; its weight refers to the plain residual
    RAISED = 6  # as FOUND, because the given level was too low for some equations


class Summary(NamedTuple):
    aim: Aim
    scales: list[float]  # each equation's residual is divided by its own
    entries: list[int]  # of each equation, without its gaps
    loss: str = "squares"
    length: float = LENGTHS[0]  # of a prior that leaves it open, as a share of the extent
    units: Tensor | None = None
    weight: float = 0.0  # beside the scaled residual
    dof: float = 0.0
    level: Level = Level()
    is_held_back: bool = False
    undetermined: Tensor | None = None  # a mask of a fit's unknowns that the data leave open
    given: list[float] | None = None  # the caller's standard deviations, also if they hold only up to a factor
    norms: list[float] | None = None  # of the answer's residuals, by equation

    @classmethod
    def first(cls, options: dict[str, Any], space: ParameterSpace, entries: list[int], norms: list[float]) -> "Summary":
        """For an optimizer's `options`, and equations whose residuals have about these `norms`."""
        delta, stds = options["delta"], options["noise_std"]
        if isinstance(delta, list):
            stds = [level / math.sqrt(max(count, 1)) for level, count in zip(delta, entries, strict=True)]
        if delta == "auto" and stds is not None:
            factor = math.hypot(*(size / std for size, std in zip(norms, stds, strict=True))) / math.sqrt(sum(entries))
            return cls(Aim.FOUND, [std * (factor or 1.0) for std in stds], entries, given=stds)
        if stds is not None and any(stds):
            # An exact equation among noisy ones gets a large weight, but one that leaves the others their digits.
            exact = min(filter(None, stds)) * space.eps**0.25
            scales = [std or exact for std in stds]
            # Far from the solution, Cauchy's loss would forgive every entry. A finish turns to it last.
            loss = "huber" if options["robust"] and options["finish"] else options["robust"] or "squares"
            return cls(Aim.GIVEN, scales, entries, loss, given=scales)
        if delta == "auto":
            check_rows(entries, "in all")
        aim = Aim.EXACT if stds else Aim.FOUND if delta else Aim.UNSTATED if space.has_priors else Aim.LEAST_SQUARES
        return cls(aim, [math.hypot(*norms) / math.sqrt(sum(entries)) or 1.0] * len(entries), entries)

    @property
    def rows(self) -> int:
        return sum(self.entries)

    @property
    def is_regularized(self) -> bool:
        return self.aim not in (Aim.LEAST_SQUARES, Aim.EXACT)

    @property
    def allowed_misfit(self) -> float:
        """The most that the given level explains, if there is one, it stands, and there are to be no outliers."""
        is_bound = self.aim is Aim.GIVEN and not self.level.is_too_low and self.loss == "squares"
        return most_misfit(self.rows) if is_bound else math.inf

    @property
    def unit_variance(self) -> float:
        """The variance of the scaled noise that the caller's weights are relative to: the given one, or the found."""
        if self.aim is Aim.UNSTATED:
            return self.scales[0] ** -2
        return 1.0 if self.aim is Aim.GIVEN else self.level.variance or 1.0

    @property
    def noise_std(self) -> list[float] | None:
        """For each equation, the standard deviation of an entry that the residuals suggest."""
        return None if self.level.found is None else [scale * math.sqrt(self.level.found) for scale in self.scales]

    def misfit_of(self, norms: list[float]) -> float:
        """The scaled ‖r‖² of equations whose residuals have these `norms`."""
        return sum(squared(size / scale) for size, scale in zip(norms, self.scales, strict=True))

    def space(self, plain: ParameterSpace) -> ParameterSpace:
        """With the metric of the penalty."""
        return plain.smoothed(self.length).in_units(self.units)

    def given_weight(self, space: ParameterSpace) -> float | None:
        """That of a quadratic prior, beside the scaled residual."""
        weight = quadratic_weight(space.blocks[leading_block(space)])
        return weight and weight * self.unit_variance

    def penalty_weights(self, space: ParameterSpace, common: float) -> list[float]:
        """Of each block's penalty, beside the scaled residual: the given one, or the `common` one in its units."""
        return [
            block.prior._scaled(block.prior.weight, self.unit_variance) or block.prior._scaled(common, 1 / unit)
            if block.shrink and block.prior
            else 0.0
            for block, unit in zip(space.blocks, block_units(space.in_units(self.units)), strict=True)
        ]

    def as_reported(self, plain: ParameterSpace) -> tuple[float, list[Prior | None]]:
        """The weight as the caller sees it, and each block's prior with what the data have chosen."""
        space, factor, priors = self.space(plain), 1 / self.unit_variance, []
        penalties = self.penalty_weights(plain, self.weight)
        for block, unit, penalty in zip(space.blocks, block_units(space), penalties, strict=True):
            prior, level_set = block.prior, block.level_set
            if prior is not None and block.shrink is not None:
                prior = prior._with(weight=prior.weight or prior._scaled(penalty, factor) or None)
            elif prior is not None and not space.has_penalties:
                length = level_set.state["length"] if level_set else block.length
                prior = prior._with(weight=self.weight * factor / unit**2 or None, length=length)
            if prior is not None and level_set is not None:
                prior = prior._with(values=level_set.values(level_set.state["latent"]).tolist())
            priors.append(prior or block.group.get("prior"))
        shrinking = (prior.weight or 0.0 for prior, b in zip(priors, space.blocks, strict=True) if prior and b.shrink)
        return next(shrinking, self.weight * factor), priors
