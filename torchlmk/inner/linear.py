"""A linearized system whose matrix is at hand, so that any weight and any damping can be tried at no pass."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import null_space, qr
from scipy.optimize import nnls
from torch import Tensor

from torchlmk.devices import as_array, on_host
from torchlmk.inner.solution import StepMeasures
from torchlmk.space.parameters import ParameterSpace, checked_square

#: Under bounds, a shift below this share of the largest eigenvalue would leave the dual problem no digits.
LEAST_SHIFT = 1e-13


def root_matrix(space: ParameterSpace) -> Tensor:
    """An invertible S with S Sᵀ the inverse Gram matrix, in double precision on the CPU."""
    basis = torch.eye(space.size, dtype=space.dtype, device=space.device)
    if space.diagonal:
        return on_host(space.root(basis.sum(0))).diag()
    if space.has_root:
        return on_host(torch.stack([space.root(vector) for vector in basis], 1))
    inverse = on_host(torch.stack([space.inverse_gram(vector) for vector in basis]))
    checked_square(inverse.diagonal().min().item())
    sizes = inverse.diagonal().sqrt()
    sizes = sizes.where(sizes > 0, sizes.max() * space.eps)
    values, vectors = torch.linalg.eigh(inverse / sizes / sizes[:, None])
    checked_square((values[0] + math.sqrt(space.eps) * values[-1]).item())
    return sizes[:, None] * vectors * values.clamp(min=space.eps * values[-1].item()).sqrt() @ vectors.T


def given_fixed(root: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    """The root of the covariance of the free entries, once the others are known."""
    is_coupled = root[~is_free][:, is_free].any()
    return root[is_free] @ null_space(root[~is_free]) if is_coupled else root[is_free][:, is_free]


class Box(NamedTuple):
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, space: ParameterSpace, point: Tensor) -> "Box":
        """The bounds. A group whose `lr` is 0 is fixed at `point`."""
        is_frozen = space.by_block(block.group["lr"] == 0 for block in space.blocks) > 0
        return cls(*(as_array(point.where(is_frozen, limit)) for limit in space.limits()))


class Minimizer(NamedTuple):
    point: np.ndarray
    dof: float


class Linear:
    """The function ‖d + R(z − point)‖² + weight·‖S⁻¹(z − centre)‖² within a `box`.

    `system` is [R d], `root` is S, and R is known to the relative precision `eps`. Everything is held in the singular
    vectors of R S, with the unknowns that the box fixes left out.
    """

    def __init__(
        self, system: np.ndarray, root: np.ndarray, point: np.ndarray, centre: np.ndarray, box: Box, eps: float
    ) -> None:
        self._system, self.point, self._centre, self._box = system, point, centre, box
        self._is_free = is_free = box.low < box.high
        root = given_fixed(root, is_free)
        scaled = system[:, :-1][:, is_free] @ root
        # Largest first, the small singular values keep their digits.
        columns, count = np.linalg.norm(scaled, axis=0), len(root)
        order, padding = np.argsort(-columns, kind="stable"), max(count - len(system), 0)
        left, singular, right = np.linalg.svd(np.pad(scaled[:, order], ((0, padding), (0, 0))), full_matrices=False)
        right = right[:, np.argsort(order)]
        # A direction is null if its image is rounding noise of the very columns that it combines, whatever their scale.
        is_seen = (singular > 4 * eps * (abs(right) @ columns)) & (singular > 1e-30 * singular.max(initial=0.0))
        self._left, self._singular = left[: len(system)] * is_seen, singular * is_seen
        self._basis, self._inverse = root @ right.T, np.linalg.solve(root.T, right.T).T
        #: The eigenvalues of A*A, largest first, and how many are not 0.
        self.values, self.rank = self._singular**2, int(is_seen.sum())
        self._data, self.offset = system[:, -1] @ self._left, self.coordinates(point - centre)

    @property
    def null_shares(self) -> np.ndarray:
        """How far each unknown takes part in directions that R does not see, from 0 to 1."""
        shares = np.zeros(len(self.point))
        shares[self._is_free] = (self._basis * self._inverse.T)[:, self.values == 0].sum(1)
        return shares

    @property
    def variances(self) -> np.ndarray:
        """Of the free unknowns' least-squares solution, for noise of the variance 1. One may be infinite."""
        with np.errstate(over="ignore"):
            return np.square(self._basis[:, self.values > 0] / self._singular[self.values > 0]).sum(1)

    def coordinates(self, change: np.ndarray) -> np.ndarray:
        return self._inverse @ change[self._is_free]

    def residual_at(self, target: np.ndarray) -> np.ndarray:
        return self._system[:, -1] + self._system[:, :-1] @ (target - self.point)

    def system_at(self, target: np.ndarray) -> np.ndarray:
        return np.column_stack([self._system[:, :-1], self.residual_at(target)])

    def gradient_at(self, target: np.ndarray) -> np.ndarray:
        """Of the misfit alone."""
        return self.residual_at(target) @ self._system[:, :-1]

    def misfit_at(self, target: np.ndarray) -> float:
        return float(np.square(self.residual_at(target)).sum())

    def energies(self) -> np.ndarray:
        """Of the residual at the centre, along the singular vectors."""
        return (self._data - self._singular * self.offset) ** 2

    @property
    def least_misfit(self) -> float:
        """That of least squares, without the bounds."""
        return float(np.square(self._system[:, -1] - self._left @ self._data).sum())

    def penalty_rise(self, target: np.ndarray, weight: float) -> float:
        step = self.coordinates(target - self.point)
        return weight * float(step @ (2 * self.offset + step))

    def reduction(self, target: np.ndarray, weight: float) -> float:
        """On the way from the point to `target`, without cancellation."""
        image = self._singular * self.coordinates(target - self.point)
        return -float(image @ (2 * self._data + image)) - self.penalty_rise(target, weight)

    def measures(self, target: np.ndarray, weight: float) -> StepMeasures:
        step = self.coordinates(target - self.point)
        return StepMeasures(-float(step @ self._gradient(weight)), float(step @ step), math.nan)

    def slope_squared(self, weight: float) -> float:
        return float(np.square(self._gradient(weight)).sum())

    def newton_decrement(self, gradient: np.ndarray, weight: float) -> float:
        """The reduction that a Newton step would predict for this `gradient`."""
        total = self.values + weight
        return float((np.square(gradient[self._is_free] @ self._basis)[total > 0] / total[total > 0]).sum())

    def minimizer(self, weight: float, alpha: float = 0.0, anchor: np.ndarray | None = None) -> Minimizer:
        """With the damping `alpha` on the step from the point, or from an `anchor`."""
        offset = 0.0 if anchor is None else alpha * self.coordinates(self.point - anchor)
        return self._minimizer(self._gradient(weight) + offset, weight + alpha)

    def disturbed_minimizer(self, weight: float, gradient: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """If the point had this `gradient`, and white `noise` were added to the data and to the prior's centre."""
        return self._minimizer(gradient[self._is_free] @ self._basis + np.sqrt(self.values + weight) * noise, weight)[0]

    def _minimizer(self, gradient: np.ndarray, shift: float) -> Minimizer:
        total = self.values + shift
        target = self._after(-np.divide(gradient, total, out=np.zeros_like(total), where=total > 0))
        if ((self._box.low <= target) & (target <= self._box.high)).all():
            return Minimizer(target, float((self.values[total > 0] / total[total > 0]).sum()))
        return self._within_bounds(gradient, self.values + max(shift, LEAST_SHIFT * self.values[0]))

    def _gradient(self, weight: float) -> np.ndarray:
        return self._singular * self._data + weight * self.offset

    def _after(self, step: np.ndarray) -> np.ndarray:
        target = self.point.copy()
        target[self._is_free] += self._basis @ step
        return target

    def _within_bounds(self, gradient: np.ndarray, total: np.ndarray) -> Minimizer:
        """The feasible point nearest to the minimizer, by least distance programming (Lawson and Hanson, 1974)."""
        whitened, is_free, box = -gradient / np.sqrt(total), self._is_free, self._box
        spread, distance = self._basis / np.sqrt(total), np.linalg.norm(whitened)
        unbounded, lengths = self.point[is_free] + spread @ whitened, np.linalg.norm(spread, axis=1)
        # The point itself is feasible and `distance` away, which gives the dual problem its scale.
        gaps = (
            np.concatenate([box.low[is_free] - unbounded, unbounded - box.high[is_free]])
            / np.tile(lengths, 2)
            / distance
        )
        near = np.flatnonzero(gaps > -1)
        normals = np.concatenate([spread, -spread])[near] / np.tile(lengths, 2)[near, None]
        dual, last = np.vstack([normals.T, gaps[near]]), np.append(np.zeros(len(total)), 1.0)
        try:
            multipliers = nnls(dual, last, maxiter=30 * len(near))[0]
        except RuntimeError:
            # Any feasible point will do, since it is judged by its own reduction.
            multipliers = np.zeros(len(near))
        left = dual @ multipliers - last
        target = self._after((whitened - distance * left[:-1] / left[-1]) / np.sqrt(total))
        active = near[multipliers > 0]
        entries = np.flatnonzero(is_free)[active % len(total)]
        target[entries] = np.where(active < len(total), box.low[entries], box.high[entries])
        pinned = np.square(qr(normals[multipliers > 0].T, mode="economic")[0]).sum(1) if len(active) else 0.0
        return Minimizer(target.clip(box.low, box.high), float((self.values / total * (1 - pinned)).sum()))
