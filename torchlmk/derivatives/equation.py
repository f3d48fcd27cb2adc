"""One equation at the current iterate."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchlmk.devices import is_out_of_memory
from torchlmk.errors import MisuseError
from torchlmk.space.ranks import Ranks
from torchlmk.space.vectors import norm, random_signs

SUMMARY_WIDTH = 4
#: What a model may raise where it is not defined. At a point that is only being tried, it means a shorter step.
UNDEFINED = (ArithmeticError, AssertionError, ValueError, RuntimeError)


def is_undefined(error: BaseException) -> bool:
    """Whether `error` may mean no more than that the model is not defined at this point."""
    is_memory = is_out_of_memory(error)
    return isinstance(error, UNDEFINED) and not (is_memory or isinstance(error, MisuseError | NotImplementedError))


def summary(residual: Tensor, ranks: Ranks) -> tuple[float, float, float, float]:
    """What the other ranks need to know of this one's rows. For them the zeros are counted at once."""
    eps = torch.finfo(residual.dtype).eps if len(residual) else 0.0
    return len(residual), norm(residual.detach()), eps, _count_zeros(residual) if ranks.size > 1 else 0


class Equation:
    """A flat residual with its graph, and the means to compute it again at other parameter values.

    With several ranks `residual` holds this rank's rows, while `rows` and `norm` are those of the whole equation.
    `evaluate` is None where there is no closure to call; it raises on all ranks or on none. Its argument says whether
    the graph is needed. `table` has every rank's `summary`, if they have been exchanged already.
    """

    def __init__(
        self,
        residual: Tensor,
        ranks: Ranks,
        evaluate: Callable[[bool], Tensor] | None,
        table: list[list[float]] | None = None,
    ) -> None:
        self.residual = residual
        self.ranks = ranks
        self.evaluate = evaluate
        self.evaluations = 1
        #: What the model raised at the last trial point, if anything; and at the last one where it did.
        self.failure: BaseException | None = None
        self.any_failure: BaseException | None = None
        counts, norms, epsilons, self._zeros = table or ranks.table(*summary(residual, ranks))
        self.eps = max(epsilons)
        self.rows = int(sum(counts))
        self.first_row = int(sum(counts[: ranks.rank]))
        self.norm = math.hypot(*norms)

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Equation":
        """The equation whose residual is a `function` of this one's, entry by entry."""
        function, evaluate = torch.enable_grad()(function), self.evaluate
        return Equation(function(self.residual), self.ranks, evaluate and (lambda graph: function(evaluate(graph))))

    def signs(self, seed: int) -> Tensor:
        """This rank's rows of random signs, which are the same however the rows are shared."""
        return random_signs(self.rows, seed, self.residual.detach())[self.first_row :][: len(self.residual)]

    def zeros(self) -> int:
        """How many entries are exactly zero."""
        return int(sum(self._zeros)) if self.ranks.size > 1 else _count_zeros(self.residual)

    def norm_of(self, rows: Tensor) -> float:
        """The norm of a vector whose rows are spread over the ranks like the residual's."""
        return math.hypot(*self.ranks.each(norm(rows)))

    def evaluate_again(self, with_graph: bool = True) -> Tensor:
        """The residual at the values that the parameters have now."""
        if self.evaluate is None:
            raise NotImplementedError("the model cannot be evaluated again without a closure")
        self.evaluations += 1
        residual = self.evaluate(with_graph)
        if not self.ranks.agree(residual.shape == self.residual.shape):
            raise MisuseError(
                f"The closure returned {len(self.residual)} residual entries and then {len(residual)} within one "
                "step. It is called several times a step, so fetch the batch outside it."
            )
        return residual

    def trial(self, with_graph: bool = True) -> tuple[Tensor | None, float]:
        """The residual at the present parameters, and its norm; (None, inf) where the model is not defined."""
        self.failure = None
        try:
            # A copy, since the residual may be a view of a parameter.
            residual = self.evaluate_again(with_graph).detach().clone()
        except UNDEFINED as error:
            if not is_undefined(error):
                raise
            self.failure = self.any_failure = error
            return None, math.inf
        size = self.norm_of(residual)
        return (residual, size) if math.isfinite(size) else (None, math.inf)


def _count_zeros(residual: Tensor) -> int:
    return len(residual) - int(torch.count_nonzero(residual))
