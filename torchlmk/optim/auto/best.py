"""The best answer so far, which is what a run that is cut short returns. Only a better one replaces it.

- In the sweeps, a better one has a lower residual and, while the level is open, is before the L-curve's corner.
- A solver whose objective is fixed improves it with each step, as does one that starts at the best answer.
- One that starts elsewhere and has yet to choose, as a new path does at x0, must first come to a lower misfit.
- The plan declares the choice of a finished path, and each minimizer. A lower misfit says nothing against those.
"""

from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from torchlmk.objective.discrepancy import PAPER_TAU
from torchlmk.objective.solution import Solution
from torchlmk.optim.auto.cycle import Cycle, is_level_open
from torchlmk.optim.full_batch.fixed_weight import FixedWeight
from torchlmk.optim.full_batch.large_fit import LargeFit
from torchlmk.optim.full_batch.least_squares import LeastSquares
from torchlmk.optim.full_batch.levenberg_marquardt import LevenbergMarquardt
from torchlmk.optim.full_batch.rank_test import RankTest
from torchlmk.optim.full_batch.stage import Solver
from torchlmk.space.vectors import norm


class BestSweep(NamedTuple):
    """The best cycle of the sweeps. Those that have no noise level to stop at go on to amplify the noise."""

    start: Tensor
    end: Tensor | None  # as long as no later cycle speaks against it
    norms: list[float]  # of each equation's residual
    residual: float
    distance: float  # of the start from x0

    @classmethod
    def after(cls, best: "BestSweep | None", cycle: Cycle) -> "BestSweep":
        problem = cycle.problem
        # Residuals come before their steps. Only steps that aim at a level can be trusted to have done no harm.
        is_aimless = is_level_open(problem.options, problem.regularizer)
        end = None if is_aimless and best is not None else cycle.end
        latest = cls(cycle.start, end, cycle.norms, cycle.residual, norm(cycle.start - problem.centre))
        return latest if best is None or latest._beats(best, is_aimless=is_aimless) else best._replace(end=None)

    @property
    def point(self) -> Tensor:
        return self.start if self.end is None else self.end

    def _beats(self, other: "BestSweep", *, is_aimless: bool) -> bool:
        """By its residual; and on the flat part of the L-curve by Regińska's rule (1996), which finds the corner."""
        is_flat = is_aimless and other.distance and PAPER_TAU * self.residual > other.residual
        is_past_corner = is_flat and self.residual * self.distance > other.residual * other.distance
        return self.residual <= other.residual and not is_past_corner


class Standing(IntEnum):
    SWEPT = 0  # an iterate of the sweeps, which belongs to no weight
    PROVISIONAL = 1  # from a solver that has not ended
    CHOSEN = 2
    CONCLUDED = 3  # it has been through the final check, so only another one that has can replace it


class Best(NamedTuple):
    """The plan yields it like a stage, but gets no result."""

    solution: Solution
    standing: Standing = Standing.CHOSEN

    def unless(self, declared: "Best") -> "Best":
        """The one that the plan has `declared`, unless that is from the middle of a restart."""
        return self if self.standing is Standing.CONCLUDED and declared.standing is not Standing.CONCLUDED else declared

    def is_improved_by(self, solver: Solver) -> bool:
        """Whether each iterate of a `solver` that is about to start will be better."""
        if isinstance(solver, LevenbergMarquardt):
            return torch.equal(solver.point, self.solution.point)
        return isinstance(solver, FixedWeight | LeastSquares | LargeFit)

    def against(self, solver: Solver, *, is_improving: bool) -> "Best":
        """This one, or the solver's own."""
        # Least squares lowers the misfit of an ill-posed problem too, so a test counts only once it has succeeded.
        if self.standing is Standing.CONCLUDED or (
            isinstance(solver, LeastSquares | LargeFit | RankTest) and solver.is_test
        ):
            return self
        if (own := solver.best) is None:
            return self
        if is_improving:
            return Best(own, max(self.standing, Standing.PROVISIONAL))
        is_better = self.standing < Standing.CHOSEN and own.misfit < self.solution.misfit
        return Best(own, Standing.PROVISIONAL) if is_better else self
