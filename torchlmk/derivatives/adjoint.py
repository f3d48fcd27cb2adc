"""What first-order backward passes tell about an equation's derivative."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchlmk.derivatives.equation import UNDEFINED, Equation
from torchlmk.derivatives.graph import has_own_backward
from torchlmk.derivatives.singular import HeldSingularities, nearby
from torchlmk.errors import MisuseError
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.vectors import column_norms, dot, norm

#: Random vectors for an estimate of the columns' norms, which is then good to a quarter.
COLUMN_PROBES = 8
DRAW_STRIDE = 1_000_003
#: However low the precision, a fast path may not be further from autograd than this.
_LARGEST_ERROR = 0.02


class Traits(NamedTuple):
    """What has been found out about one equation's model, so that it is tried only once."""

    route: str | None = None
    batched: bool = True
    layered: bool | None = None
    grouping: tuple[int, bool] | None = None  # of the rows, where layers are used more than once
    needs_graph: bool = False  # whether the model fails with gradients off
    gaps: int = 0  # entries that are exactly zero and have no derivative
    graph_lasts: bool | None = None  # whether a graph outlives the model's next call


class Adjoint:
    """The map w -> Aᵀw at the current iterate, in Euclidean coordinates.

    Everything is computed for the unit residual r/‖r‖, which keeps the scale of the data out of the inner solves.
    """

    def __init__(self, equation: Equation, space: ParameterSpace, traits: Traits, seed: int) -> None:
        self.equation = equation
        self.ranks = equation.ranks
        self.rows = equation.rows
        self.space = space
        self.traits = traits
        self.seed = seed
        self.passes = 0
        self.unit = equation.residual.detach() / (equation.norm or 1.0)
        self.eps = max(space.eps, equation.eps)
        self._gradient: tuple[Tensor, float] | None = None
        self._graph, self._graph_call = equation.residual, 1
        self._has_looked_for_singularities = False

    @property
    def gradient(self) -> Tensor:
        """Aᵀr/‖r‖."""
        return self._measured_gradient()[0]

    @property
    def gradient_norm(self) -> float:
        return self._measured_gradient()[1]

    def offer_gradient(self, local: Tensor) -> None:
        """This rank's share of `gradient`, from a computation that had it anyway."""
        if self._gradient is None:
            self._gradient = _measured(self.ranks.sum(local))

    @contextmanager
    def aimed_at(self, vector: Tensor) -> Iterator[float]:
        """Let the inner solves work on `vector` in place of the residual. Yields its norm."""
        former = self.unit, self._gradient
        size = self.equation.norm_of(vector)
        self.unit, self._gradient = vector / (size or 1.0), None
        try:
            yield size
        finally:
            self.unit, self._gradient = former

    def vjp(self, weights: Tensor) -> Tensor:
        """Aᵀw, for this rank's rows of w."""
        return self._measured_vjp(weights)[0]

    def norm_of(self, rows: Tensor) -> float:
        return self.equation.norm_of(rows)

    def differentiable_gradient(self) -> tuple[Tensor, Tensor]:
        """A leaf w and this rank's Aᵀw with its graph. The same pass yields `gradient`."""
        self._revive_graph()
        seed = self.unit.clone().requires_grad_()
        with torch.enable_grad():
            image = self.ranks.together(lambda: self._local_vjp(seed, create_graph=True))
        try:
            self.offer_gradient(image.detach())
        except FloatingPointError:
            if not self._hold_singularities():
                raise
            return self.differentiable_gradient()
        return seed, image

    def signs(self, draw: int = 0) -> Tensor:
        """This rank's rows of a random vector with entries of about ±1, the same however the rows are shared."""
        first, signs = self.equation.first_row, self.equation.signs(2 * self.seed + draw * DRAW_STRIDE)
        if 1 < self.rows <= 64:
            # With few rows, equal weights would too often cancel rows that are alike.
            signs *= torch.linspace(0.6, 1.4, self.rows, device=signs.device).to(signs)[first:][: len(signs)]
        return signs

    @cached_property
    def probe(self) -> Tensor:
        """Aᵀw for w = `signs()`: on average, the square of entry j is the squared norm of column j."""
        if self.equation.rows == 1:
            return self.gradient * self.ranks.total(dot(self.unit, self.signs()))
        return self.vjp(self.signs())

    @cached_property
    def columns(self) -> Tensor:
        """The norms of A's columns: exact if there are no more rows than probes, else an estimate."""
        if self.rows <= COLUMN_PROBES:
            return column_norms(self.ranks.stack(self.row_matrix()))
        norms = self.probe.abs()
        for draw in range(1, COLUMN_PROBES):
            torch.hypot(norms, self.vjp(self.signs(draw)), out=norms)
        return norms.div_(math.sqrt(COLUMN_PROBES))

    @cached_property
    def noise(self) -> float:
        """The relative precision of the model, seen in how far its backward pass is from linear."""
        factor = 1.37
        return norm(self.vjp(factor * self.signs()) / factor - self.probe) / (norm(self.probe) or 1.0)

    def each_row(self) -> Iterator[Tensor]:
        for index in range(len(self.unit)):
            weights = torch.zeros_like(self.unit)
            weights[index] = 1
            yield self._local_vjp(weights)

    def row_matrix(self) -> Tensor:
        """This rank's rows of A."""
        count = len(self.unit)
        self._revive_graph()
        matrix = self.batched(self._local_vjp, self.unit, self.equation.rows, lambda found: found)
        if matrix is None:
            empty = self.unit.new_zeros(0, self.space.size, dtype=self.space.dtype)
            matrix = self.ranks.together(lambda: torch.stack(list(self.each_row())) if count else empty)
            if not self.ranks.agree(bool(matrix.isfinite().all())) and self._hold_singularities():
                return self.row_matrix()
        return matrix

    def batched(
        self, apply: Callable[[Tensor], Tensor], like: Tensor, count: int, to_matrix: Callable[[Tensor], Tensor]
    ) -> Tensor | None:
        """This rank's rows of A from `apply` on all unit vectors at once, or None where batching does not work."""
        # Below ten passes a plain loop is as quick.
        if count < 10 or not self.traits.batched or self.ranks.size > 1:
            return None
        chunk = max(1, min(64, 2**22 // max(self.equation.rows, self.space.size)))
        passes = self.passes
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "There is a performance drop")
                images = torch.vmap(apply, chunk_size=chunk)(torch.eye(count, dtype=like.dtype, device=like.device))
            matrix = to_matrix(images).to(self.space.dtype)
        except RuntimeError:
            matrix = None
        self.passes = passes + (0 if matrix is None else count)
        if matrix is not None and self.is_reproduced(
            self.unit.to(matrix) @ matrix, self.gradient, norm(matrix.flatten())
        ):
            return matrix
        self.traits = self.traits._replace(batched=False)
        return None

    def is_reproduced(self, candidate: Tensor, product: Tensor, matrix_norm: float) -> bool:
        """Whether a fast path's product is autograd's own, up to the rounding in a matrix of that norm."""
        return norm(candidate - product) <= min(100 * self.eps, _LARGEST_ERROR) * matrix_norm

    def _local_vjp(self, weights: Tensor, create_graph: bool = False) -> Tensor:
        self.passes += 1
        residual, parameters = self._graph, self.space.parameters
        if not len(residual):
            return self.space.pack([None] * len(parameters))
        gradients = torch.autograd.grad(
            residual, parameters, weights, retain_graph=True, create_graph=create_graph, allow_unused=True
        )
        if all(gradient is None for gradient in gradients):
            raise MisuseError(
                "The residual does not depend on any parameter of this optimizer. Compute it from the tensors that "
                "were given to the optimizer, not from copies, and do not detach them."
            )
        return self.space.pack(gradients)

    def _measured_gradient(self) -> tuple[Tensor, float]:
        if self._gradient is None:
            self._gradient = self._measured_vjp(self.unit)
        return self._gradient

    def _revive_graph(self) -> None:
        """A backward pass that was written by hand may use what the model has kept of its latest call.

        If the model has since been called elsewhere, as for a difference, it is then called here once more.
        """
        equation, lasts = self.equation, self.traits.graph_lasts
        if lasts or equation.evaluations == self._graph_call:
            return
        if lasts is None and self.ranks.agree(not has_own_backward(self._graph)):
            self.traits = self.traits._replace(graph_lasts=True)
            return
        former, self._graph_call = None, equation.evaluations
        if lasts is None:
            with suppress(MisuseError, *UNDEFINED):
                former = self.vjp(self.signs())
        self._graph, self._graph_call = equation.evaluate_again(), equation.evaluations
        if lasts is None:
            fresh = self.vjp(self.signs())
            lasts = former is not None and norm(former - fresh) <= 100 * self.eps * norm(fresh)
            self.traits = self.traits._replace(graph_lasts=lasts)

    def _measured_vjp(self, weights: Tensor) -> tuple[Tensor, float]:
        self._revive_graph()
        zeros = partial(self.space.pack, [None] * len(self.space.parameters))
        covector = self.ranks.sum_of(lambda: self._local_vjp(weights), zeros)
        try:
            return _measured(covector)
        except FloatingPointError:
            if not self._hold_singularities():
                raise
        return self._measured_vjp(weights)

    def _hold_singularities(self) -> bool:
        """Take a graph in which they are constants, if they are. Says whether there is a new one."""
        equation, space, origin = self.equation, self.space, self.space.read()
        if self._has_looked_for_singularities or equation.evaluate is None:
            return False
        self._has_looked_for_singularities = True
        # Where no zero meets the infinity, the slope really is infinite.
        if not self.ranks.agree(not self._local_vjp(self.signs()).isinf().any()):
            return False
        with HeldSingularities() as here:
            graph, call = equation.evaluate_again(), equation.evaluations
        if self.ranks.agree(not here.count):
            return False
        try:
            space.write(nearby(origin, space.clamp), keep_graph=True)
            with HeldSingularities() as there:
                is_defined = equation.trial()[0] is not None
        finally:
            space.write(origin, keep_graph=True)
        if are_constant := self.ranks.agree(is_defined and bool(there.count >= here.count)):
            self._graph, self._graph_call = graph, call
        return are_constant


def _measured(covector: Tensor) -> tuple[Tensor, float]:
    size = norm(covector)
    if not math.isfinite(size):
        raise FloatingPointError("The derivative is not finite")
    return covector, size
