"""A Krylov space in its singular vectors, where every weight can be tried at no pass."""

import math

import numpy as np
from torch import Tensor

from torchlmk.derivatives.operator import Operator
from torchlmk.devices import memory_budget
from torchlmk.inner.bidiagonal import Bidiagonalization

#: Beyond this many steps, reorthogonalization costs more than a restart loses.
MOST_STEPS = 400
#: A space grows by this factor between two decompositions.
_GROWTH = 1.2


class Quadrature:
    """The Tikhonov problem ‖b + A h‖² + λ‖h‖² for a `vector` b of rows, on one Krylov space for every λ."""

    def __init__(self, operator: Operator, active: Tensor | None, vector: Tensor) -> None:
        space, self._size, self._eps = operator.space, operator.norm_of(vector), operator.eps
        most = min(MOST_STEPS, max(8, memory_budget(space.device) // (2 * space.size * space.dtype.itemsize)))
        unit = vector / (self._size or 1.0)
        self._basis = Bidiagonalization(operator, active, unit, operator.vjp(unit), most)
        #: The Ritz values of A*A, largest first.
        self.values = np.zeros(0)
        self._left, self._right = np.ones((1, 1)), np.zeros((0, 0))
        self._grow()

    def resolve(self, weight: float, tolerance: float) -> bool:
        """Grow until the minimum is within `tolerance` of that in the whole space. False if it cannot grow that far."""
        enough = max(math.sqrt(tolerance * weight) / (self._size or 1.0), self._eps * self._basis.first_length)
        while self._defect(weight) > enough:
            if not self._basis.can_grow:
                return False
            self._grow()
        return True

    def misfit(self, weight: float) -> float:
        """‖b + A h‖² at the minimizer."""
        return float(np.square(self._size * self._left[0] * weight / np.append(self.values + weight, weight)).sum())

    def combination(self, coefficients: np.ndarray) -> Tensor:
        """Of the Ritz vectors, as a covector."""
        return self._basis.combine((coefficients @ self._right).tolist() or [0.0])

    def coefficients(self, vector: Tensor) -> np.ndarray:
        """Of `vector`'s projection, in the Ritz vectors."""
        return self._right @ self._basis.products(vector)

    def _defect(self, weight: float) -> float:
        """The length of the gradient that the minimizer leaves, for b of unit length."""
        if self._basis.complete:
            return 0.0
        last = self._basis.first_length * (self._right[:, 0] / (self.values + weight)) @ self._right[:, -1]
        return self._basis.diagonal[-1] * self._basis.subdiagonal[-1] * abs(float(last))

    def _grow(self) -> None:
        basis, steps = self._basis, math.ceil(_GROWTH * self._basis.steps)
        basis.extend(is_solved=lambda: basis.steps >= steps)
        if basis.steps:
            self._left, singular, self._right = np.linalg.svd(basis.matrix())
            self.values = singular**2
