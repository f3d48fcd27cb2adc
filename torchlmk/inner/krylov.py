"""Matrix-free inner solves: conjugate gradients for one α, Golub-Kahan for all α at once."""

import math
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torchlmk.derivatives.jacobian import Jacobian
from torchlmk.inner.solution import Fit, InnerSolve
from torchlmk.space.parameters import checked_square
from torchlmk.space.vectors import MEMORY_BUDGET, dot

_CHUNK = 16


def conjugate_gradients(
    jacobian: Jacobian, held: Tensor | None, alpha: float, max_steps: int | None, tolerance: float
) -> tuple[Tensor, int]:
    """CG from h = 0 on (A*A + αI) h = −A* u, in a fixed number of vectors. Returns h and the steps taken."""
    space = jacobian.space
    limit = max_steps or max(1000, 20 * min(jacobian.equation.rows, space.size))
    # A Euclidean copy of the search direction stands in for the Gram matrix, of which only the inverse is known.
    defect = jacobian.gradient if held is None else jacobian.gradient.masked_fill(held, 0.0)
    direction = defect if space.euclidean else space.inverse_gram(defect, held)
    size = math.sqrt(checked_square(dot(defect, direction)))
    solution = torch.zeros_like(direction)
    if size == 0:
        return solution, 0
    square, defect, direction = 1.0, defect * (-1 / size), direction * (-1 / size)
    covector = direction if space.euclidean else defect.clone()
    for steps in range(1, limit + 1):
        image = jacobian.push(direction)
        curvature = checked_square(jacobian.equation.norm_of(image) ** 2 + alpha * dot(direction, covector))
        if curvature == 0:
            break
        length = square / curvature
        solution.add_(direction, alpha=length * size)
        if steps == max_steps:
            break
        defect.sub_(jacobian.pull(image * length)).sub_(covector, alpha=alpha * length)
        del image
        if held is not None:
            defect.masked_fill_(held, 0.0)
        ascent = space.inverse_gram(defect, None if space.euclidean else held)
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


