"""The objective, which the full-batch solvers, the error bars and the implicit gradients all take:

    J(x) = ½ Σ_i loss(r_i(x) / σ_i) + Σ_j weight_j · R_j(x),    within the bounds.

`Noise` has the σ_i and the loss, and the `Regularizer` has the terms R_j. With no prior stated, R is ½‖x − x0‖². The
sum of the losses is the *misfit*. Values and reductions are those of 2·J, so that they compare with the misfit as χ²
does; gradients and Hessians are those of J.
"""

from typing import Any, NamedTuple

from torch import Tensor

from torchlmk.objective.noise import Level, Noise
from torchlmk.objective.regularizer import Regularizer
from torchlmk.objective.scaling import block_scales, with_flat_blocks_free
from torchlmk.objective.terms import Nonsmooth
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

    @classmethod
    def stated_by(
        cls, options: dict[str, Any], regularizer: Regularizer, centre: Tensor, entries: list[int], norms: list[float]
    ) -> "Objective":
        """By an optimizer's `options`, for equations of so many `entries` whose residuals have about these `norms`."""
        noise = Noise.stated_by(options, entries, norms, regularizer.space.eps, has_prior=not regularizer.is_default)
        return cls(noise, regularizer, centre)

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

    def for_cauchy(self, point: Tensor) -> "Objective":
        """With Cauchy's loss in place of Huber's, whose minimizer is `point`, and with a chosen weight to match."""
        if not self.weight or self.regularizer.has_given_weights:
            return self.with_loss("cauchy")
        # That loss has half the influence, and the penalty must stay below the cost of calling every entry an outlier.
        penalty = 0.0 if self.regularizer.nonsmooth else self.penalty(point)
        return self.with_loss("cauchy")._replace(weight=self.weight / max(2, penalty / _OUTLIER_COST / self.noise.rows))

    # What is to be regularized, and by how much.

    @property
    def is_least_squares(self) -> bool:
        """Whether it is the misfit alone, whatever the data."""
        return self.regularizer.is_empty or (not self.noise.has_level and not self.regularizer.nonsmooth)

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

    # The quadratic terms.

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

    # The nonsmooth terms.

    @property
    def nonsmooth_terms(self) -> list[tuple[Nonsmooth, float]]:
        """Each with its weight, beside the scaled residual."""
        scales, unit = block_scales(self.space, self.scaling), self.noise.unit_variance
        return [(term, term.weight(self.weight, unit, scales[term.index])) for term in self.regularizer.nonsmooth]

    def prox(
        self, point: Tensor, step: float, warm: dict[int, Any], factors: Tensor | None
    ) -> tuple[Tensor, dict[int, Any]]:
        """Their proximal point after a gradient step of this length in the `metric`; see `Regularizer.prox`."""
        scales = block_scales(self.space, self.scaling)
        strengths = [
            term.prior._strength(weight, step * scales[term.index] ** 2) for term, weight in self.nonsmooth_terms
        ]
        return self.regularizer.prox(point, strengths, warm, factors)

    def reported(self, point: Tensor) -> tuple[float, list[Prior | None]]:
        """The weight as the caller sees it, and each block's prior with what the data have chosen at `point`."""
        factor, scales = 1 / self.noise.unit_variance, block_scales(self.space, self.scaling)
        nonsmooth = {term.index: term.reported(weight, factor) for term, weight in self.nonsmooth_terms}
        by_block = zip(self.regularizer.terms, self.metric.blocks, scales, self.space.split(point), strict=True)
        priors = [
            nonsmooth[term.index]
            if isinstance(term, Nonsmooth)
            else term.reported(None if nonsmooth else self.weight * factor / scale**2, block.length, piece)
            for term, block, scale, piece in by_block
        ]
        return next((prior.weight or 0.0 for prior in nonsmooth.values()), self.weight * factor), priors
