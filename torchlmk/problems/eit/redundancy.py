"""The change in the resistance matrix, and its uncertainty, from patterns that repeat each other.

A tank is linear, so voltages under dependent current patterns must be dependent too. How far they are not tells the
size of each kind of error, with no model of the tank.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from torchlmk.problems.eit.calibration import Calibration

ROUNDS = 5
# Errors are taken to follow Student's distribution with these degrees of freedom, which discounts outliers.
TAILS = 4


@dataclass(frozen=True, eq=False)
class Change:
    """`values` estimates `driven.T @ ΔR @ sensed`, for orthonormal bases of the current and measurement patterns."""

    driven: np.ndarray
    sensed: np.ndarray
    values: np.ndarray
    covariance: np.ndarray


def _basis(patterns: np.ndarray) -> np.ndarray:
    vectors, sizes, _ = np.linalg.svd(patterns - patterns.mean(axis=0), full_matrices=False)
    return vectors[:, sizes > 1e-4 * sizes[0]]


def _error_sources(
    currents: np.ndarray, patterns: np.ndarray, reference: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What each source adds to a pattern's voltages, the kind of each source, and a first guess at each kind's size."""
    num_electrodes, num_measurements = patterns.shape
    channels = patterns / np.abs(patterns).max()
    shares = currents.T[:, :, None] / np.abs(currents).max(axis=0)[:, None, None]
    kinds = [
        (np.eye(num_measurements), 1e-3),
        *((channel[None], 1e-3) for channel in channels),
        (shares.clip(min=0) * channels, 3e-3),  # Electrodes that carry current read worse, sources and sinks unalike.
        (shares.clip(max=0) * channels, 3e-3),
        (reference[:, None], 1e-3),  # The strength of the current.
        (np.zeros((1, num_measurements)), 1e-2),  # Its response to the load; filled in once the change is known.
        (channels.sum(axis=0)[None], 0.1 * np.sqrt(num_electrodes / 32)),  # The common mode.
    ]
    effects = [np.broadcast_to(effect, (len(reference), *effect.shape[-2:])) for effect, _ in kinds]
    kind = np.repeat(np.arange(len(kinds)), [effect.shape[1] for effect in effects])
    return np.concatenate(effects, axis=1), kind, np.array([size for _, size in kinds])


def estimate_change(calibration: Calibration, voltages: np.ndarray, reference: np.ndarray) -> Change:
    """Generalized least squares, with the variances of the errors found by restricted maximum likelihood."""
    measured = np.isfinite(voltages - reference)
    rows = measured.any(axis=1) & calibration.currents.any(axis=0)
    columns = measured.any(axis=0) & calibration.patterns.any(axis=0)
    size = np.sqrt(np.mean(reference[measured] ** 2))
    difference, reference = (
        np.where(measured, v / size, 0)[rows][:, columns] for v in (voltages - reference, reference)
    )
    measured = measured[rows][:, columns]
    currents, patterns = calibration.currents[:, rows] / size, calibration.patterns[:, columns]
    driven, sensed = _basis(currents), _basis(patterns)
    drive, sense = currents.T @ driven, sensed.T @ patterns
    r, n = driven.shape[1], sensed.shape[1]
    pairs = (drive[:, :, None] * drive[:, None]).reshape(-1, r * r)
    effects, kind, sizes = _error_sources(currents, patterns, reference)
    effects *= measured[:, None]
    variances, inflation = sizes**2, np.ones(effects.shape[:2])
    padding = ~measured[:, :, None] * np.eye(measured.shape[1])
    for round_ in range(ROUNDS + 1):
        spread = variances[kind] * inflation
        weights = np.linalg.inv((effects * spread[..., None]).swapaxes(1, 2) @ effects + padding) * measured[..., None]
        weighted = sense @ weights
        normal = (pairs.T @ (weighted @ sense.T).reshape(-1, n * n)).reshape(r, r, n, n).swapaxes(1, 2)
        # The identity leaves entries that no measurement reaches as uncertain as the resistances are large.
        covariance = la.inv(normal.reshape(r * n, r * n) + np.eye(r * n))
        values = (covariance @ (drive.T @ (weighted @ difference[..., None])[..., 0]).ravel()).reshape(r, n)
        if round_ == ROUNDS:
            break
        explained = (pairs @ covariance.reshape(r, n, r, n).swapaxes(1, 2).reshape(r * r, -1)).reshape(-1, n, n)
        fitted = drive @ values @ sense
        leftover = weights - weighted.swapaxes(1, 2) @ explained @ weighted
        found = spread * (effects @ (weights @ (difference - fitted)[..., None]))[..., 0] ** 2
        expected = (spread * ((effects @ leftover) * effects).sum(axis=2)).clip(min=0)
        # One imagined observation at the present size keeps a kind that the data say nothing about where it is.
        factors = (np.bincount(kind, found.sum(axis=0)) + 1) / (np.bincount(kind, expected.sum(axis=0)) + 1)
        variances[:-1] = np.maximum(variances * factors, 1e-10)[:-1]
        effects[:, -2] = fitted * measured
        if round_ >= 2:
            inflation = np.maximum(1, (inflation * found + TAILS * expected) / ((1 + TAILS) * expected + 1e-12))
    return Change(driven, sensed, values, (covariance + covariance.T) / 2)
