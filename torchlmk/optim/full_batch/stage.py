"""A full-batch solver as a stage of the plan: each cycle sums one evaluation, and tells the solver of it."""

from typing import NamedTuple

from torchlmk.derivatives.jacobian import Jacobian
from torchlmk.objective.evaluation import Evaluation
from torchlmk.objective.solution import Solution
from torchlmk.optim.auto.cycle import Cycle
from torchlmk.optim.full_batch.continuation import Continuation
from torchlmk.optim.full_batch.early_stopping import EarlyStopping
from torchlmk.optim.full_batch.final_check import Conclusion, FinalCheck
from torchlmk.optim.full_batch.fixed_weight import FixedWeight
from torchlmk.optim.full_batch.large_fit import LargeFit
from torchlmk.optim.full_batch.least_squares import LeastSquares
from torchlmk.optim.full_batch.levenberg_marquardt import LevenbergMarquardt
from torchlmk.optim.full_batch.path import PathResult
from torchlmk.optim.full_batch.rank_test import Rank, RankTest

Solver = (
    LevenbergMarquardt | LargeFit | RankTest | EarlyStopping | Continuation | FixedWeight | LeastSquares | FinalCheck
)


class FullBatch(NamedTuple):
    solver: Solver
    is_improving: bool = False  # whether it has started at the best answer so far, and descends from there
    evaluation: Evaluation | None = None  # of this cycle so far
    has_failed: bool = False  # whether the model has, at this cycle's point

    def visit(self, jacobian: Jacobian, index: int) -> "FullBatch":
        if self.has_failed:
            return self
        evaluation, solver = self.evaluation or Evaluation(jacobian.space.read()), self.solver
        return self._replace(evaluation=evaluation.including(jacobian, index, solver.objective, solver.ask()))

    def end_cycle(self, cycle: Cycle) -> "FullBatch | Solution | PathResult | Rank | Conclusion":
        """The next state, or else the solver's result."""
        solver, evaluation = self.solver, None if self.has_failed else self.evaluation
        state = self._replace(evaluation=None, has_failed=False)
        if evaluation is None and not _has_begun(solver):
            # Its start has failed, so it starts at the earlier iterate that the parameters have gone back to.
            return state._replace(solver=solver._replace(point=cycle.end))
        if isinstance(solver, FinalCheck):
            assert evaluation is not None
            return solver.conclusion(evaluation, cycle)
        following = solver.tell(evaluation)
        return following if isinstance(following, Solution | PathResult | Rank) else state._replace(solver=following)


def _has_begun(solver: Solver) -> bool:
    if isinstance(solver, FinalCheck):
        return False
    if isinstance(solver, LargeFit):
        return solver.is_searching or _has_begun(solver.steps)
    return (solver if isinstance(solver, LevenbergMarquardt) else solver.stepper).base is not None
