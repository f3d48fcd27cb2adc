"""Inner solves that factorize: the rank-one formula, a spectral decomposition, and Cholesky."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchlmk.devices import alike, on_host, widest_dtype
from torchlmk.inner.solution import InnerSolve, StepMeasures
from torchlmk.space.parameters import ParameterSpace, checked_square
from torchlmk.space.ranks import Ranks, compress
from torchlmk.space.vectors import dot, without

#: Up to this order a spectral decomposition costs no more than the Cholesky factors of a few trial α.
SPECTRAL_ORDER = 32

Map = Callable[[Tensor], Tensor]


class RankOne(InnerSolve):
    """One row: h = −g/(‖g‖² + α) with g = A* u."""

    def __init__(self, gradient: Tensor, space: ParameterSpace, active: Tensor | None) -> None:
        self._gradient = without(gradient, active)
        self._direction = space.inverse_gram(gradient, active)
        self.scale = checked_square(dot(gradient, self._direction))

    def measures(self, alpha: float) -> StepMeasures:
        total = self.scale + alpha
        return StepMeasures(self.scale / total, self.scale / total / total, alpha / total)

    def step(self, alpha: float) -> Tensor:
        return self._direction / -(self.scale + alpha)

    def covector(self, alpha: float) -> Tensor:
        return self._gradient / -(self.scale + alpha)

    def alpha_for(self, remaining: float, start: float = 0.0, tolerance: float = 0.0) -> float:
        return max(start, self.scale * remaining / (1 - remaining))


class Spectral(InnerSolve):
    """From the eigenvalues of A A*, the `coefficients` of u in its eigenvectors U, and the part of u `outside` them.

    `project` maps this rank's rows of a vector to such coefficients, and `expand` maps coefficients z to A* U z.
    """

    def __init__(self, values: Tensor, coefficients: Tensor, outside: float, project: Map, expand: Map) -> None:
        self._values, self._coefficients = values.numpy(), coefficients.numpy()
        self._outside, self._project, self._expand = outside, project, expand
        self.scale = checked_square(float(self._values @ self._coefficients**2))

    def measures(self, alpha: float) -> StepMeasures:
        solved = self._coefficients / (self._values + alpha)
        weighted = self._values * solved
        remaining = math.hypot(self._outside, float(np.linalg.norm(alpha * solved)))
        return StepMeasures(float(weighted @ self._coefficients), float(weighted @ solved), remaining)

    def step(self, alpha: float) -> Tensor:
        return self._expand(torch.from_numpy(-self._coefficients / (self._values + alpha)))

    def correction(self, alpha: float, reached: Tensor) -> tuple[Tensor, float]:
        total = self._values + alpha
        solved = (self._project(reached).numpy() - alpha * self._coefficients / total) / total
        return self._expand(torch.from_numpy(-solved)), float(self._values @ solved**2)


class Cholesky(InnerSolve):
    """Factorizes a Gram matrix for each α: A A*, or A*A if `by_columns`.

    `project` maps this rank's rows of a vector w to the right-hand side of that system, which is w or A* w, and
    `expand` maps its solution to the parameter space.
    """

    def __init__(self, gram: Tensor, unit: Tensor, project: Map, expand: Map, *, by_columns: bool) -> None:
        self._gram, self._project, self._expand, self._by_columns = gram, project, expand, by_columns
        self._target = project(unit).to(gram)
        self.scale = checked_square(abs(dot(self._target, self._target if by_columns else gram @ self._target)))
        self.least_alpha = 4 * torch.finfo(gram.dtype).eps * gram.diagonal().max().item()
        # Column by column, as LAPACK wants it: it then factorizes in place.
        self._factor = torch.empty_like(gram).T
        self._alpha, self._solution = math.nan, self._target

    def measures(self, alpha: float) -> StepMeasures:
        solution = self._factorize(alpha)
        alpha = max(alpha, self.least_alpha)
        if self._by_columns:
            slope, length_squared = dot(solution, self._target), dot(solution, solution)
            return StepMeasures(slope, length_squared, math.sqrt(max(0.0, 1 - slope - alpha * length_squared)))
        image = self._gram @ solution
        # Written as a sum of squares, which rounding in the Gram matrix cannot turn negative.
        length_squared = abs(dot(image, solution))
        return StepMeasures(
            dot(image, image) + alpha * length_squared, length_squared, (alpha * solution).norm().item()
        )

    def step(self, alpha: float) -> Tensor:
        return self._expand(-self._factorize(alpha))

    def correction(self, alpha: float, reached: Tensor) -> tuple[Tensor, float]:
        predicted = self._factorize(alpha) * max(alpha, self.least_alpha)
        solved = self._substitute(self._project(reached).to(predicted) - predicted)
        return self._expand(-solved), abs(dot(solved, solved if self._by_columns else self._gram @ solved))

    def _factorize(self, alpha: float) -> Tensor:
        while self._alpha != alpha:
            shift = max(alpha, self.least_alpha)
            self._factor.copy_(self._gram.T).diagonal().add_(shift)
            failed = self._factor.new_empty((), dtype=torch.int32)
            torch.linalg.cholesky_ex(self._factor, out=(self._factor, failed))
            if failed:
                self.least_alpha = checked_square(4 * shift or math.nan)
            else:
                self._alpha, self._solution = alpha, self._substitute(self._target)
        return self._solution

    def _substitute(self, target: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self._factor, target[:, None], upper=False)
        return torch.linalg.solve_triangular(self._factor.T, half, upper=True)[:, 0]


def _precise(matrix: Tensor) -> Tensor:
    """In double precision while that is cheap, since a Gram matrix squares the condition number."""
    return on_host(matrix) if matrix.numel() * min(matrix.shape) <= 2**25 else matrix


def solve_wide(matrix: Tensor, unit: Tensor, space: ParameterSpace, active: Tensor | None, ranks: Ranks) -> InnerSolve:
    """From this rank's rows of a Jacobian that has fewer rows than columns."""
    matrix = ranks.stack(matrix)
    if space.euclidean and active is None:
        adjoint = matrix
    elif space.diagonal:
        adjoint = matrix * space.inverse_gram(matrix.new_ones(space.size), active)
    else:
        adjoint = torch.stack([space.inverse_gram(row, active) for row in matrix])
    eps = torch.finfo(matrix.dtype).eps
    adjoint = _precise(adjoint)
    gram = _precise(matrix) @ adjoint.T

    def expand(weights: Tensor) -> Tensor:
        return (weights.to(adjoint) @ adjoint).to(matrix)

    checked_square(gram.diagonal().min().item())

    def gather(rows: Tensor) -> Tensor:
        return ranks.stack(rows.to(matrix))

    if len(gram) > SPECTRAL_ORDER:
        return Cholesky(gram, unit, gather, expand, by_columns=False)
    values, vectors = torch.linalg.eigh(on_host(gram))
    coefficients = gather(unit).to(vectors) @ vectors
    kept = values > max(eps**2, torch.finfo(gram.dtype).eps) * values[-1]
    outside = coefficients[~kept].norm().item()
    basis = vectors[:, kept]
    return Spectral(
        values[kept], coefficients[kept], outside, lambda w: gather(w).to(basis) @ basis, lambda z: expand(basis @ z)
    )


