"""The residuals and the answer of a run, looked at as a careful user would.

It reuses the last cycle's predictions. If those were made elsewhere, each model is evaluated once more.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.special import chdtr

from torchlmk.devices import as_array
from torchlmk.driver.system import Fit
from torchlmk.driver.uncertainty.answer import Answer
from torchlmk.driver.unknowns import label, listed
from torchlmk.objective.counts import is_negative, quantile_residuals
from torchlmk.objective.discrepancy import FALSE_ALARM, LEAST_DIRECTIONS, most_misfit
from torchlmk.objective.solution import Solution
from torchlmk.rules import residuals
from torchlmk.space.vectors import flatten

#: A given level is called too high if the data show less than this share of it. A convention.
_TOO_HIGH = 2 / 3
_FACTOR = "if the errors are known only up to a factor, give them as noise_std with delta='auto'"


class Review:
    def __init__(self, answer: Answer, *, are_latest: bool) -> None:
        """`are_latest` says that the models were last evaluated at the answer."""
        self._answer, self._are_latest = answer, are_latest
        self._has_finish = answer.refusal is None and answer.optimizer.options["finish"]
        if self._has_finish or are_latest:
            # Later, a model's closure may see other data.
            _ = self.fits

    @cached_property
    def fits(self) -> list[Fit]:
        return self._answer.system.fits(self._answer.unknowns.argument, are_latest=self._are_latest)

    @cached_property
    def scaled(self) -> list[np.ndarray]:
        """For each of the `fits`, the data less the fit, in units of the stated noise or else of the residuals."""
        noise = self._solution.objective.noise
        scales = noise.scales if noise.is_given else noise.found_stds or noise.scales
        return [self._scaled(fit, scales[fit.equation]) for fit in self.fits]

    def _scaled(self, fit: Fit, scale: float) -> np.ndarray:
        if fit.equation in self._solution.objective.noise.constraints.equations:
            return math.nan * as_array(fit.residual)
        if not self._answer.system.are_counts[fit.equation]:
            return -as_array(fit.residual) / scale
        # Counts that scatter more are taken for fewer, each of which has been amplified.
        return -quantile_residuals(as_array(fit.prediction) / scale**2, as_array(fit.data) / scale**2)

    def cautions(self) -> list[str]:
        return (
            [*self._on_residuals(), *self._on_level(), *self._on_facts(), *self._on_unknowns()]
            if self._has_finish
            else []
        )

    @cached_property
    def _solution(self) -> Solution:
        if self._answer.has_entries:
            return self._answer.solution()
        entries, squares = np.zeros((2, len(self._answer.system.models)))
        for fit in self.fits:
            parts = _parts(as_array(fit.residual))
            entries[fit.equation] += sum(np.isfinite(part).sum() for part in parts)
            squares[fit.equation] += sum(np.nansum(part**2) for part in parts)
        return self._answer.solution_for(entries.astype(int).tolist(), np.sqrt(squares).tolist())

    @cached_property
    def _is_exact(self) -> bool:
        """Whether the residuals are rounding errors, which need not look like noise."""
        eps = self._answer.space.eps
        return self._solution.objective.noise.is_exact or all(
            np.nansum(abs(as_array(fit.prediction) - as_array(fit.data)) ** 2)
            <= eps ** (4 / 3) * np.nansum(abs(as_array(fit.data)) ** 2)
            for fit in self.fits
        )

    def _on_residuals(self) -> Iterator[str]:
        objective = self._solution.objective
        fits = [fit for fit, array in zip(self.fits, self.scaled, strict=True) for _ in _parts(array)]
        # Entries that are masked to zero in both data and model are gaps too.
        arrays = [np.where(part == 0, np.nan, part) for array in self.scaled for part in _parts(array)]
        entries = np.concatenate([array[np.isfinite(array)] for array in arrays])
        share = min(self._solution.dof / objective.noise.rows, 1.0)
        if self._is_exact or (residual_dof := len(entries) * (1 - share)) < LEAST_DIRECTIONS / 2:
            return
        is_known = objective.noise.is_given
        limit = residuals.outlier_limit(entries, residual_dof, is_level_known=is_known)
        if (abs(entries) > limit).any():
            yield self._on_outliers(
                fits, arrays, limit, 1.0 if is_known else residuals.typical_size(entries, residual_dof)
            )
        size = math.sqrt(np.mean(entries[abs(entries) <= limit] ** 2) / (1 - share))
        arrays = [np.where(abs(array) > limit, np.nan, array) / max(size, is_known) for array in arrays]
        # How much a regularized estimate has fitted is known too roughly to tell its own anticorrelation apart.
        stretch, correlation = (
            residuals.one_sided(arrays),
            residuals.correlation(arrays, 1 if objective.weight else share),
        )
        if stretch or correlation:
            signs = [f"neighbours have a correlation of {correlation:.2f}"] * bool(correlation)
            if stretch is not None:
                first, last = (label(fits[stretch.array].name, index) for index in stretch[1:])
                signs.append(f"those from {first} to {last} lie on one side")
            yield (
                f"The residuals are correlated ({', and '.join(signs)}), so the model misses something or the noise "
                "is not independent: look at plot_residuals, and extend the model or give noise_cov."
            )
        fitted = [
            as_array(fit.prediction) if fit.prediction.shape == array.shape else 0 * array
            for fit, array in zip(fits, arrays, strict=True)
        ]
        if ratio := residuals.unevenness(arrays, fitted, share * len(entries)):
            yield (
                f"The residuals are of uneven size, {ratio:.1f} times as large in one part of the data as in another: "
                "give noise_std for each entry, or loss='poisson' for counts."
            )

    def _on_outliers(self, fits: list[Fit], arrays: list[np.ndarray], limit: float, unit: float) -> str:
        found = [
            (array[tuple(index)] / unit, fit, tuple(index))
            for fit, array in zip(fits, arrays, strict=True)
            for index in np.argwhere(abs(array) > limit).tolist()
        ]
        names = [
            f"{label(fit.name, at)} ({size:+.0f}σ)" for size, fit, at in sorted(found, key=lambda one: -abs(one[0]))
        ]
        remedy = (
            "leave them out, as NaN with missing='omit', or forgive them with loss='cauchy'"
            if not self._solution.objective.noise.is_robust
            else "the loss has forgiven them, but check that they are no signal"
        )
        return f"There are outliers at {listed(names)}: {remedy}."

    def _on_level(self) -> Iterator[str]:
        noise = self._solution.objective.noise
        if not noise.is_given or (level := noise.level).found is None:
            return
        residual_dof = max(self._solution.residual_dof, 1.0)
        # Counts that are mostly zero have little deviance.
        is_high = level.found < _TOO_HIGH**2 and chdtr(residual_dof, residual_dof * level.found) < FALSE_ALARM
        if level.is_too_low or (is_high and not any(self._answer.system.are_counts)):
            yield (
                f"The data contradict the noise level, which is too {'low' if level.is_too_low else 'high'}, since "
                f"their residuals suggest {math.sqrt(level.found):.3g} times as much: {_FACTOR}."
            )

    def _on_facts(self) -> Iterator[str]:
        for index, fact in self._answer.regularizer.facts:
            block = self._answer.space.blocks[index]
            residual = as_array(flatten(fact._residual(block.parameter).detach()))
            if (misfit := residual @ residual) > most_misfit(len(residual)):
                yield (
                    f"The data contradict the prior Gaussian of {block.group.get('unknown', 'x')}, and have moved it "
                    f"by {math.sqrt(misfit / len(residual)):.1f} of its standard deviations: check both, and the model."
                )

    def _on_unknowns(self) -> Iterator[str]:
        solution, space, unknowns = self._solution, self._answer.space, self._answer.unknowns
        if solution.undetermined is not None:
            remedy = (
                "fix them by equal bounds, or give a prior"
                if solution.objective.noise.has_level
                else "fix them by equal bounds or, if the problem is ill-posed, give the noise level or delta='auto'"
            )
            yield f"The data do not determine {listed(unknowns.named(space, solution.undetermined))}: {remedy}."
        # A regularized unknown, such as a density, is expected to rest on its bounds.
        is_fit = solution.objective.is_unregularized
        are_few = (b.is_flat or (b.prior is None and b.shape.numel() <= LEAST_DIRECTIONS) for b in space.blocks)
        if names := unknowns.named(space, space.on_bounds() & (is_fit | (space.by_block(are_few) > 0))):
            remedy = (
                "widen the bounds, or make them equal to fix the value"
                if is_fit
                else "a number that sets how sharply the data see a field, such as the width of a blur, is biased when "
                "both are fitted, so state its calibration by priors.Gaussian, or fix it by equal bounds"
            )
            yield f"The answer has {listed(names)} on a bound, where the data may want to go further: {remedy}."
        are_counts = self._answer.system.are_counts
        if any(are_counts[fit.equation] and is_negative(fit.prediction.flatten()).any() for fit in self.fits):
            yield "The model expects negative counts: keep it positive, by its form or by bounds."
        if solution.is_quasi_optimal:
            yield (
                "The weight was held back because the path of solutions became unstable, as it does when the model is "
                "a little wrong: check the model's calibration, and trust no detail finer than the answer shows."
            )


def _parts(array: np.ndarray) -> list[np.ndarray]:
    return [array.real, np.where(np.isnan(array), np.nan, array.imag)] if np.iscomplexobj(array) else [array]
