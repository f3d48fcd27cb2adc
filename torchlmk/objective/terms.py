"""The terms of the regularizer. Each block of unknowns has one: a quadratic form, or a penalty with a proximal map."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchlmk.priors.base import GroupNorm, Prior
from torchlmk.priors.smooth import Smooth
from torchlmk.space.groups import Block


@dataclass(frozen=True)
class Quadratic:
    """½‖x − x0‖² in the block's metric: the caller's, that of `Smooth`, or that of a level set.

    All such terms share one weight. Their ratio is set by the scaling, which leaves a flat block next to free.
    """

    block: Block

    @property
    def given_weight(self) -> float | None:
        return None if self.block.prior is None else self.block.prior.weight

    @property
    def is_smoothness(self) -> bool:
        return isinstance(self.block.prior, Smooth)

    @property
    def has_open_length(self) -> bool:
        return isinstance(self.block.prior, Smooth) and not self.block.prior.length

    def reported(self, weight: float | None, length: float | None, piece: Tensor) -> Prior | None:
        """The block's prior with what the data have chosen. A `weight` of None says that the term was left out."""
        prior, level_set = self.block.prior, self.block.level_set
        if prior is None:
            return self.block.group.get("prior")
        if weight is not None:
            prior = prior._with(weight=weight or None, length=level_set.state["length"] if level_set else length)
        return prior if level_set is None else prior._with(values=level_set.values(piece).tolist())


@dataclass(frozen=True)
class Nonsmooth:
    """R(x) of block `index`, known by its proximal map: `TotalVariation`, `Sparse`, `Denoiser` or the caller's own."""

    block: Block
    index: int
    prior: Prior

    def weight(self, common: float, unit_variance: float, scale: float) -> float:
        """Beside the scaled residual: the given one, or else the `common` one for a block that has this `scale`."""
        return self.prior._scaled(self.prior.weight, unit_variance) or self.prior._scaled(common, 1 / scale)

    def prox(self, piece: Tensor, strength: Any, warm: Any) -> tuple[Tensor, Any]:
        """The proximal point of the block's entries, and the `warm` start for the next one."""
        assert self.block.prox is not None
        with torch.no_grad():
            image, warm = self.block.prox(self.block.like_parameter(piece), strength, warm)
        return self.block.checked_image(image, f"The prior {self.prior!r}"), warm

    def group_norm(self) -> GroupNorm | None:
        """R itself, if it is known."""
        return self.prior._group_norm(self.block.parameter.detach())

    def reported(self, weight: float, factor: float) -> Prior:
        """The prior with its `weight`, for a misfit that is `factor` times the scaled one."""
        return self.prior._with(weight=self.prior.weight or self.prior._scaled(weight, factor) or None)


Term = Quadratic | Nonsmooth


def term_of(block: Block, index: int) -> Term:
    return Quadratic(block) if block.prior is None or block.prox is None else Nonsmooth(block, index, block.prior)