def solve_tall(
    matrix: Tensor,
    unit: Tensor,
    space: ParameterSpace,
    active: Tensor | None,
    ranks: Ranks,
    *,
    accurate: bool,
) -> InnerSolve:
    """From this rank's rows of a Jacobian with few columns. `accurate` avoids the normal equations."""
    root = inverse_gram_root(space, active)
    scaled = matrix if space.euclidean and active is None else matrix * root if root.ndim == 1 else matrix @ root

    def expand(coordinates: Tensor) -> Tensor:
        return root * coordinates.to(root) if root.ndim == 1 else root @ coordinates.to(root)

    def vjp(rows: Tensor) -> Tensor:
        return ranks.sum(rows.to(scaled) @ scaled)

    if space.size > SPECTRAL_ORDER and not accurate:
        precise = ranks.agree(scaled.numel() * space.size * ranks.size <= 2**25)
        scaled = scaled.to(widest_dtype(scaled.device)) if precise else scaled
        return Cholesky(ranks.sum(scaled.T @ scaled), unit, vjp, expand, by_columns=True)
    triangle = compress(torch.cat([scaled, unit.to(scaled)[:, None]], 1), ranks)
    reduced, target = triangle[:, :-1], triangle[:, -1]
    columns = reduced.norm(dim=0)
    # Largest first, the small singular values keep their digits. Zero columns would only add spurious ones.
    order = columns.argsort(descending=True, stable=True)[: max(1, int(columns.count_nonzero()))]
    left, singular, sorted_right = torch.linalg.svd(reduced[:, order], full_matrices=False)
    right = reduced.new_zeros(len(singular), space.size).index_copy_(1, order, sorted_right)
    # A direction is null if its image is rounding noise of the very columns that it combines, whatever their scale.
    kept = singular > 4 * torch.finfo(matrix.dtype).eps * (right.abs() @ columns)
    kept &= singular > 1e-30 * singular[0]
    left, singular, right = left[:, kept], singular[kept], right[kept]
    coefficients = target @ left
    outside = (target - left @ coefficients).norm().item()
    return Spectral(
        singular**2,
        coefficients,
        outside,
        lambda w: right @ alike(vjp(w), right) / singular,
        lambda z: expand((singular * z) @ right),
    )


def inverse_gram_root(space: ParameterSpace, active: Tensor | None) -> Tensor:
    """S with S Sᵀ the inverse Gram matrix on the free entries; just its diagonal for weights."""
    if space.diagonal:
        return without(space.root(torch.ones(space.size, dtype=space.dtype, device=space.device)), active)
    basis = torch.eye(space.size, dtype=space.dtype, device=space.device)
    values, vectors = torch.linalg.eigh(torch.stack([space.inverse_gram(vector, active) for vector in basis]))
    checked_square((values[0] + math.sqrt(space.eps) * values[-1].abs()).item())
    root = vectors * values.where(values > 10 * space.eps * values[-1], 0.0).sqrt()
    return root if active is None else without(root, active[:, None])
