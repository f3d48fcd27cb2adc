"""The Gaussian of a large fit, from the sparse factor of A*A. It takes no pass beyond those that find A."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchlmk.derivatives.colouring import stacked_jacobian
from torchlmk.derivatives.stack import Stack
from torchlmk.devices import MEMORY_BUDGET, as_array
from torchlmk.driver.uncertainty.gaussians import PARTICIPATION, Dense
from torchlmk.driver.uncertainty.refits import Refits
from torchlmk.inner.fill import can_afford_factor
from torchlmk.inner.linear import Box
from torchlmk.inner.normal import Factorizer, SparseNormal, ridge_for, unit_scaling
from torchlmk.inner.normal_equations import NormalEquations
from torchlmk.inner.selected_inverse import diagonal_of_inverse
from torchlmk.objective.solution import Solution
from torchlmk.rules.picard import filtered, null_space_of


def _jacobian_of(stack: Stack) -> sp.csr_array | None:
    jacobian = stacked_jacobian(stack.equations())
    return jacobian if jacobian is not None and can_afford_factor(jacobian) else None


def sparse_normal_of(stack: Stack) -> SparseNormal | None:
    jacobian = _jacobian_of(stack)
    return None if jacobian is None else SparseNormal.of(jacobian, Factorizer())


class Sparse:
    """For λ = 0 and σ = 1. `is_free` marks the unknowns that nothing determines."""

    def __init__(self, jacobian: sp.csr_array, eps: float, is_fixed: np.ndarray) -> None:
        self._jacobian, self._ridge, self.normal = jacobian, ridge_for(eps), SparseNormal.of(jacobian, Factorizer())
        self._is_unseen = (self.normal.columns == 0) & ~is_fixed
        is_variable = ~is_fixed & ~self._is_unseen
        self._units = unit_scaling(self.normal.columns) * is_variable
        self._factor = self.normal._replace(factorizer=Factorizer()).factor(self._ridge, is_variable)
        in_null_space, nullity = null_space_of(self._factor.solve, self._ridge, is_variable)
        self.is_free, self.rank = torch.from_numpy(in_null_space | self._is_unseen), int(is_variable.sum() - nullity)

    @classmethod
    def of(cls, stack: Stack) -> "Sparse | None":
        """None if the derivative is not sparse."""
        jacobian = _jacobian_of(stack)
        return None if jacobian is None else cls(jacobian, stack.product_eps, stack.space.fixed().cpu().numpy())

    def noise_gradient(self, generator: torch.Generator) -> np.ndarray:
        """Aᵀe, for white noise e."""
        return as_array(torch.randn(self._jacobian.shape[0], generator=generator, device="cpu")) @ self._jacobian

    def draw(self, generator: torch.Generator) -> Tensor:
        return torch.from_numpy(self._solved(self.noise_gradient(generator)))

    def variances(self) -> Tensor:
        return torch.from_numpy(self._diagonal * self._units**2)

    def variances_of(self, slopes: Tensor) -> Tensor:
        """Of the linear functions that have these rows."""
        return torch.tensor([row @ self._solved(row) for row in as_array(slopes)], device="cpu").clamp(min=0)

    def leaves_open(self, slopes: Tensor) -> Tensor:
        """Whether each of these linear functions changes where the data do not."""
        rows = as_array(slopes) * self._units
        unseen = np.linalg.norm([filtered(row, self._factor.solve, self._ridge) for row in rows], axis=1)
        is_open = unseen > PARTICIPATION * np.linalg.norm(rows, axis=1)
        return torch.from_numpy(is_open | as_array(slopes)[:, self._is_unseen].any(1))

    def dense(self) -> Dense | None:
        """None if it does not fit in memory."""
        if 8 * 4 * len(self._units) ** 2 > MEMORY_BUDGET:
            return None
        lower, pivots, order = self._factor.factors()
        identity = torch.eye(len(order), dtype=torch.float64, device="cpu")
        root = torch.linalg.solve_triangular(
            torch.from_numpy(lower.toarray()).T, identity, upper=True, unitriangular=True
        )
        scaled = root.numpy()[np.argsort(order)] / np.sqrt(abs(pivots)) * self._units[:, None]
        return Dense(torch.from_numpy(scaled), self.is_free)

    @cached_property
    def _diagonal(self) -> np.ndarray:
        return diagonal_of_inverse(*self._factor.factors())

    def _solved(self, covector: np.ndarray) -> np.ndarray:
        """Within the directions that the data see."""
        solution = self._factor.solve(covector * self._units)
        return (solution - self._ridge * self._factor.solve(solution)) * self._units


class SparseRefits(Refits):
    def __init__(self, stack: Stack, solution: Solution, gaussian: Sparse) -> None:
        super().__init__(stack, solution)
        self._gaussian, self._box = gaussian, Box.of(stack.space, solution.point)

    def draw(self, generator: torch.Generator, scale: float) -> Tensor:
        gradient = as_array(self._multipliers) + scale * self._gaussian.noise_gradient(generator)
        normal, point, eps = self._gaussian.normal, as_array(self._point), self._stack.product_eps
        equations = NormalEquations(normal, gradient, np.ones_like(point), point, self._box, eps)
        return torch.from_numpy(equations.minimizer(0.0).point).to(self._point)
