"""The last cycle of a solve: it evaluates the solution once more, and tests its residuals against the noise."""

import math
from typing import NamedTuple

from torch import Tensor

from torchlmk.objective.evaluation import Evaluation, Request
from torchlmk.objective.objective import Objective
from torchlmk.objective.solution import Solution, Termination
from torchlmk.optim.auto.cycle import Cycle
from torchlmk.rules import stopping, verdicts
from torchlmk.rules.record import Kind
from torchlmk.rules.status import Status
from torchlmk.rules.stopping import Verdict
from torchlmk.rules.variance import level_at

#: The relative change of the misfit between two evaluations of the same equations. Summing in another order changes
#: the last digits, and a simulator's warm start a few more. Empirical.
REPEATABILITY = 1e-3


class Conclusion(NamedTuple):
    solution: Solution
    verdict: Verdict
    residual: float  # ‖r‖ in units of the thresholds, which all restarts share
    is_white: bool  # whether the residuals look like independent noise
    is_repeatable: bool  # whether the equations have stayed the same from cycle to cycle


class FinalCheck(NamedTuple):
    solution: Solution
    point: Tensor

    @classmethod
    def of(cls, solution: Solution) -> "FinalCheck":
        return cls(solution, solution.point)

    @property
    def objective(self) -> Objective:
        return self.solution.objective

    @property
    def kind(self) -> Kind:
        return Kind.CLOSING

    @property
    def best(self) -> Solution:
        return self.solution._replace(point=self.point)

    def ask(self) -> Request:
        return Request(gradient=False, autocorrelation=True)

    def conclusion(self, evaluation: Evaluation, cycle: Cycle) -> Conclusion:
        level = level_at(self.solution, evaluation.misfit_without_outliers)
        solution = self.best._replace(objective=self.objective.with_level(level), norms=cycle.norms)
        is_white = verdicts.are_residuals_white(solution, evaluation.autocorrelation)
        verdict = verdicts.verdict_on(solution, is_white=is_white)
        if not (is_repeatable := self._is_repeated_by(evaluation)):
            verdict = Verdict(Status.STALLED, f"The run has stalled. {verdicts.CHANGING}")
        elif verdict.is_converged and self.objective.noise.is_given and not cycle.problem.has_finish:
            # Without a finish, only a cycle in which every step is loped counts.
            verdict = stopping.stalled(cycle.steps)
        return Conclusion(solution, verdict, cycle.residual, is_white, is_repeatable)

    def _is_repeated_by(self, evaluation: Evaluation) -> bool:
        misfit, product, slack = (
            self.solution.misfit,
            self.solution.probe_product,
            max(100 * evaluation.eps, REPEATABILITY),
        )
        # Rows in another order change ⟨b, r⟩ by about ‖r‖, and so by far more than this.
        is_in_order = product is None or abs(evaluation.probe_product - product) <= 30 * slack * math.sqrt(misfit)
        is_same = is_in_order and abs(evaluation.misfit - misfit) <= slack * misfit
        return is_same or self.solution.termination is Termination.ROUNDING
