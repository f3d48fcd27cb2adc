"""Matrix-free inner solves: conjugate gradients for one α, Golub-Kahan for all α at once."""

import math
import warnings

import torch
from torch import Tensor

from torchlmk.derivatives.jacobian import Jacobian
from torchlmk.derivatives.operator import Operator
from torchlmk.inner.bidiagonal import Bidiagonalization
from torchlmk.inner.solution import InnerSolve, StepMeasures
from torchlmk.space.parameters import checked_square
from torchlmk.space.vectors import dot, without


def conjugate_gradients(
    operator: Operator, gradient: Tensor, active: Tensor | None, alpha: float, max_steps: int | None, tolerance: float
) -> tuple[Tensor, int]:
    """CG from h = 0 on (A*A + αI) h = −`gradient`, in a fixed number of vectors. Returns h and the steps taken."""
    space = operator.space
    limit = max_steps or max(1000, 20 * min(operator.rows, space.size))
    # A Euclidean copy of the search direction stands in for the Gram matrix, of which only the inverse is known.
    defect = without(gradient, active)
    direction = defect if space.euclidean else space.inverse_gram(defect, active)
    size = math.sqrt(checked_square(dot(defect, direction)))
    solution = torch.zeros_like(direction)
    if size == 0:
        return solution, 0
    square, defect, direction = 1.0, defect * (-1 / size), direction * (-1 / size)
    covector = direction if space.euclidean else defect.clone()
    for steps in range(1, limit + 1):
        image = operator.jvp(direction)
        curvature = checked_square(operator.norm_of(image) ** 2 + alpha * dot(direction, covector))
        if curvature == 0:
            break
        length = square / curvature
        solution.add_(direction, alpha=length * size)
        if steps == max_steps:
            break
        defect.sub_(operator.vjp(image * length)).sub_(covector, alpha=alpha * length)
        del image
        without(defect, active, out=defect)
        ascent = space.inverse_gram(defect, None if space.euclidean else active)
        former, square = square, dot(defect, ascent)
        if abs(square) <= tolerance**2:
            break
        torch.add(ascent, direction, alpha=checked_square(square) / former, out=direction)
        if covector is not direction:
            torch.add(defect, covector, alpha=square / former, out=covector)
    else:
        warnings.warn(
            f"CG did not reach cg_tol={tolerance:g} in {limit} steps, so the step is inexact. Raise alpha or cg_tol, "
            "or set cg_steps.",
            stacklevel=2,
        )
    return solution, steps


class GolubKahan(Bidiagonalization, InnerSolve):
    """Bidiagonalizes A from u. After k steps, `step(α)` is the k-th CG iterate, for every α."""

    def __init__(self, jacobian: Jacobian, active: Tensor | None, max_steps: int | None) -> None:
        super().__init__(jacobian, active, jacobian.unit, jacobian.gradient, max_steps)
        self.scale = self.first_length**2

    def defect(self, alpha: float) -> float:
        """‖(A*A + αI) h + A* u‖/‖A* u‖; known only while `is_solved` is asked."""
        return self.diagonal[-1] * self.subdiagonal[-1] * abs(self._coordinates(alpha)[-1]) / self.diagonal[0]

    def measures(self, alpha: float) -> StepMeasures:
        coordinates = self._coordinates(alpha)
        carried, squares = -1.0, 0.0
        for y, diagonal, subdiagonal in zip(coordinates, self.diagonal, self.subdiagonal, strict=False):
            squares += (carried + diagonal * y) ** 2
            carried = subdiagonal * y
        length_squared = sum(y * y for y in coordinates)
        return StepMeasures(self.diagonal[0] * coordinates[0], length_squared, math.sqrt(squares + carried**2))

    def step(self, alpha: float) -> Tensor:
        return self.to_vector(self.covector(alpha))

    def covector(self, alpha: float) -> Tensor:
        return self.combine([-y for y in self._coordinates(alpha)])

    def _coordinates(self, alpha: float) -> list[float]:
        """The y that minimizes ‖B y − e₁‖² + α‖y‖² for the bidiagonal B, by Givens rotations."""
        damping, pivot, target = math.sqrt(alpha), self.diagonal[0], 1.0
        rows = []
        for index, below in enumerate(self.subdiagonal):
            damped = math.hypot(pivot, damping)
            target *= pivot / damped
            rotated = math.hypot(damped, below)
            following = self.diagonal[index + 1] if index + 1 < self.steps else 0.0
            rows.append((rotated, following * below / rotated, target * damped / rotated))
            pivot, target = -following * damped / rotated, target * below / rotated
        coordinates, y = [], 0.0
        for diagonal, above, right_side in reversed(rows):
            y = (right_side - above * y) / diagonal
            coordinates.append(y)
        return coordinates[::-1]
