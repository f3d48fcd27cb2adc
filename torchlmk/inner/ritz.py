"""Krylov spaces in their singular vectors, where every weight and every damping can be tried at no cost."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchlmk.derivatives.operator import Operator
from torchlmk.inner.bidiagonal import Bidiagonalization
from torchlmk.inner.solution import Fit
from torchlmk.space.vectors import MEMORY_BUDGET

#: Beyond this many steps, reorthogonalization costs more than a restart loses.
MOST_STEPS = 400
#: A space grows by this factor between two decompositions.
_GROWTH = 1.2
#: A Ritz value whose residual is this small beside it is an eigenvalue.
_CONVERGED = 0.01
#: Random signs put more energy than this on one eigenvector once in 2,000 times.
_ONE_DIRECTION = 12.0


class Measure(NamedTuple):
    """How much of something lies at each eigenvalue of A A*. The last value is 0, for all that A does not reach."""

    values: np.ndarray
    amounts: np.ndarray

    def left_by(self, weights: np.ndarray, power: int) -> np.ndarray:
        """For each weight λ, the sum of the amounts times (λ/(θ + λ))^power."""
        return (weights[:, None] / (self.values + weights[:, None])) ** power @ self.amounts

    def taken_by(self, weights: np.ndarray) -> np.ndarray:
        """For each weight λ, the sum of the amounts times θ/(θ + λ)."""
        is_reached = self.values > 0
        values = self.values[is_reached]
        return values / (values + weights[:, None]) @ self.amounts[is_reached]

    def counting_at_least(self, ritz_values: np.ndarray) -> "Measure":
        """Of counts. Any Krylov space has at most as many Ritz values above a point as there are eigenvalues."""
        values = np.concatenate([self.values[:-1], ritz_values])
        order = np.argsort(-values, kind="stable")
        own = np.append(self.amounts[:-1], np.zeros(len(ritz_values)))[order].cumsum()
        above = np.maximum(own, (order >= len(self.values) - 1).cumsum()).clip(max=self.amounts.sum())
        amounts = np.diff(above, prepend=0.0)
        is_kept = amounts > 0
        return Measure(
            np.append(values[order][is_kept], 0.0),
            np.append(amounts[is_kept], max(0.0, self.amounts.sum() - amounts.sum())),
        )


class Quadratic:
    """The function 2⟨g, h⟩ + ‖A h‖² + shift·‖h‖² on the Krylov space of the `gradient` g, for every shift."""

    def __init__(self, operator: Operator, held: Tensor | None, gradient: Tensor, left: Tensor | None = None) -> None:
        space = operator.space
        most = min(MOST_STEPS, max(8, MEMORY_BUDGET // (2 * space.size * space.dtype.itemsize)))
        self._basis = Bidiagonalization(operator, held, left, gradient, most)
        self._eps = operator.eps
        self.length = self._basis.first_length
        #: The Ritz values of A*A, and the coefficients of g in the Ritz vectors.
        self.values = self.slopes = np.zeros(0)
        self._left, self._right = np.ones((1, 1)), np.zeros((0, 0))
        self.grow()

    @property
    def steps(self) -> int:
        return self._basis.steps

    @property
    def can_grow(self) -> bool:
        return self._basis.can_grow

    @property
    def is_complete(self) -> bool:
        return self._basis.complete

    def grow(self) -> None:
        basis, steps = self._basis, math.ceil(_GROWTH * self.steps)
        basis.extend(is_solved=lambda: basis.steps >= steps)
        if basis.steps:
            self._left, singular, self._right = np.linalg.svd(basis.matrix())
            self.values, self.slopes = singular**2, self.length * self._right[:, 0]

    def defect(self, shift: float) -> float:
        """The length of the gradient that the minimizer leaves."""
        if self.is_complete:
            return 0.0
        return self._basis.diagonal[-1] * self._basis.subdiagonal[-1] * abs(self._solved(shift) @ self._right[:, -1])

    def is_within(self, shift: float, tolerance: float) -> bool:
        """Whether the whole space can gain at most `tolerance` over this one, or only rounding errors are left."""
        defect = self.defect(shift)
        return defect**2 <= tolerance * shift or defect <= self._eps * self.length

    def fit(self, shift: float) -> Fit:
        solved = self._solved(shift)
        return Fit(float(solved @ self.slopes), float(solved @ solved), math.nan)

    def covector(self, shift: float) -> Tensor:
        """The minimizer h, times the Gram matrix of the metric."""
        return self.combination(-self._solved(shift))

    def combination(self, coefficients: np.ndarray) -> Tensor:
        """Of the Ritz vectors, as a covector."""
        return self._basis.combine((coefficients @ self._right).tolist() or [0.0])

    def coefficients(self, vector: Tensor) -> np.ndarray:
        """Of `vector`'s projection, in the Ritz vectors."""
        return self._right @ self._basis.products(vector)

    def _solved(self, shift: float) -> np.ndarray:
        total = self.values + shift
        # Where there is no shift, a direction that A does not see is left alone.
        is_seen = total > (4 * self._eps) ** 2 * self.values.max(initial=0.0)
        return np.divide(self.slopes, total, out=np.zeros_like(total), where=is_seen)


class Quadrature(Quadratic):
    """The Tikhonov problem ‖b + A h‖² + λ‖h‖² for a `vector` b of rows, and where b lies in the spectrum of A A*."""

    def __init__(self, operator: Operator, held: Tensor | None, vector: Tensor) -> None:
        self.size = operator.norm_of(vector)
        unit = vector / (self.size or 1.0)
        super().__init__(operator, held, operator.pull(unit), unit)

    def energies(self) -> Measure:
        return Measure(np.append(self.values, 0.0), (self.size * self._left[0]) ** 2)

    def counts(self) -> Measure:
        """The number of directions at each value, where b holds random signs."""
        values, energies = self.energies()
        following = 0.0 if self.is_complete else self._basis.diagonal[-1]
        is_eigenvalue = following * abs(self._left[-1, :-1]) <= _CONVERGED * np.sqrt(self.values)
        counts = np.where(is_eigenvalue & (energies[:-1] < _ONE_DIRECTION), 1.0, np.maximum(energies[:-1], 1.0))
        rows = round(self.size**2)
        counts *= min(1.0, rows / (counts.sum() or 1.0))
        return Measure(values, np.append(counts, max(0.0, rows - counts.sum())))

    def is_within(self, shift: float, tolerance: float) -> bool:
        return super().is_within(shift, tolerance / (self.size**2 or 1.0))

    def covector(self, shift: float) -> Tensor:
        return super().covector(shift).mul_(self.size)
