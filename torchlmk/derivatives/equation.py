"""One equation at the current iterate."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchlmk.errors import DomainError
from torchlmk.space.ranks import Ranks
from torchlmk.space.vectors import norm

#: What a model raises where it is not defined.
UNDEFINED = (DomainError, FloatingPointError, torch.linalg.LinAlgError)


class Equation:
    """A flat residual with its graph, and the means to compute it again at other parameter values.

    With several ranks `residual` holds this rank's rows, while `rows` and `norm` are those of the whole equation.
    `evaluate` is None where there is no closure to call; it raises on all ranks or on none.
    """

    def __init__(self, residual: Tensor, ranks: Ranks, evaluate: Callable[[], Tensor] | None) -> None:
        self.residual = residual
        self.ranks = ranks
        self.evaluate = evaluate
        self.evaluations = 1
        counts = ranks.each(residual.shape[0])
        self.rows = int(sum(counts))
        self.first_row = int(sum(counts[: ranks.rank]))
        self.norm = self.norm_of(residual.detach())

    def norm_of(self, rows: Tensor) -> float:
        """The norm of a vector whose rows are spread over the ranks like the residual's."""
        return math.hypot(*self.ranks.each(norm(rows)))

    def evaluate_again(self) -> Tensor:
        """The residual at the values that the parameters have now."""
        if self.evaluate is None:
            raise NotImplementedError("the model cannot be evaluated again without a closure")
        self.evaluations += 1
        residual = self.evaluate()
        if not self.ranks.agree(residual.shape == self.residual.shape):
            raise ValueError(
                f"The closure returned {len(self.residual)} residual entries and then {len(residual)} within one "
                "step. It is called several times a step, so fetch the batch outside it."
            )
        return residual

    def trial(self) -> tuple[Tensor | None, float]:
        """The residual at the present parameters, and its norm; (None, inf) where the model is not defined."""
        try:
            residual = self.evaluate_again().detach().clone()
        except UNDEFINED:
            return None, math.inf
        size = self.norm_of(residual)
        return (residual, size) if math.isfinite(size) else (None, math.inf)
