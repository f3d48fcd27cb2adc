"""Exact equations c(x) = 0, by the method of multipliers (Hestenes, 1969; Powell, 1969).

Each is fitted like data, as (c + shift)/scale. The multipliers are shift/scale², so adding what is left of c to the
shift brings the next minimizer nearer to c = 0, with a scale that need not spoil the condition.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlmk.derivatives.equation import Equation


class Constraints(NamedTuple):
    equations: tuple[int, ...] = ()
    shifts: dict[int, Tensor] = {}  # noqa: RUF012 (by equation, with the rows of all ranks)
    factor: float = 1.0  # that is still due on the scales, where a path has needed them softer

    def shifted(self, equation: Equation, index: int) -> Equation:
        if (shift := self.shifts.get(index)) is None:
            return equation
        own = shift[equation.first_row :][: len(equation.residual)]
        return equation.mapped(lambda residual: residual + own.to(residual))

    def after(self, violations: dict[int, Tensor], factor: float) -> "Constraints":
        """With the next multipliers, for scales that shrink by this `factor`."""
        shifts = {k: (c + self.shifts.get(k, torch.zeros_like(c))) * factor**2 for k, c in violations.items()}
        return Constraints(self.equations, shifts)
