"""The choice of the weight where the matrix is at hand: the whole path is walked on the linear model, at no pass."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlmk.inner.linear import LEAST_SHIFT, Box, Linear, as_array, root_matrix
from torchlmk.optim.joint.sample import Sample, Task
from torchlmk.priors.smooth import LENGTHS, Smooth, has_open_length
from torchlmk.rules.determined import BY_CHANCE, SIGNIFICANT, is_determined, is_faded, is_mostly_noise
from torchlmk.rules.level import AMBIGUOUS, Reading, level_along, truncations
from torchlmk.rules.noise import LEAST_DIRECTIONS
from torchlmk.rules.path import Station, calm_before, least_risk
from torchlmk.rules.summary import Aim, Summary
from torchlmk.rules.units import freeing_numbers, has_numbers_beside_fields, units_from_columns, units_of_matrix
from torchlmk.space.vectors import column_norms

#: The path reaches this factor beyond the eigenvalues, and has so many stations to a decade.
_BEYOND, _PER_DECADE = 1e3, 6
#: Under bounds each station takes a solve, so the path ends this factor below the best weight without them.
_BOUNDED_DEPTH = 100.0
#: An unknown has run off to infinity, like a flat curve's lifetime, if doubling it changes r by this share of σ.
_NO_EFFECT = 1e-3


class Choice(NamedTuple):
    summary: Summary  # with the weight, and all that goes with it
    root: Tensor | None = None  # of the metric; None if the solution needs none
    unseen: Tensor | None = None  # a mask of a fit's unknowns that the derivative does not tell apart


class Spectrum:
    """The system of a `sample`, in one metric or another."""

    def __init__(self, sample: Sample, task: Task) -> None:
        assert sample.system is not None
        self._sample, self._task, self._system = sample, task, as_array(sample.system)
        self._point, self._centre = as_array(sample.point), as_array(task.centre)
        self._box = Box.of(task.space, sample.point)
        self.columns = column_norms(sample.system[:, :-1].cpu())

    def linear(self, root: Tensor, box: Box | None = None) -> Linear:
        box = box or self._box
        return Linear(self._system, as_array(root), self._point, self._centre, box, self._sample.product_eps)

    def choose(self, summary: Summary) -> Choice:
        space, is_unseen = self._task.space, (self.columns == 0).numpy()
        box = Box(*(np.where(is_unseen, self._point, limit) for limit in self._box))
        fit = self.linear(units_from_columns(self.columns).diag(), box)
        # A metric that couples the unknowns has a say in those that the data do not see.
        is_unique = fit.rank == len(fit.values) and not space.has_priors and (space.diagonal or not is_unseen.any())
        # So few unknowns have no spectrum from which to learn a weight.
        is_fit = len(fit.values) <= LEAST_DIRECTIONS or space.is_flat
        is_fit = (is_fit or not summary.is_regularized) and not space.has_priors
        unseen = torch.from_numpy(fit.unseen > 0.01) if is_fit and fit.rank < len(fit.values) <= summary.rows else None
        units = units_of_matrix(space, self._task.centre, torch.from_numpy(self._system[:, :-1]), summary.rows)
        summary = summary._replace(units=units, weight=0.0, dof=fit.rank, is_held_back=False)
        summary = summary._replace(undetermined=self._undetermined(fit, box, summary.rows) if is_fit else None)
        if is_fit and is_unique:
            return Choice(summary)
        if not summary.is_regularized or space.is_flat:
            return Choice(summary, root_matrix(summary.space(space)), unseen)
        regularized, root = self._regularized(summary)
        if is_unique and fit.rank and self._is_determined(fit, box, regularized):
            undetermined = torch.from_numpy(is_unseen) if is_unseen.any() else None
            return Choice(summary._replace(level=regularized.level, undetermined=undetermined))
        return Choice(regularized, root, unseen)

    def _is_determined(self, fit: Linear, box: Box, regularized: Summary) -> bool:
        solution = self.linear(units_from_columns(self.columns).diag(), _unbounded(box)).minimizer(0.0).point
        changes, is_free, variance = (solution, solution - self._centre), box.low < box.high, regularized.level.variance
        errors = variance * fit.variances
        # Columns of very different length are either units, or the spectrum of an ill-posed problem.
        if 2 * max((solution[is_free] ** 2 > SIGNIFICANT * errors).sum(), regularized.dof) < fit.rank:
            return False
        if regularized.units is None and is_faded(errors, *(change[is_free] for change in changes)):
            return False
        return is_determined(variance / fit.values, *map(fit.coordinates, changes))

    def _undetermined(self, fit: Linear, box: Box, rows: int) -> Tensor | None:
        """A mask of the unknowns that the data leave open; also where least squares is mostly amplified noise."""
        mask = (fit.unseen > 0.01) | ((self.columns == 0).numpy() & (self._box.low < self._box.high))
        variance, solution = fit.least_misfit / max(rows - fit.rank, 1), fit.minimizer(0.0).point
        has_grown = (abs(self._point) > abs(self._centre)) & (self._centre != 0)
        mask |= has_grown & ((self._point * self.columns.numpy()) ** 2 < _NO_EFFECT**2 * variance)
        errors, signal = variance / fit.values[: fit.rank], fit.coordinates(solution)[: fit.rank]
        if variance and fit.rank > BY_CHANCE and is_mostly_noise(errors, signal):
            is_free = box.low < box.high
            mask[is_free] |= solution[is_free] ** 2 < SIGNIFICANT * variance * fit.variances
        return torch.from_numpy(mask) if mask.any() else None

    def _regularized(self, summary: Summary) -> tuple[Summary, Tensor]:
        space = self._task.space
        found: list[tuple[float, float, float, Tensor, Linear]] = []
        summary = summary._replace(units=freeing_numbers(space, summary.units))
        for length in LENGTHS if has_open_length(block.prior for block in space.blocks) else LENGTHS[:1]:
            root = root_matrix(summary._replace(length=length).space(space))
            free = self.linear(root, _unbounded(self._box))
            if not found:
                seen = free.values > 0
                spectrum = free.values[seen], free.energies()[seen], free.least_misfit
                readings = truncations(*spectrum, summary.rows, _top(free, self._task))
                level = level_along(readings, is_given=summary.aim is Aim.GIVEN)
                summary = summary._replace(level=level)
            found.append((*_likeliest(free, summary.level.variance), length, root, free))
        _, likely, length, root, free = min(found, key=lambda one: one[0])
        summary, linear = summary._replace(length=length), self.linear(root)
        if (given := summary.given_weight(space)) is not None:
            return summary._replace(weight=given, dof=linear.minimizer(given).dof), root
        # The path begins where the flat unknowns are fitted already, and the others have not moved.
        weights = (weights := _weights(free))[weights <= 1.01 * _BEYOND * (_top(free, self._task) or math.inf)]
        # A stated smoothness is a model of the unknown, under which the data have a likelihood.
        if any(isinstance(block.prior, Smooth) for block in space.blocks):
            stations = self._path(linear, np.append(weights[weights > likely], likely), summary.rows)
            best = len(stations) - 1
        else:
            stations = self._path(free, weights, summary.rows)
            if space.bounded:
                least = stations[least_risk(stations, summary.level.variance)].weight / _BOUNDED_DEPTH
                weights = weights[::2]
                stations = self._path(
                    linear, weights[weights >= max(least, LEAST_SHIFT * weights[0] / _BEYOND)], summary.rows
                )
                # What the bounds keep the model from fitting counts as noise.
                level = level_along([one.reading for one in stations], is_given=summary.aim is Aim.GIVEN)
                if (level.found or 0.0) > 2 * summary.level.variance:
                    summary = summary._replace(level=level)
            best = least_risk(stations, summary.level.variance)
        centre, units = torch.from_numpy(self._centre), None if summary.units is None else summary.units.cpu()
        calm = calm_before(stations[: best + 1], centre, units, stations[0].misfit, summary.allowed_misfit)
        return summary._replace(weight=stations[calm].weight, dof=stations[calm].dof, is_held_back=calm < best), root

    def _path(self, linear: Linear, weights: np.ndarray, rows: int) -> list[Station]:
        stations, top = [], _top(linear, self._task)
        for weight in weights.tolist():
            point, dof = linear.minimizer(weight)
            fitted, misfit = linear.values / (linear.values + weight), linear.misfit_at(point)
            # Noise keeps the square of the share that a direction leaves of it.
            spare = rows - dof * (2 - float(fitted @ fitted) / (float(fitted.sum()) or 1.0))
            reading = Reading(weight, misfit, spare, weight <= AMBIGUOUS * top)
            stations.append(Station(torch.from_numpy(point), misfit, dof, reading))
        return stations


def _top(linear: Linear, task: Task) -> float:
    """The largest eigenvalue but for those of flat unknowns, which are next to free."""
    numbers = sum(block.shape.numel() for block in task.space.blocks if block.is_flat)
    numbers *= has_numbers_beside_fields(task.space)
    return float(linear.values[numbers if numbers < linear.rank else 0])


def _unbounded(box: Box) -> Box:
    is_free = box.low < box.high
    return Box(np.where(is_free, -np.inf, box.low), np.where(is_free, np.inf, box.high))


def _weights(linear: Linear) -> np.ndarray:
    values = linear.values[linear.values > 0] if linear.values.any() else np.ones(1)
    high, low = math.log10(values.max() * _BEYOND), math.log10(values.min() / _BEYOND)
    return 10 ** np.arange(high, low, -1 / _PER_DECADE)


def _likeliest(linear: Linear, variance: float) -> tuple[float, float]:
    """The least −2·log likelihood over all weights, and the least weight within one standard deviation of it."""
    weights = _weights(linear)
    ratios = linear.values / weights[:, None]
    surprises = (linear.energies() / variance / (1 + ratios) + np.log1p(ratios) - linear.energies() / variance).sum(1)
    return float(surprises.min()), float(weights[surprises <= surprises.min() + 1].min())
