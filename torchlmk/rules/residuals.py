"""What residuals show besides their size. Each test errs on at most a share `FALSE_ALARM` of right models.

Residuals come as arrays in the shape of their data, with NaN in the gaps, and in standard deviations of the noise.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import fdtri, ndtri, stdtrit

from torchlmk.objective.discrepancy import FALSE_ALARM
from torchlmk.objective.losses import MEDIAN

#: The median magnitude knows the scale as well as this share of the entries would by their squares: its efficiency.
_EFFICIENCY = 0.37
#: The correlation, the mean in standard deviations, and the ratio of variances that do no harm. Conventions.
_CORRELATION, _SHIFT, _UNEVEN = 0.1, 0.3, 2.0
#: Sizes are compared between so many parts of the data, each with so many residual degrees of freedom. Empirical.
_PARTS, _LEAST_DOF = 4, 4


class Stretch(NamedTuple):
    """Neighbours whose residuals lie on one side."""

    array: int
    first: tuple[int, ...]
    last: tuple[int, ...]


def typical_size(entries: np.ndarray, residual_dof: float) -> float:
    """The standard deviation of the noise, whatever the outliers, after a fit that leaves this `residual_dof`."""
    return float(np.median(abs(entries))) / MEDIAN * math.sqrt(len(entries) / residual_dof)


def outlier_limit(entries: np.ndarray, residual_dof: float, *, is_level_known: bool) -> float:
    chance, size = FALSE_ALARM / 2 / len(entries), typical_size(entries, residual_dof)
    return -ndtri(chance) * max(size, 1.0) if is_level_known else -stdtrit(_EFFICIENCY * residual_dof, chance) * size


def correlation(arrays: Sequence[np.ndarray], fitted_share: float) -> float:
    """That of neighbours, along the axis where it is clearest; 0 if it may be chance, or due to the fit."""
    axes, found = range(max(array.ndim for array in arrays)), 0.0
    for axis in axes:
        lines = [np.moveaxis(array, -1 - axis, 0) for array in arrays if array.ndim > axis]
        products = np.concatenate([(line[1:] * line[:-1]).ravel() for line in lines])
        if count := int(np.isfinite(products).sum()):
            value, limit = float(np.nanmean(products)), -ndtri(FALSE_ALARM / 2 / len(axes)) / math.sqrt(count)
            if max(value, -value - 2 * fitted_share) > max(limit, _CORRELATION) and abs(value) > abs(found):
                found = value
    return found


def one_sided(arrays: Sequence[np.ndarray]) -> Stretch | None:
    """The clearest stretch, of any length and along any axis, whose mean is more than chance."""
    tests = sum(array.size * array.ndim for array in arrays)
    most, found = -ndtri(FALSE_ALARM / 2 / max(tests, 1)), None
    for index, array in enumerate(arrays):
        for axis, length in enumerate(array.shape):
            sums = np.insert(np.moveaxis(np.nan_to_num(array), axis, 0).cumsum(0), 0, 0.0, 0)
            for width in (2**power for power in range(2, length.bit_length() - 1)):
                scores = np.moveaxis(abs(sums[width:] - sums[:-width]), 0, axis) / math.sqrt(width)
                if scores.max() > max(most, _SHIFT * math.sqrt(width)):
                    most, first = scores.max(), tuple(map(int, np.unravel_index(scores.argmax(), scores.shape)))
                    found = Stretch(index, first, (*first[:axis], first[axis] + width - 1, *first[axis + 1 :]))
    return found


def unevenness(arrays: Sequence[np.ndarray], fitted: Sequence[np.ndarray], dof: float) -> float:
    """The ratio of the largest to the least standard deviation among parts of the data; 0 if it may be chance.

    The data are parted by array, by place, and by the size of the `fitted` values.
    """
    partings = [[part[np.isfinite(part)] for part in parts] for parts in _partings(arrays, fitted)]
    found = 0.0
    for parts in ([part for part in parts if part.size] for parts in partings):
        squares, sizes = np.array([(part**2).sum() for part in parts]), np.array([part.size for part in parts])
        # The fit may have spent all its degrees of freedom on the smallest part.
        totals, residual_dofs = np.append(squares, squares.sum()), np.append(sizes, sizes.sum()) - dof
        totals, residual_dofs = totals[residual_dofs >= _LEAST_DOF], residual_dofs[residual_dofs >= _LEAST_DOF]
        if totals.size and totals.all():
            ratios = (squares / sizes)[:, None] / (totals / residual_dofs)
            limits = fdtri(sizes[:, None], residual_dofs, 1 - FALSE_ALARM / len(partings) / ratios.size)
            found = max(found, math.sqrt(ratios[ratios > np.maximum(limits, _UNEVEN)].max(initial=0.0)))
    return found


def _partings(arrays: Sequence[np.ndarray], fitted: Sequence[np.ndarray]) -> Iterator[list[np.ndarray]]:
    entries = np.concatenate([array.ravel() for array in arrays])
    yield np.array_split(entries[np.concatenate([abs(values).ravel() for values in fitted]).argsort()], _PARTS)
    quarters = zip(*(np.array_split(array.ravel(), _PARTS) for array in arrays), strict=True)
    yield [np.concatenate(pieces) for pieces in quarters]
    if len(arrays) > 1:
        yield list(arrays)
