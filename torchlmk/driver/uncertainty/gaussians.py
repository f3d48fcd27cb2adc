"""The Gaussian with the covariance σ²(A*A + λI)⁻¹, in the metric of the operator's space: dense, or matrix-free."""

import math
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchlmk.curvature.penalties import preconditioner
from torchlmk.curvature.sketch import curvature_from
from torchlmk.derivatives.operator import View
from torchlmk.derivatives.stack import Stack
from torchlmk.devices import alike
from torchlmk.inner.krylov import conjugate_gradients
from torchlmk.inner.linear import given_fixed, root_matrix
from torchlmk.inner.ritz import Quadrature
from torchlmk.objective.evaluation import sketched
from torchlmk.objective.objective import Objective
from torchlmk.space.conjugate import preimage
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.vectors import dot, without

#: A direction is undetermined if its singular value is within this many roundings of 0,
_ROUNDINGS = 30
#: and so is an unknown with more than this share in such directions.
PARTICIPATION = 1e-3
#: Solves for a sample miss it by less than this share of its variance.
_ACCURACY = 0.01
_CHECKS = 3
#: The relative defect of a preconditioned solve, and its most steps. The defect understates the error where the model
#: overrates the curvature. Empirical.
_DEFECT, MOST_STEPS = 3e-3, 5000


class Gaussian(Protocol):
    def draw(self, generator: torch.Generator) -> Tensor:
        """A sample's deviation from the mean."""

    def variances(self) -> Tensor | None:
        """Exactly, or None if they must be estimated from samples."""


def normal(count: int, generator: torch.Generator, like: Tensor) -> Tensor:
    return torch.randn(count, generator=generator, device="cpu").to(like)


def sketch_of(stack: Stack) -> tuple[Tensor, ...]:
    """See `Evaluation.sketch`."""
    sketch: tuple[Tensor, ...] = ()
    for jacobian, scale in stack.equations():
        sketch = sketched(sketch, jacobian, scale, len(stack.sizes))
    return sketch


class Dense:
    """The covariance is `root` times its transpose. `is_free` marks the unknowns that nothing determines."""

    def __init__(self, root: Tensor, is_free: Tensor, unseen: tuple[Tensor, Tensor] | None = None) -> None:
        """`unseen` has the directions that the data leave open, and the units in which they are orthonormal."""
        self.root, self.is_free, self._unseen = root, is_free, unseen

    def leaves_open(self, slopes: Tensor) -> Tensor:
        """Whether each of these linear functions of a fit's unknowns changes where the data do not."""
        assert self._unseen is not None
        slopes = alike(slopes, self.root) * self._unseen[1]
        return (slopes @ self._unseen[0].T).norm(dim=1) > PARTICIPATION * slopes.norm(dim=1)

    @classmethod
    def of_data(cls, triangle: Tensor, eps: float, is_fixed: Tensor) -> "Dense":
        """For λ = 0 and σ = 1, from a matrix with the Gram matrix of A, in columns of unit length."""
        triangle = triangle * ~is_fixed
        columns = triangle.norm(dim=0)
        columns = columns.where(columns > 0, 1.0)
        _, singular, right = torch.linalg.svd(triangle / columns)
        rank = int((singular > _ROUNDINGS * eps * singular[0]).sum())
        is_free = right[rank:].norm(dim=0) > PARTICIPATION
        return cls(
            (right[:rank] / singular[:rank, None] / columns * ~is_fixed).T,
            is_free & ~is_fixed,
            (right[rank:], ~is_fixed / columns),
        )

    @classmethod
    def with_prior(cls, triangle: Tensor, space: ParameterSpace, weight: float) -> "Dense":
        """For σ = 1."""
        is_variable = ~space.fixed().cpu()
        prior = torch.zeros(space.size, int(is_variable.sum()), dtype=torch.float64, device="cpu")
        prior[is_variable] = torch.from_numpy(given_fixed(root_matrix(space).numpy(), is_variable.numpy()))
        identity = torch.eye(prior.shape[1], dtype=prior.dtype, device="cpu")
        factor = torch.linalg.qr(torch.cat([triangle @ prior, identity.mul_(math.sqrt(weight))]), mode="r").R
        root = torch.linalg.solve_triangular(factor, prior, upper=True, left=False)
        return cls(root, weight * root.square().sum(1) > prior.square().sum(1) / 2)

    def draw(self, generator: torch.Generator) -> Tensor:
        return self.root @ normal(self.root.shape[1], generator, self.root)

    def variances(self) -> Tensor:
        return self.root.square().sum(1)

    def variances_of(self, slopes: Tensor) -> Tensor:
        """Of the linear functions that have these rows."""
        return (alike(slopes, self.root) @ self.root).square().sum(-1)


