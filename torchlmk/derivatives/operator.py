"""What the matrix-free solves need of a derivative."""

from typing import Protocol

from torch import Tensor

from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.vectors import without


class Operator(Protocol):
    """A linear map A from `space` to `rows` numbers, of which each rank holds its own share."""

    space: ParameterSpace
    eps: float
    rows: int

    def jvp(self, direction: Tensor) -> Tensor:
        """This rank's rows of A v."""

    def vjp(self, weights: Tensor) -> Tensor:
        """Aᵀw, in Euclidean coordinates."""

    def norm_of(self, rows: Tensor) -> float:
        """The norm of a vector of which this rank holds `rows`."""


class View:
    """An operator in the metric of another `space`, and blind to the unknowns that are `hidden`."""

    def __init__(self, operator: Operator, space: ParameterSpace, hidden: Tensor | None = None) -> None:
        self._operator, self._hidden = operator, hidden
        self.space, self.eps, self.rows = space, operator.eps, operator.rows

    def jvp(self, direction: Tensor) -> Tensor:
        return self._operator.jvp(without(direction, self._hidden))

    def vjp(self, weights: Tensor) -> Tensor:
        return without(self._operator.vjp(weights), self._hidden)

    def norm_of(self, rows: Tensor) -> float:
        return self._operator.norm_of(rows)
