"""The choice of the weight where the Jacobian is at hand. Its SVD gives the whole regularization path, at no pass."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlmk.devices import as_array
from torchlmk.inner.linear import LEAST_SHIFT, Box, Linear, root_matrix
from torchlmk.objective.discrepancy import LEAST_DIRECTIONS
from torchlmk.objective.evaluation import Evaluation
from torchlmk.objective.objective import Objective
from torchlmk.objective.scaling import is_partly_flat, scaling_by_jacobian
from torchlmk.objective.solution import Solution
from torchlmk.priors.smooth import LENGTHS
from torchlmk.rules.parameter_choice import PathPoint, by_evidence, by_quasi_optimality, by_upre
from torchlmk.rules.step_scaling import scaling_by_columns
from torchlmk.rules.variance import TAIL, VarianceEstimate, level_along, tsvd_estimates
from torchlmk.rules.well_posed import BY_CHANCE, SIGNIFICANT, has_fading_sensitivity, is_mostly_noise, is_well_posed
from torchlmk.space.vectors import column_norms, norm

#: The factor by which the weights reach beyond the eigenvalues. The filter factors are then within 0.1% of 0 or 1.
_BEYOND_SPECTRUM = 1e3
#: The weights to a decade. Empirical.
_PER_DECADE = 6
#: Under bounds each weight takes a solve, so they end this factor below the best one without bounds. Empirical.
_BOUNDED_DEPTH = 100.0
#: The change in r, in σ, from doubling an unknown that has diverged, like a flat curve's lifetime. Empirical.
_NO_EFFECT = 1e-3
#: The share of an unknown in the Jacobian's null space above which it is undetermined. A convention.
_NULL_SHARE = 0.01


class Choice(NamedTuple):
    solution: Solution  # whose objective has the weight, the length, the scaling and the level
    root: Tensor | None = None  # of the metric; None if the least-squares solution is unique, and needs none
    is_point_stable: bool = False  # whether the point is nearer to a quasi-optimal choice than to the overruled one


class Linearization:
    """Of an `objective`, by an `evaluation` that holds the system [A r]."""

    def __init__(self, objective: Objective, evaluation: Evaluation) -> None:
        assert evaluation.system is not None
        self._objective, self._evaluation, self._system = objective, evaluation, as_array(evaluation.system)
        self._point, self._centre = as_array(evaluation.point), as_array(objective.centre)
        self._box = Box.of(objective.space, evaluation.point)
        self.columns = column_norms(evaluation.system[:, :-1].cpu())

    def linear(self, root: Tensor, box: Box | None = None) -> Linear:
        box = box or self._box
        return Linear(self._system, as_array(root), self._point, self._centre, box, self._evaluation.product_eps)

    def choose(self) -> Choice:
        """Least squares if the problem is well posed and no prior is stated; else the weight that the data favour."""
        objective, regularizer, rows = self._objective, self._objective.regularizer, self._objective.noise.rows
        lacks_data = (self.columns == 0).numpy()
        box = Box(*(np.where(lacks_data, self._point, limit) for limit in self._box))
        fit = self.linear(scaling_by_columns(self.columns).diag(), box)
        size = len(fit.values)
        # A metric that couples the unknowns has a say in those that the data do not see.
        is_unique = fit.rank == size and regularizer.is_default and (objective.space.diagonal or not lacks_data.any())
        # So few unknowns have no spectrum from which to learn a weight.
        is_fit = regularizer.is_default and (size <= LEAST_DIRECTIONS or objective.is_least_squares)
        scaling = scaling_by_jacobian(regularizer, objective.centre, torch.from_numpy(self._system[:, :-1]), rows)
        plain = Solution(objective._replace(scaling=scaling, weight=0.0), self._evaluation.point, dof=fit.rank)
        if is_fit:
            in_null_space = torch.from_numpy(fit.null_shares > _NULL_SHARE) if fit.rank < size <= rows else None
            plain = plain._replace(undetermined=self._undetermined(fit, box), in_null_space=in_null_space)
        if is_fit and is_unique:
            return Choice(plain)
        if objective.is_least_squares:
            return Choice(plain, root_matrix(plain.objective.metric))
        regularized = self._regularized(plain)
        if is_unique and fit.rank and self._is_well_posed(fit, box, regularized.solution):
            objective = plain.objective.with_level(regularized.solution.objective.noise.level)
            undetermined = torch.from_numpy(lacks_data) if lacks_data.any() else None
            return Choice(plain._replace(objective=objective, undetermined=undetermined))
        return regularized

    def _is_well_posed(self, fit: Linear, box: Box, regularized: Solution) -> bool:
        x = self.linear(scaling_by_columns(self.columns).diag(), _unbounded(box)).minimizer(0.0).point
        changes, is_free, variance = (x, x - self._centre), box.low < box.high, regularized.objective.variance
        errors = variance * fit.variances
        # Columns of very different length are either a matter of units, or the spectrum of an ill-posed problem.
        if 2 * max((x[is_free] ** 2 > SIGNIFICANT * errors).sum(), regularized.dof) < fit.rank:
            return False
        if regularized.objective.scaling is None and has_fading_sensitivity(errors, *(one[is_free] for one in changes)):
            return False
        return is_well_posed(variance / fit.values, *map(fit.coordinates, changes))

    def _undetermined(self, fit: Linear, box: Box) -> Tensor | None:
        """A mask of the unknowns that the data leave open; also where least squares is mostly amplified noise."""
        mask = (fit.null_shares > _NULL_SHARE) | ((self.columns == 0).numpy() & (self._box.low < self._box.high))
        variance, x = fit.least_misfit / max(self._objective.noise.rows - fit.rank, 1), fit.minimizer(0.0).point
        has_grown = (abs(self._point) > abs(self._centre)) & (self._centre != 0)
        mask |= has_grown & ((self._point * self.columns.numpy()) ** 2 < _NO_EFFECT**2 * variance)
        errors, signal = variance / fit.values[: fit.rank], fit.coordinates(x)[: fit.rank]
        if variance and fit.rank > BY_CHANCE and is_mostly_noise(errors, signal):
            is_free = box.low < box.high
            mask[is_free] |= abs(x[is_free]) < math.sqrt(SIGNIFICANT * variance) * np.sqrt(fit.variances)
        return torch.from_numpy(mask) if mask.any() else None

    def _regularized(self, plain: Solution) -> Choice:
        objective, root, unbounded, by_data = self._of_greatest_evidence(plain.objective)
        linear = self.linear(root)
        if (given := objective.given_weight) is not None:
            objective = objective._replace(weight=given)
            return Choice(plain._replace(objective=objective, dof=linear.minimizer(given).dof), root)
        # The path begins where the flat unknowns are fitted already, and the others have not moved.
        weights = _weights(unbounded)
        weights = weights[weights <= 1.01 * _BEYOND_SPECTRUM * (self._top_eigenvalue(unbounded) or math.inf)]
        if objective.regularizer.has_smoothness:
            # A stated smoothness is a model of the unknown, under which the data have a likelihood.
            path = self._path(linear, np.append(weights[weights > by_data], by_data))
        else:
            path = self._path(unbounded, weights)
            if objective.space.bounded:
                objective, path = self._within_bounds(objective, linear, path)
            path = path[: by_upre(path, objective.variance) + 1]
        centre, scaling = torch.from_numpy(self._centre), objective.penalty_metric.scaling
        scaling = None if scaling is None else scaling.cpu()
        chosen = path[by_quasi_optimality(path, centre, scaling, path[0].misfit, objective.noise.allowed_misfit)]
        objective = objective._replace(weight=chosen.weight)
        solution = plain._replace(objective=objective, dof=chosen.dof, is_quasi_optimal=chosen is not path[-1])
        offsets = (one.point - torch.from_numpy(self._point) for one in (chosen, path[-1]))
        to_chosen, to_overruled = (norm(one if scaling is None else one / scaling) for one in offsets)
        return Choice(solution, root, to_chosen < to_overruled)

    def _of_greatest_evidence(self, objective: Objective) -> tuple[Objective, Tensor, Linear, float]:
        """With its level and its length; the root of its metric; its linearization without bounds; and its weight."""
        found: list[tuple[float, Objective, Tensor, Linear, float]] = []
        for length in LENGTHS if objective.regularizer.has_open_length else LENGTHS[:1]:
            objective = objective._replace(length=length)
            linear = self.linear(root := root_matrix(objective.penalty_metric), _unbounded(self._box))
            if not found:
                seen, noise = linear.values > 0, objective.noise
                spectrum = linear.values[seen], linear.energies()[seen], linear.least_misfit
                estimates = tsvd_estimates(*spectrum, noise.rows, self._top_eigenvalue(linear))
                objective = objective.with_level(level_along(estimates, is_given=noise.is_given))
            score, weight = by_evidence(_weights(linear), linear.values, linear.energies(), objective.variance)
            found.append((score, objective, root, linear, weight))
        return min(found, key=lambda one: one[0])[1:]

    def _within_bounds(
        self, objective: Objective, linear: Linear, unbounded: list[PathPoint]
    ) -> tuple[Objective, list[PathPoint]]:
        weights = np.array([point.weight for point in unbounded[::2]])
        least = unbounded[by_upre(unbounded, objective.variance)].weight / _BOUNDED_DEPTH
        path = self._path(linear, weights[weights >= max(least, LEAST_SHIFT * weights[0] / _BEYOND_SPECTRUM)])
        # What the bounds keep the model from fitting counts as noise.
        level = level_along([point.estimate for point in path], is_given=objective.noise.is_given)
        return objective.with_level(level) if (level.found or 0.0) > 2 * objective.variance else objective, path

    def _path(self, linear: Linear, weights: np.ndarray) -> list[PathPoint]:
        path, top = [], self._top_eigenvalue(linear)
        for weight in weights.tolist():
            point, dof = linear.minimizer(weight)
            filters, misfit = linear.values / (linear.values + weight), linear.misfit_at(point)
            # Σ (1 − f)² over the filter factors f, with their sum replaced by the dof that the bounds leave.
            residual_dof = self._objective.noise.rows - dof * (
                2 - float(filters @ filters) / (float(filters.sum()) or 1.0)
            )
            estimate = VarianceEstimate(weight, misfit, residual_dof, weight <= TAIL * top)
            path.append(PathPoint(torch.from_numpy(point), misfit, dof, estimate))
        return path

    def _top_eigenvalue(self, linear: Linear) -> float:
        """But for those of flat unknowns, which are next to free."""
        space = self._objective.space
        flat = sum(block.shape.numel() for block in space.blocks if block.is_flat) * is_partly_flat(space)
        return float(linear.values[flat if flat < linear.rank else 0])


def _unbounded(box: Box) -> Box:
    is_free = box.low < box.high
    return Box(np.where(is_free, -np.inf, box.low), np.where(is_free, np.inf, box.high))


def _weights(linear: Linear) -> np.ndarray:
    values = linear.values[linear.values > 0] if linear.values.any() else np.ones(1)
    high, low = math.log10(values.max() * _BEYOND_SPECTRUM), math.log10(values.min() / _BEYOND_SPECTRUM)
    return 10 ** np.arange(high, low, -1 / _PER_DECADE)
