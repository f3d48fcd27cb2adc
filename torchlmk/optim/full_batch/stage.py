"""A full-batch solver as a stage of the plan: each cycle sums one evaluation, and tells the solver of it."""

from typing import NamedTuple

from torchlmk.derivatives.adjoint import Traits
from torchlmk.derivatives.jacobian import Jacobian
from torchlmk.objective.evaluation import Evaluation
from torchlmk.objective.solution import Solution
from torchlmk.optim.auto.cycle import Cycle
from torchlmk.optim.full_batch.constraints import Audit, Audited, Projection, Scales
from torchlmk.optim.full_batch.continuation import Continuation
from torchlmk.optim.full_batch.early_stopping import EarlyStopping
from torchlmk.optim.full_batch.final_check import Conclusion, FinalCheck
from torchlmk.optim.full_batch.fixed_weight import FixedWeight
from torchlmk.optim.full_batch.large_fit import LargeFit
from torchlmk.optim.full_batch.least_squares import LeastSquares
from torchlmk.optim.full_batch.levenberg_marquardt import LevenbergMarquardt
from torchlmk.optim.full_batch.path import PathResult
from torchlmk.optim.full_batch.rank_test import Rank, RankTest

Evaluating = (
    LevenbergMarquardt | LargeFit | RankTest | EarlyStopping | Continuation | FixedWeight | LeastSquares | FinalCheck
)
Solver = Evaluating | Scales | Audit | Projection


class FullBatch(NamedTuple):
    solver: Solver
    is_improving: bool = False  # whether it has started at the best answer so far, and descends from there
    evaluation: Evaluation | None = None  # of this cycle so far
    has_failed: bool = False  # whether the model has, at this cycle's point

    def visit(self, jacobian: Jacobian, index: int) -> "FullBatch":
        """The facts go with the first equation."""
        if self.has_failed:
            return self
        state, objective = self._including(jacobian, index), self.solver.objective
        if index or not objective.noise.fact_rows:
            return state
        equation = objective.regularizer.fact_equation(jacobian.ranks)
        facts = Jacobian(equation, jacobian.space, Traits("double_backward"), jacobian.seed, "auto")
        state = state._including(facts, len(objective.noise.scales))
        facts.close()
        return state

    def _including(self, jacobian: Jacobian, index: int) -> "FullBatch":
        if not isinstance(solver := self.solver, Evaluating):
            return self._replace(solver=solver.visit(jacobian, index))
        evaluation = self.evaluation or Evaluation(jacobian.space.read())
        return self._replace(evaluation=evaluation.including(jacobian, index, solver.objective, solver.ask()))

    def end_cycle(self, cycle: Cycle) -> "FullBatch | Solution | PathResult | Rank | Conclusion | Audited":
        """The next state, or else the solver's result."""
        solver, evaluation = self.solver, None if self.has_failed else self.evaluation
        state = self._replace(evaluation=None, has_failed=False)
        if not isinstance(solver, Evaluating):
            own = solver.after_failure(cycle.end) if self.has_failed else solver.end_cycle()
            return own if isinstance(own, Solution | Audited) else state._replace(solver=own)
        if evaluation is None and not _has_begun(solver):
            # Its start has failed, so it starts at the earlier iterate that the parameters have gone back to.
            return state._replace(solver=solver._replace(point=cycle.end))
        if isinstance(solver, FinalCheck):
            assert evaluation is not None
            return solver.conclusion(evaluation, cycle)
        following = solver.tell(evaluation)
        return following if isinstance(following, Solution | PathResult | Rank) else state._replace(solver=following)


def _has_begun(solver: Evaluating) -> bool:
    if isinstance(solver, FinalCheck):
        return False
    if isinstance(solver, LargeFit):
        return solver.is_searching or _has_begun(solver.steps)
    return (solver if isinstance(solver, LevenbergMarquardt) else solver.stepper).base is not None
