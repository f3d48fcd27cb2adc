"""The discrete Picard condition (Hansen, 1990) for a fit that has too many unknowns for an SVD.

Least squares has most of its error in the weakest directions. It is well posed if those hold signal too. Filters of
AᵀA take the place of the singular vectors, and solves for Rademacher probes show what noise alone would give.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchlmk.inner.normal import Normal, Solve, ridge_for, unit_scaling
from torchlmk.rules.well_posed import SIGNIFICANT, has_fading_sensitivity

#: The share of the unknowns that may be hardly determined, as far points are, and yet leave the rest a fit. Empirical.
_TRIMMED = 0.05
#: The order of the filters λ/(AᵀA + λ), which then pass hardly anything of the strong directions. Empirical.
_ORDER = 3
#: An unknown takes part in the null space if its share in it is above this many times the ridge. Empirical.
_NULL_SHARE = 1e3
#: The random vectors that estimate those shares.
_NULL_PROBES = 4
#: Noise that only the weakest directions show must be below this share of what has been fitted. A convention.
_MOST_NOISE_SHARE = 0.1


class Diagnosis(NamedTuple):
    is_well_posed: bool
    rank: float
    in_null_space: np.ndarray  # a mask, which has the unknowns that no datum sees too
    is_noise: np.ndarray  # a mask of those that are within their error of 0, if that error is larger than x is


def null_space_of(inverse: Solve, ridge: float, is_free: np.ndarray) -> tuple[np.ndarray, float]:
    """A mask of the unknowns that take part in it, and about its dimension. `inverse` is that with the `ridge`."""
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (_NULL_PROBES, len(is_free)))
    shares = np.mean([filtered(row * is_free, inverse, ridge) ** 2 for row in probes], 0)
    return shares > _NULL_SHARE * ridge, round(shares.sum())


def diagnosis_of(
    normal: Normal,
    probes: np.ndarray,
    x: np.ndarray,
    centre: np.ndarray,
    is_free: np.ndarray,
    eps: float,
    variance_for: Callable[[float], float | None],
) -> Diagnosis:
    """Of the least-squares solution `x`. The `probes` are products Aᵀb with random signs b.

    `variance_for` a rank gives that of the noise, unless the data leave it open.
    """
    columns, ridge = normal.columns, ridge_for(eps)
    is_unseen, is_free = is_free & (columns == 0), is_free & (columns > 0)
    if not is_free.any():
        return Diagnosis(True, 0, is_unseen, is_free)
    inverse = normal.inverse(ridge, is_free)
    in_null_space, nullity = null_space_of(inverse, ridge, is_free)

    def in_range(vector: np.ndarray) -> np.ndarray:
        return vector * is_free - ridge * inverse(vector)

    noises = [in_range(inverse(probe * unit_scaling(columns))) for probe in probes]
    signals = [in_range(columns * one) for one in (x, x - centre)]
    errors = np.mean(np.square(noises), 0)
    is_kept = is_free & (errors <= np.quantile(errors[is_free], 1 - _TRIMMED))

    # The harmonic mean of the eigenvalues is where the error lies.
    shift = _ORDER / (errors[is_kept].mean() or 1.0)
    inverse = normal.inverse(shift + ridge, is_free)

    def in_weak_directions(vector: np.ndarray) -> float:
        """Its energy there in the data, to which noise adds as much for each direction."""
        weak = filtered(vector, inverse, shift)
        return float(weak @ normal.product(weak))

    noise, rank = float(np.mean([in_weak_directions(one) for one in noises])), is_free.sum() - nullity
    signal = max(map(in_weak_directions, signals))
    if (variance := variance_for(rank)) is None:
        # At worst the weakest directions hold nothing but noise. That is likely if they hold little, and yet make up x.
        variance, change = in_weak_directions(signals[1]) / (noise or 1.0), signals[1]
        is_faint = variance * rank < _MOST_NOISE_SHARE * change @ normal.product(change)
        if not (is_faint and 2 * variance * errors.sum() > max(one @ one for one in signals)):
            variance = 0.0
    variances = variance * errors * unit_scaling(columns) ** 2
    is_kept &= (variances > 0) & (variances <= np.quantile(variances[is_free], 1 - _TRIMMED))
    is_fading = is_kept.any() and has_fading_sensitivity(variances[is_kept], x[is_kept], (x - centre)[is_kept])
    is_well_posed = signal >= variance * (2 * noise + SIGNIFICANT * math.sqrt(noise)) and not is_fading
    is_noise = is_free & (x**2 < SIGNIFICANT * variances) & (not is_well_posed)
    return Diagnosis(is_well_posed, rank, in_null_space | is_unseen, is_noise)


def filtered(vector: np.ndarray, inverse: Solve, shift: float) -> np.ndarray:
    """Its part in the directions whose eigenvalues are below the `shift`. `inverse` is that with the shift."""
    for _ in range(_ORDER):
        vector = shift * inverse(vector)
    return vector
