"""Diagonal preconditioners, by the norms of the Jacobian's columns. They change the steps, and not the objective."""

from typing import NamedTuple

from torch import Tensor

from torchlmk.devices import alike
from torchlmk.objective.objective import Objective
from torchlmk.objective.scaling import are_unlike, scaling_by_sizes

#: The least factor on a relative scale from one step to the next, so that its unknown can cross zero. Empirical.
_LEAST_FALL = 0.7
#: A large fit's scale may grow by this factor, which still keeps an unknown from leaping to where it has no effect.
#: Empirical.
_MOST_GROWTH = 2.0


class DampingScaling(NamedTuple):
    """Of Levenberg-Marquardt steps: by the unknowns' sizes where those explain the columns, else Moré's (1978)."""

    values: Tensor
    is_relative: bool
    most_growth: float = 1.0  # of Moré's from one step to the next

    @classmethod
    def first(cls, start: Tensor, columns: Tensor) -> "DampingScaling":
        sizes = scaling_by_sizes(alike(start, columns), lambda: columns)
        return cls(scaling_by_columns(columns) if sizes is None else sizes, sizes is not None)

    @classmethod
    def of_large_fit(cls, columns: Tensor) -> "DampingScaling":
        """Among many unknowns, some recede for good, as far points do. Their damping must fade with their columns."""
        return cls(scaling_by_columns(columns), False, _MOST_GROWTH)

    def at(self, point: Tensor, columns: Tensor) -> "DampingScaling":
        values, sizes = self.values.cpu(), alike(point, columns).abs()
        if self.is_relative:
            return self._replace(values=values.where(sizes == 0, sizes.maximum(_LEAST_FALL * values)))
        return self._replace(values=scaling_by_columns(columns).minimum(self.most_growth * values))


def scaling_by_columns(columns: Tensor) -> Tensor:
    """The step in each unknown that changes the residual by 1: Jacobi's preconditioner."""
    scaling = 1 / columns
    return scaling.where(scaling.isfinite() & (scaling > 0), 1.0)


def least_squares_scaling(objective: Objective, columns: Tensor) -> Tensor | None:
    """Of L-BFGS steps on the misfit alone; None if the objective's own will do, or must."""
    own = objective.scaling
    # With fewer rows than unknowns, the metric decides which solution is found.
    is_free = (objective.regularizer.is_metric_open or own is not None) and objective.noise.rows >= objective.space.size
    return scaling_by_columns(columns) if is_free and are_unlike(columns * (1 if own is None else own)) else None
