"""The prior's part of the objective: a list of terms, one for each block of unknowns."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchlmk.objective.terms import Nonsmooth, Quadratic, term_of
from torchlmk.priors.smooth import LENGTHS
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.vectors import norm


class Regularizer:
    """What the caller has stated about the unknowns of a `space`. What the data choose is in the `Objective`.

    It holds the caller's code, so it is never stored. An optimizer has one for life, and binds it to its parameters
    whenever those or their options change.
    """

    def __init__(self, space: ParameterSpace | None = None) -> None:
        if space is not None:
            self.bind(space)

    def bind(self, space: ParameterSpace) -> None:
        self.space = space
        self.terms = [term_of(block, index) for index, block in enumerate(space.blocks)]
        self.quadratic = [term for term in self.terms if isinstance(term, Quadratic)]
        #: If there are any, the quadratic terms are left out of the objective, and only shape the steps.
        self.nonsmooth = [term for term in self.terms if isinstance(term, Nonsmooth)]
        self._metrics = {(LENGTHS[0], 1.0): space}

    def __reduce__(self) -> tuple[Any, ...]:
        return Regularizer, ()

    @property
    def is_default(self) -> bool:
        """Whether no prior is stated. R is then Tikhonov's ½‖x − x0‖², which a well-posed problem goes without."""
        return all(term.block.prior is None for term in self.terms)

    @property
    def is_empty(self) -> bool:
        """Whether every unknown is flat, so that R is 0."""
        return all(term.block.is_flat for term in self.terms)

    @property
    def has_given_weights(self) -> bool:
        """Whether priors are stated, and each with its weight."""
        return not self.is_default and all(term.block.prior.weight for term in self.terms if term.block.prior)

    @property
    def has_smoothness(self) -> bool:
        return any(term.is_smoothness for term in self.quadratic)

    @property
    def has_open_length(self) -> bool:
        """Whether the data are to choose the length of `Smooth`."""
        return not self.nonsmooth and any(term.has_open_length for term in self.quadratic)

    @property
    def has_level_sets(self) -> bool:
        """Whether `Phases` has replaced some unknown by a level-set function."""
        return bool(self.space.level_sets)

    @property
    def is_metric_open(self) -> bool:
        """Whether the caller has said nothing about the sizes of the unknowns."""
        return self.space.euclidean and self.is_default

    @property
    def leading(self) -> int:
        """The block that the common weight belongs to: one with a weight given, else with a prior, else the largest."""
        ranks = [
            (weight is not None, term.block.prior is not None, term.block.shape.numel())
            for term, weight in zip(self.terms, self.quadratic_weights, strict=True)
        ]
        return ranks.index(max(ranks))

    @property
    def quadratic_weights(self) -> list[float | None]:
        """For each block, the weight that the caller has given its quadratic term."""
        return [term.given_weight if isinstance(term, Quadratic) else None for term in self.terms]

    def metric(self, share: float, factor: float = 1.0) -> ParameterSpace:
        """That of the quadratic terms, with `Smooth` at `factor` times its length, or else this share of the extent."""
        if (share, factor) not in self._metrics:
            blocks = [block.smoothed(share, factor) for block in self.space.blocks]
            self._metrics[share, factor] = self.space.with_metrics_of(blocks)
        return self._metrics[share, factor]

    def prox(
        self, point: Tensor, strengths: Sequence[float], warm: dict[int, Any], factors: Tensor | None = None
    ) -> tuple[Tensor, dict[int, Any]]:
        """The proximal point within the bounds, for one strength to each nonsmooth term; and the next `warm` start.

        `factors` multiply the strengths, entry by entry.
        """
        space, following = self.space, {}
        pieces = space.split(point)
        for term, strength in zip(self.nonsmooth, strengths, strict=True):
            if strength > 0:
                own = strength * (1.0 if factors is None else space.split(factors)[term.index])
                pieces[term.index], following[term.index] = term.prox(pieces[term.index], own, warm.get(term.index))
        image = space.joined(pieces).clone()
        if not math.isfinite(norm(image)):
            raise FloatingPointError("The prior's step is not finite")
        return space.clamp(image), following
