"""The prior's part of the objective: a list of terms, at least one for each block of unknowns."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchlmk.derivatives.equation import Equation
from torchlmk.objective.terms import Nonsmooth, Quadratic, terms_of
from torchlmk.priors.function import Penalty
from torchlmk.priors.penalties import Denoiser
from torchlmk.priors.smooth import LENGTHS
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.ranks import Ranks
from torchlmk.space.vectors import flatten, norm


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
        self.terms = [term for index, block in enumerate(space.blocks) for term in terms_of(block, index)]
        self.quadratic = [term for term in self.terms if isinstance(term, Quadratic)]
        self.nonsmooth = [term for term in self.terms if isinstance(term, Nonsmooth)]
        self.stated = [term for term in self.terms if term.block.prior is not None]
        #: Whether R is no single quadratic form. It is then the sum of the `stated` terms, each with a weight of its
        #: own. Else all terms share one weight, and the objective's scaling sets their ratio.
        self.is_composite = bool(self.nonsmooth) or len(self.terms) > len(space.blocks)
        #: With their blocks. They are rows of the misfit, and no terms of R, since no weight or level may scale them.
        self.facts = [(index, fact) for index, block in enumerate(space.blocks) for fact in block.facts]
        with torch.no_grad():
            self.fact_rows = len(self.fact_residual(space.parameters))
        self._metrics = {(LENGTHS[0], 1.0): space}

    def __reduce__(self) -> tuple[Any, ...]:
        return Regularizer, ()

    @property
    def is_default(self) -> bool:
        """Whether no prior is stated. R is then Tikhonov's ½‖x − x0‖², which a well-posed problem goes without."""
        return not self.stated

    @property
    def is_empty(self) -> bool:
        """Whether every unknown is flat, so that R is 0."""
        return all(term.block.is_flat for term in self.terms)

    @property
    def has_given_weights(self) -> bool:
        """Whether priors are stated, and each with its weight."""
        return not self.is_default and all(term.given_weight for term in self.stated)

    @property
    def has_smoothness(self) -> bool:
        return any(term.is_smoothness for term in self.quadratic)

    @property
    def is_smooth_on_grids(self) -> bool:
        """Whether it is one quadratic form with `Smooth` in it, which cosines or the entries themselves diagonalize."""
        is_diagonal = (
            term.grid_dims and term.is_even if term.is_smoothness else term.block.inverse_gram is None
            for term in self.quadratic
        )
        return self.has_smoothness and not self.is_composite and all(is_diagonal)

    @property
    def has_denoiser(self) -> bool:
        """There is then no objective, but only an equation for a fixed point."""
        return any(isinstance(term.prior, Denoiser) for term in self.nonsmooth)

    @property
    def has_open_function(self) -> bool:
        """Whether the data are to choose the weight of a `Penalty`, of whose size nothing is known."""
        return any(isinstance(term.prior, Penalty) and not term.given_weight for term in self.nonsmooth)

    @property
    def has_open_length(self) -> bool:
        """Whether the data are to choose the length of `Smooth`."""
        return any(term.has_open_length for term in self.quadratic)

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
            (weight is not None, block.prior is not None, block.shape.numel())
            for block, weight in zip(self.space.blocks, self.quadratic_weights, strict=True)
        ]
        return ranks.index(max(ranks))

    @property
    def quadratic_weights(self) -> list[float | None]:
        """For each block, the weight that the caller has given its quadratic term."""
        weights = {} if self.is_composite else {term.index: term.given_weight for term in self.quadratic}
        return [weights.get(index) for index in range(len(self.space.blocks))]

    def fact_residual(self, values: Sequence[Tensor]) -> Tensor:
        """For these `values` of the parameters, in the facts' own standard deviations."""
        return flatten([fact._residual(values[index]) for index, fact in self.facts])

    def fact_equation(self, ranks: Ranks) -> Equation:
        """At the present parameters. The first rank has all its rows."""

        def evaluate(with_graph: bool) -> Tensor:
            with torch.set_grad_enabled(with_graph):
                return self.fact_residual(self.space.parameters)[: 0 if ranks.rank else None]

        return Equation(evaluate(True), ranks, evaluate)

    def grid_dims(self, index: int) -> tuple[int, ...]:
        """Those of a block's spatial terms together; none if one of them is not on an even grid."""
        own = [term for term in self.terms if term.index == index]
        by_term = [term.grid_dims for term in own if term.domain is not None] or [own[0].grid_dims]
        return tuple(sorted(set().union(*by_term))) if all(by_term) else ()

    def needs_cosines(self, index: int) -> bool:
        """Whether `Smooth` is far from diagonal in any other basis of a block."""
        return any(term.is_smoothness and term.index == index for term in self.quadratic)

    def takes_envelope(self, index: int) -> bool:
        """Whether a block's terms stay diagonal in the cosines, or about, if its entries are scaled unevenly."""
        return all(
            isinstance(term, Nonsmooth) and (term.domain or (term.vector_map and term.vector_map.are_entries))
            for term in self.terms
            if term.index == index
        )

    def metric(self, share: float, factor: float = 1.0) -> ParameterSpace:
        """That of the quadratic terms, with `Smooth` at `factor` times its length, or else this share of the extent."""
        if (share, factor) not in self._metrics:
            blocks = [block.smoothed(share, factor) for block in self.space.blocks]
            self._metrics[share, factor] = self.space.with_metrics_of(blocks)
        return self._metrics[share, factor]

    def prox(self, point: Tensor, strengths: Sequence[float], warm: dict[int, Any]) -> tuple[Tensor, dict[int, Any]]:
        """The nonsmooth terms' proximal maps in turn, each with its strength, and then the bounds.

        It comes with the next `warm` start.
        """
        space, following = self.space, {}
        pieces = space.split(point)
        for place, term in enumerate(self.terms):
            if isinstance(term, Nonsmooth) and (strength := strengths[self.nonsmooth.index(term)]) > 0:
                pieces[term.index], following[place] = term.prox(pieces[term.index], strength, warm.get(place))
        image = space.joined(pieces).clone()
        if not math.isfinite(norm(image)):
            raise FloatingPointError("The prior's step is not finite")
        return space.clamp(image), following