class GolubKahan(InnerSolve):
    """Bidiagonalizes A from u. After k steps, `step(α)` is the k-th CG iterate, for every α.

    The basis is kept as Euclidean covectors, within the memory budget, and is reorthogonalized.
    """

    def __init__(self, jacobian: Jacobian, held: Tensor | None, max_steps: int | None) -> None:
        self._jacobian, self._held = jacobian, held
        space = jacobian.space
        self._rank_bound = min(jacobian.equation.rows, space.size)
        affordable = max(8, MEMORY_BUDGET // (space.size * space.dtype.itemsize))
        self._limit = min(max_steps or affordable, self._rank_bound)
        self._chunks: list[Tensor] = []
        self._diagonal: list[float] = []
        self._subdiagonal: list[float] = []
        self._largest = 0.0
        self._left = jacobian.unit
        self._right: Tensor | None = None
        self._append(jacobian.gradient)
        self.scale = self._diagonal[0] ** 2
        #: Whether the Krylov space holds the exact solution.
        self.complete = self.scale == 0

    def extend(
        self, is_enough: Callable[[], bool] = lambda: False, is_solved: Callable[[], bool] = lambda: False
    ) -> None:
        """Take steps until a test holds: `is_enough` is asked after A v, `is_solved` after the next A* w."""
        jacobian = self._jacobian
        while not self.complete and self.steps < self._limit:
            if self._right is None:
                self._append(jacobian.pull(self._left))
                self.complete = self._diagonal[-1] <= 2 * jacobian.eps * self._largest
                if self.complete or is_solved():
                    return
            assert self._right is not None
            left = torch.sub(jacobian.push(self._right), self._left, alpha=self._diagonal[-1])
            size = jacobian.equation.norm_of(left)
            checked_square(size)
            self._subdiagonal.append(size)
            self.steps += 1
            self._largest = max(self._largest, size)
            self.complete = size <= 2 * jacobian.eps * self._diagonal[-1] or self.steps == self._rank_bound
            self._left, self._right = left.div_(size or 1.0), None
            if is_enough():
                return

    def defect(self, alpha: float) -> float:
        """‖(A*A + αI) h + A* u‖/‖A* u‖; known only while `is_solved` is asked."""
        return self._diagonal[-1] * self._subdiagonal[-1] * abs(self._coordinates(alpha)[-1]) / self._diagonal[0]

    def fit(self, alpha: float) -> Fit:
        coordinates = self._coordinates(alpha)
        carried, squares = -1.0, 0.0
        for y, diagonal, subdiagonal in zip(coordinates, self._diagonal, self._subdiagonal, strict=False):
            squares += (carried + diagonal * y) ** 2
            carried = subdiagonal * y
        length_squared = sum(y * y for y in coordinates)
        return Fit(self._diagonal[0] * coordinates[0], length_squared, math.sqrt(squares + carried**2))

    def step(self, alpha: float) -> Tensor:
        return self._to_vector(self.covector(alpha))

    def covector(self, alpha: float) -> Tensor:
        weights = self._chunks[0].new_tensor([-y for y in self._coordinates(alpha)]).split(_CHUNK)
        covector = weights[0] @ self._chunks[0][: len(weights[0])]
        for part, chunk in zip(weights[1:], self._chunks[1:], strict=False):
            covector.addmv_(chunk[: len(part)].T, part)
        return covector

    def _to_vector(self, covector: Tensor) -> Tensor:
        space = self._jacobian.space
        return covector if space.euclidean else space.inverse_gram(covector, self._held)

    def _append(self, pulled: Tensor) -> None:
        count = len(self._diagonal)
        if count % _CHUNK == 0:
            self._chunks.append(pulled.new_empty(min(_CHUNK, self._limit - count), len(pulled)))
        covector = self._chunks[-1][count % _CHUNK].copy_(pulled)
        if self._held is not None:
            covector.masked_fill_(self._held, 0.0)
        if count:
            covector.sub_(self._chunks[(count - 1) // _CHUNK][(count - 1) % _CHUNK], alpha=self._subdiagonal[-1])
        vector = self._to_vector(covector)
        size = math.sqrt(checked_square(dot(covector, vector)))
        # The recurrence alone keeps the first few vectors orthogonal, unless it has all but broken down.
        is_orthogonal = not count or (count <= 2 and min(size, *self._subdiagonal) > 1e-2 * self._largest)
        for _ in range(0 if is_orthogonal else 2):
            for start, chunk in zip(range(0, count, _CHUNK), self._chunks, strict=False):
                earlier = chunk[: count - start]
                covector.addmv_(earlier.T, earlier @ vector, alpha=-1)
            vector = self._to_vector(covector)
            former, size = size, math.sqrt(abs(dot(covector, vector)))
            # A second pass is needed only if the first removed much.
            if size > 0.7 * former:
                break
        self._largest = max(self._largest, size)
        self._diagonal.append(size)
        covector.div_(size or 1.0)
        self._right = covector if vector is covector else vector.div_(size or 1.0)

    def _coordinates(self, alpha: float) -> list[float]:
        """The y that minimizes ‖B y − e₁‖² + α‖y‖² for the bidiagonal B, by Givens rotations."""
        damping, pivot, target = math.sqrt(alpha), self._diagonal[0], 1.0
        rows = []
        for index, below in enumerate(self._subdiagonal):
            damped = math.hypot(pivot, damping)
            target *= pivot / damped
            rotated = math.hypot(damped, below)
            following = self._diagonal[index + 1] if index + 1 < self.steps else 0.0
            rows.append((rotated, following * below / rotated, target * damped / rotated))
            pivot, target = -following * damped / rotated, target * below / rotated
        coordinates, y = [], 0.0
        for diagonal, above, right_side in reversed(rows):
            y = (right_side - above * y) / diagonal
            coordinates.append(y)
        return coordinates[::-1]
