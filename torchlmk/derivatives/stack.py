"""All equations of a system as one operator, at one point, for the error bars."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, reduce

import torch
from torch import Tensor

from torchlmk.derivatives.adjoint import Traits
from torchlmk.derivatives.equation import Equation
from torchlmk.derivatives.graph import graph_bytes
from torchlmk.derivatives.jacobian import Jacobian
from torchlmk.devices import MEMORY_BUDGET, widest_dtype
from torchlmk.errors import MisuseError
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.ranks import Ranks, compress
from torchlmk.space.vectors import column_norms, norm, random_signs

#: The matrix is built if that takes no more passes through an equation, on average, than some Krylov steps would.
EXPLICIT_PASSES = 32


class Source:
    """Evaluates the equations at the present parameters."""

    def __init__(
        self, read: Callable[[int], Equation], count: int, space: ParameterSpace, traits: dict[int, Traits], route: str
    ) -> None:
        self._read, self.traits, self._route = read, traits, route
        self.count, self.space = count, space
        #: Whether the graphs of all equations may be alive at once; None until that has been tried.
        self.can_keep: bool | None = True if count == 1 else None

    def linearize(self, index: int) -> Jacobian:
        return Jacobian(self._read(index), self.space, self.traits.get(index, Traits()), index, self._route)


class Stack:
    """The residuals, each divided by its `scale`, and their derivative as an `Operator`.

    Where the graphs cannot all be kept, each product evaluates the equations again, one at a time.
    """

    def __init__(self, source: Source, scales: Sequence[float]) -> None:
        self._source, self._scales, self.space = source, scales, source.space
        self._kept: dict[int, Jacobian] = {}
        self._matrix: Tensor | None = None
        #: For each equation: its own norm, its rows on all ranks, and the first of those on this rank.
        self.norms: list[float] = []
        self.sizes: list[int] = []
        self._first_rows: list[int] = []
        pieces, self.eps = [], 0.0
        for index in range(source.count):
            with self._visit(index) as jacobian:
                equation = jacobian.equation
                if not math.isfinite(equation.norm):
                    raise FloatingPointError("The residual is not finite")
                self.ranks, self.eps = jacobian.ranks, max(self.eps, jacobian.eps)
                self.norms.append(equation.norm)
                self.sizes.append(equation.rows)
                self._first_rows.append(equation.first_row)
                pieces.append(equation.residual.detach().to(self.space.device, self.space.dtype) / scales[index])
            del jacobian, equation
        self._shares = [len(piece) for piece in pieces]
        self.residual, self.rows = torch.cat(pieces), sum(self.sizes)
        self.misfit = self.norm_of(self.residual.to(widest_dtype(self.space.device))) ** 2

    def prepare(self) -> None:
        """Choose how products are formed."""
        size, source = self.space.size, self._source
        is_cheap = sum(min(rows, size) for rows in self.sizes) <= EXPLICIT_PASSES * source.count
        if self._matrix is None and is_cheap and 2 * self.rows * size * self.space.dtype.itemsize <= MEMORY_BUDGET:
            self._matrix = torch.cat(list(self._each(lambda index, it: it.matrix() / self._scales[index])))
            self.close()
        elif self._matrix is None and source.can_keep is None:
            self._try_keeping()

    def close(self) -> None:
        """Free the graphs. Products stay possible while the parameters keep their values."""
        while self._kept:
            self._kept.popitem()[1].close()

    def norm_of(self, rows: Tensor) -> float:
        return math.hypot(*self.ranks.each(norm(rows)))

    def jvp(self, direction: Tensor) -> Tensor:
        if self._matrix is not None:
            return self._matrix @ direction
        return torch.cat(list(self._each(lambda index, it: it.jvp(direction).to(direction) / self._scales[index])))

    def vjp(self, weights: Tensor) -> Tensor:
        if self._matrix is not None:
            return self.ranks.sum(weights @ self._matrix)
        parts, total = weights.split(self._shares), weights.new_zeros(self.space.size)
        for product in self._each(lambda index, it: it.vjp(parts[index].to(it.unit) / self._scales[index])):
            total += product
        return total

    @cached_property
    def gradient(self) -> Tensor:
        """Aᵀr."""
        return self.vjp(self.residual)

    @cached_property
    def columns(self) -> Tensor:
        """The norms of A's columns, estimated unless the matrix is at hand."""
        if self._matrix is not None:
            return column_norms(self.ranks.stack(column_norms(self._matrix)[None]))
        norms = self.residual.new_zeros(self.space.size)
        for part in self._each(lambda index, it: it.columns / self._scales[index]):
            torch.hypot(norms, part, out=norms)
        return norms

    @cached_property
    def probe(self) -> Tensor:
        """Random signs on the entries that can hold noise, and zeros in the gaps; the same however rows are shared."""
        pieces = []
        for index, part in enumerate(self.residual.split(self._shares)):
            first = self._first_rows[index]
            signs = random_signs(self.sizes[index], index, part)[first : first + len(part)]
            if not self.ranks.agree(bool(part.all())):
                with self._visit(index) as jacobian:
                    signs.masked_fill_(jacobian.gaps().to(signs.device), 0.0)
            pieces.append(signs)
        return torch.cat(pieces)

    @cached_property
    def entries(self) -> list[int]:
        """For each equation, how many entries can hold noise."""
        return [int(self.ranks.total(int(part.count_nonzero()))) for part in self.probe.split(self._shares)]

    @property
    def product_eps(self) -> float:
        """The relative precision of the derivative."""
        is_differenced = any(traits.route == "finite_difference" for traits in self._source.traits.values())
        return self.eps ** (2 / 3 if is_differenced else 1)

    @cached_property
    def triangle(self) -> Tensor:
        """A triangular matrix, in double precision on the CPU, with the same Gram matrix as A."""
        if self._matrix is not None:
            return compress(self._matrix, self.ranks)
        parts = self._each(lambda index, it: compress(it.matrix() / self._scales[index], self.ranks))
        return reduce(lambda left, right: compress(torch.cat([left, right]), Ranks()), parts)

    def equations(self) -> Iterator[tuple[Jacobian, float]]:
        """The derivative of each in turn, with its scale."""
        for index, scale in enumerate(self._scales):
            with self._visit(index) as jacobian:
                yield jacobian, scale
            del jacobian

    def by_equation(self, rows: Tensor) -> list[Tensor]:
        """From this rank's `rows`, those of all ranks."""
        return [self.ranks.stack(part) for part in rows.split(self._shares)]

    def own_rows(self, rows: Tensor) -> Tensor:
        """This rank's share of a vector that holds all rows."""
        parts = zip(rows.split(self.sizes), self._first_rows, self._shares, strict=True)
        return torch.cat([part[first : first + share] for part, first, share in parts])

    def _each(self, work: Callable[[int, Jacobian], Tensor]) -> Iterator[Tensor]:
        for index in range(self._source.count):
            with self._visit(index) as jacobian:
                result = work(index, jacobian)
            del jacobian
            yield result

    @contextmanager
    def _visit(self, index: int) -> Iterator[Jacobian]:
        try:
            jacobian = self._kept.get(index) or self._source.linearize(index)
            try:
                yield jacobian
            finally:
                self._source.traits[index] = jacobian.traits
                if self._source.can_keep:
                    self._kept[index] = jacobian
                else:
                    jacobian.close()
        except FloatingPointError as error:
            raise FloatingPointError(f"{error} in equation {index}") from error

    def _try_keeping(self) -> None:
        """Keep the graphs if they fit the budget, and if no model's evaluation disturbs another's derivative."""
        source = self._source
        size = sum(self._each(lambda _, it: torch.tensor(graph_bytes(it.equation.residual), device="cpu")))
        if not self.ranks.agree(bool(size <= MEMORY_BUDGET)):
            source.can_keep = False
            return
        alone, source.can_keep = self.gradient, True
        try:
            list(self._each(lambda _, it: it.unit))
            source.can_keep = norm(self.vjp(self.residual) - alone) <= math.sqrt(self.eps) * norm(alone)
        except (RuntimeError, MemoryError, MisuseError):
            source.can_keep = False
        if not source.can_keep:
            self.close()