class LowRank:
    """The prior, narrowed along the Ritz vectors of one Krylov space. For σ = 1."""

    def __init__(self, stack: Stack, space: ParameterSpace, weight: float) -> None:
        self._stack, self._space, self._weight = stack, space, weight
        self._ritz = ritz = Quadrature(View(stack, space), None, stack.probe)
        ritz.resolve(weight, _ACCURACY)
        self._fitted = ritz.values / (ritz.values + weight)

    def is_whole(self) -> bool:
        """Whether the samples fit the data. A direction that the Krylov space has missed makes them fit far worse."""
        generator, expected = torch.Generator().manual_seed(0), float(self._fitted.sum())
        misfits = [self._stack.norm_of(self._stack.jvp(self.draw(generator))) ** 2 for _ in range(_CHECKS)]
        return sum(misfits) / _CHECKS <= expected + 3 * math.sqrt(2 * expected / _CHECKS) + 1

    def draw(self, generator: torch.Generator) -> Tensor:
        space = self._space
        prior = space.root(normal(space.size, generator, self._stack.residual)) / math.sqrt(self._weight)
        narrowing = (1 - np.sqrt(1 - self._fitted)) * self._ritz.coefficients(prior)
        return prior.sub_(space.inverse_gram(self._ritz.combination(narrowing)))

    def variances(self) -> Tensor | None:
        if not self._space.diagonal:
            return None
        prior = self._space.inverse_gram(self._stack.residual.new_ones(self._space.size))
        left = prior.clone()
        for coefficients in np.diag(np.sqrt(self._fitted)):
            left -= self._space.inverse_gram(self._ritz.combination(coefficients)).square_()
        # Rounding may leave nothing of an entry that the data fix alone.
        return torch.maximum(left / self._weight, prior / (self._ritz.values.max(initial=0.0) + self._weight))


class Sampled:
    """Each sample solves the linearized problem for fresh noise and a fresh draw of the prior. For σ = 1."""

    def __init__(self, stack: Stack, space: ParameterSpace, weight: float, dof: float) -> None:
        self._stack, self._space, self._weight, self._dof = stack, space, weight, max(dof, 1.0)
        self._active = is_fixed.to(space.dtype) if (is_fixed := space.fixed()).any() else None

    def draw(self, generator: torch.Generator) -> Tensor:
        stack, space, weight = self._stack, self._space, self._weight
        prior = normal(space.size, generator, stack.residual)
        prior = space.root(prior) / math.sqrt(weight) if weight else prior.zero_()
        return self._fitted(without(prior, self._active), stack.own_rows(normal(stack.rows, generator, prior)))

    def variances(self) -> None:
        return None

    def unseen(self) -> Tensor:
        """A mask of the unknowns that a fit to exact data does not lead back from a random start."""
        space, generator = self._space, torch.Generator().manual_seed(0)
        scaling = space.root(self._stack.residual.new_ones(space.size))
        starts = (without(scaling * normal(space.size, generator, scaling), self._active) for _ in range(2))
        return torch.hypot(*(self._fitted(start, 0.0) / scaling for start in starts)) > _ROUNDINGS * PARTICIPATION

    def _fitted(self, start: Tensor, noise: Tensor | float) -> Tensor:
        stack, space, weight = self._stack, self._space, self._weight
        gradient = without(stack.vjp(stack.jvp(start) + noise), self._active)
        squares = dot(gradient, space.inverse_gram(gradient)) or 1.0
        tolerance = max(math.sqrt(_ACCURACY * weight * self._dof / squares if weight else stack.eps), 10 * stack.eps)
        return start + conjugate_gradients(View(stack, space), gradient, self._active, weight, None, tolerance)[0]


class Preconditioned:
    """The same for a regularizer that is smooth on grids, with the solvers' model of the curvature."""

    def __init__(self, stack: Stack, objective: Objective) -> None:
        self._stack, self._objective = stack, objective
        self._is_variable = ~objective.space.fixed()
        self._precondition = preconditioner(objective, curvature_from(sketch_of(stack), objective.regularizer))

    def draw(self, generator: torch.Generator) -> Tensor:
        sample = self.draw_within(generator, MOST_STEPS)
        if sample is None:
            raise ValueError(
                "The solves for the error bars do not converge, as with a wrong derivative or too little precision. "
                "Run torchlmk.check_derivatives on the models, or use float64."
            )
        return sample

    def draw_within(self, generator: torch.Generator, most_steps: int) -> Tensor | None:
        """Its right-hand side has the Hessian as its covariance (Papandreou and Yuille, 2010)."""
        stack, objective, space = self._stack, self._objective, self._objective.penalty_metric
        of_prior = space.gram(space.root(normal(space.size, generator, stack.residual))) * math.sqrt(objective.weight)
        of_noise = stack.vjp(stack.own_rows(normal(stack.rows, generator, of_prior)))
        sample, is_found = preimage(
            lambda v: (stack.vjp(stack.jvp(v)) + objective.penalty_hessian(v)) * self._is_variable,
            (of_prior + of_noise) * self._is_variable,
            _DEFECT,
            lambda v: self._precondition(v) * self._is_variable,
            most_steps,
        )
        return sample if is_found else None

    def variances(self) -> None:
        return None
