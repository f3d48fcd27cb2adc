"""The objective, which the full-batch solvers, the error bars and the implicit gradients all take:

    J(x) = ½ Σ_i loss(r_i(x) / σ_i) + Σ_j weight_j · R_j(x),    within the bounds and the constraints.

`Noise` has the σ_i and the loss, and the `Regularizer` has the terms R_j. With no prior stated, R is ½‖x − x0‖². The
sum of the losses is the *misfit*; a *fact*, which the prior `Gaussian` states, is further rows of it.
Values and reductions are those of 2·J, so that they compare with the misfit as χ² does; gradients and Hessians are
those of J.
"""

from typing import Any, NamedTuple

from torch import Tensor

from torchlmk.objective.noise import Level, Noise
from torchlmk.objective.regularizer import Regularizer
from torchlmk.objective.scaling import block_scales, with_flat_blocks_free
from torchlmk.objective.terms import Nonsmooth, Quadratic
from torchlmk.priors.base import Prior
from torchlmk.priors.smooth import LENGTHS
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.vectors import dot

#: Cauchy's loss of an entry of about 4σ, where outliers begin.
_OUTLIER_COST = 3.0


class Objective(NamedTuple):
    """It is replaced whole, never edited."""

    noise: Noise
    regularizer: Regularizer
    centre: Tensor  # x0
    weight: float = 0.0  # λ, of every term that has none of its own, beside the scaled residual
    length: float = LENGTHS[0]  # of a prior `Smooth` that leaves it open, as a share of the extent
    scaling: Tensor | None = None  # of the unknowns, before the metric applies
    amplitude: float = 0.0  # of the Rademacher probe that a regularization path adds to the scaled data
    ratios: tuple[float, ...] = ()  # to λ, of the stated terms of a composite regularizer

    @classmethod
    def stated_by(
        cls, options: dict[str, Any], regularizer: Regularizer, centre: Tensor, entries: list[int], norms: list[float]
    ) -> "Objective":
        """By an optimizer's `options`, for equations of so many `entries` whose residuals have about these `norms`."""
        noise = Noise.stated_by(options, entries, norms, regularizer.space.eps, has_prior=not regularizer.is_default)
        return cls(noise._replace(fact_rows=regularizer.fact_rows), regularizer, centre)

    @property
    def space(self) -> ParameterSpace:
        """The layout and the bounds, with the metric as the caller gave it."""
        return self.regularizer.space

    @property
    def variance(self) -> float:
        """σ² of the scaled residual."""
        return self.noise.level.variance

    def with_level(self, level: Level) -> "Objective":
        return self._replace(noise=self.noise._replace(level=level))

    def with_loss(self, loss: str) -> "Objective":
        return self._replace(noise=self.noise._replace(loss=loss))

    def without_multipliers(self) -> "Objective":
        return self._replace(noise=self.noise._replace(constraints=self.noise.constraints._replace(shifts={})))

    def for_cauchy(self, point: Tensor) -> "Objective":
        """With Cauchy's loss in place of Huber's, whose minimizer is `point`, and with a chosen weight to match."""
        if not self.weight or self.regularizer.has_given_weights:
            return self.with_loss("cauchy")
        # That loss has half the influence, and the penalty must stay below the cost of calling every entry an outlier.
        penalty = 0.0 if self.regularizer.is_composite else self.penalty(point)
        return self.with_loss("cauchy")._replace(weight=self.weight / max(2, penalty / _OUTLIER_COST / self.noise.rows))

    # What is to be regularized, and by how much.

    @property
    def is_least_squares(self) -> bool:
        """Whether it is the misfit alone, whatever the data."""
        return self.regularizer.is_empty or (not self.noise.has_level and not self.regularizer.is_composite)

    @property
    def is_unregularized(self) -> bool:
        """Whether it has come out as the misfit alone: no prior is stated, and no weight has been chosen."""
        return not self.weight and self.regularizer.is_default

    @property
    def is_fully_stated(self) -> bool:
        """Whether nothing is left to choose. Given weights are relative to the noise, so its level must not be open."""
        return self.regularizer.has_given_weights and not self.noise.is_auto

    @property
    def given_weight(self) -> float | None:
        """That of the quadratic terms, beside the scaled residual."""
        weight = self.regularizer.quadratic_weights[self.regularizer.leading]
        return weight and weight * self.noise.unit_variance

    # The regularizer as one quadratic form, unless it is composite.

    @property
    def metric(self) -> ParameterSpace:
        """The space in which steps and distances are measured."""
        return self.regularizer.metric(self.length).scaled(self.scaling)

    @property
    def penalty_metric(self) -> ParameterSpace:
        """The space whose ½‖x − x0‖² is the sum of the quadratic terms. It differs in leaving the flat blocks free."""
        return self.regularizer.metric(self.length).scaled(with_flat_blocks_free(self.space, self.scaling))

    def penalty(self, point: Tensor) -> float:
        """Their part of 2·J."""
        offset = point - self.centre
        return self.weight * dot(offset, self.penalty_metric.gram(offset))

    def penalty_hessian(self, direction: Tensor) -> Tensor:
        return self.weight * self.penalty_metric.gram(direction) if self.weight else direction.new_zeros(len(direction))

    def gradient(self, point: Tensor, of_misfit: Tensor) -> Tensor:
        """Of the misfit and the quadratic terms together."""
        if not self.weight:
            return of_misfit
        return of_misfit.add(self.penalty_metric.gram(point - self.centre), alpha=self.weight)

    # The regularizer term by term.

    @property
    def weighted_terms(self) -> list[tuple[Quadratic | Nonsmooth, float]]:
        """The stated terms, each with its weight beside the scaled residual."""
        return [(term, self._weight_of(term)) for term in self.regularizer.stated]

    def reported(self, point: Tensor) -> tuple[float, list[Prior | list[Prior] | None]]:
        """The weight as the caller sees it, and each block's prior with what the data have chosen at `point`."""
        factor, pieces = 1 / self.noise.unit_variance, self.space.split(point)
        by_block: list[list[Any]] = [[] for _ in pieces]
        weights = []
        for term in self.regularizer.terms:
            if isinstance(term, Nonsmooth):
                prior: Prior | None = term.reported(self._weight_of(term), factor)
            else:
                prior = term.reported(self._weight_of(term) * factor, self.length, pieces[term.index])
            by_block[term.index].append(prior)
            weights += [prior.weight or 0.0] if prior and isinstance(term, Nonsmooth) else []
        if self.regularizer.is_composite and not weights:
            weights = [self.weighted_terms[0][1] * factor]
        for index, fact in self.regularizer.facts:
            by_block[index] = [*filter(None, by_block[index]), fact]
        priors = [own if len(own) > 1 else own[0] for own in by_block]
        return weights[0] if weights else self.weight * factor, priors

    def _weight_of(self, term: Quadratic | Nonsmooth) -> float:
        regularizer, prior = self.regularizer, term.block.prior
        scale = block_scales(self.space, self.scaling)[term.index]
        if prior is None or not regularizer.is_composite:
            return self.weight / scale**2
        if prior.weight:
            return prior._scaled(prior.weight, self.noise.unit_variance)
        if self.ratios:
            return self.weight * self.ratios[regularizer.stated.index(term)]
        # So 0.3.0 has stored it, which left a quadratic term out.
        return prior._scaled(self.weight, 1 / scale) if isinstance(term, Nonsmooth) else 0.0
