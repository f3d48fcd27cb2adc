"""A cycle that only evaluates, in place of the sweeps, where those would leave a good start or cost too much.

They do for a large fit with a sparse Jacobian, which it also looks for.
"""

from typing import Any, NamedTuple

from torch import Tensor

from torchlmk.derivatives.adjoint import Adjoint
from torchlmk.derivatives.sparsity import has_short_rows
from torchlmk.objective.regularizer import Regularizer
from torchlmk.objective.scaling import SweepScaling
from torchlmk.objective.solution import Solution
from torchlmk.optim.auto.cycle import Cycle, is_level_open
from torchlmk.optim.auto.sweeps import Start, WarmStart
from torchlmk.optim.full_batch.levenberg_marquardt import MOST_UNKNOWNS


def replaces_sweeps(options: dict[str, Any], regularizer: Regularizer, *, has_start: bool = False) -> bool:
    """Level sets form their borders in the sweeps, and large least-squares problems are best solved by them."""
    if not options["finish"] or regularizer.has_level_sets:
        return False
    if regularizer.facts:
        # Sweeps know nothing of them, and would leave what they state.
        return True
    is_open, is_large = is_level_open(options, regularizer), regularizer.space.size > MOST_UNKNOWNS
    is_given = not is_open and any(options["noise_std"] or options["delta"] or ())
    if has_start:
        return is_open or is_given or not is_large
    # Sweeps in the metric of `Smooth` take many passes, where the finish has a preconditioner for it.
    return is_given and is_large and regularizer.is_smooth_on_grids


def may_be_large_fit(options: dict[str, Any], regularizer: Regularizer) -> bool:
    space = regularizer.space
    return options["finish"] and space.size > MOST_UNKNOWNS and regularizer.is_default and space.diagonal


class Survey(NamedTuple):
    warm: WarmStart | None = None
    scaling: SweepScaling = SweepScaling()
    may_be_sparse: bool = False

    def visit(self, adjoint: Adjoint, regularizer: Regularizer, centre: Tensor, count: int) -> "Survey":
        """One of `count` equations."""
        return self._replace(
            scaling=self.scaling.after_visit(adjoint, regularizer, centre, count, may_take_sizes=False),
            may_be_sparse=self.may_be_sparse and has_short_rows(adjoint),
        )

    def start(self, cycle: Cycle) -> Start:
        objective = cycle.problem.objective(cycle.norms)._replace(scaling=self.scaling.values)
        if objective.noise.is_given:
            is_near = objective.noise.misfit_of(cycle.norms) <= objective.noise.allowed_misfit
            start = Start(Solution(objective, cycle.end), cycle.norms, is_near)
        else:
            start = Start.far(objective, cycle.end, cycle.norms, cycle.norms)
        evaluated = start.solution._replace(misfit=objective.noise.misfit_of(cycle.norms))
        start = start._replace(may_be_sparse=self.may_be_sparse)
        return start._replace(sweep_scaling=self.scaling, swept=evaluated, warm=self.warm, may_be_nonlinear=False)
