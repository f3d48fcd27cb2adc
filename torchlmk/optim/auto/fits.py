"""The stages of the plan that decide whether a problem of over 512 unknowns is a well-posed fit, and solve it if so.

A*A decides where it is at hand: sparse, or dense once L-BFGS has proved too slow. Else a `RankTest` does.
"""

import math

from torchlmk.curvature.model import matrix_price
from torchlmk.objective.discrepancy import LEAST_ROWS
from torchlmk.objective.objective import Objective
from torchlmk.objective.solution import Solution, Termination
from torchlmk.optim.auto import statements
from torchlmk.optim.auto.best import Best
from torchlmk.optim.auto.statements import SolverStages
from torchlmk.optim.auto.sweeps import Start
from torchlmk.optim.full_batch.final_check import Conclusion, FinalCheck
from torchlmk.optim.full_batch.large_fit import LargeFit
from torchlmk.optim.full_batch.least_squares import LeastSquares
from torchlmk.optim.full_batch.path import PathResult
from torchlmk.optim.full_batch.rank_test import Rank, RankTest
from torchlmk.rules.variance import MOST_REWEIGHTINGS, reweighted

#: The share of the unknowns that a path must have fitted, for least squares to take its place. Empirical.
_LEAST_FITTED = 0.8


def sparse(start: Start) -> SolverStages[Conclusion | Start | None]:
    """None if the problem is not sparse after all. If it is ill-posed, the damped steps have stood in for sweeps."""
    solution = start.solution
    if not _is_tall(solution.objective):
        return None
    solution = yield from statements.with_scales(solution, is_sparse=True)
    for _ in range(MOST_REWEIGHTINGS + 1):
        # Cauchy's loss has false minima, so it takes its start from Huber's.
        stated = solution.objective.noise.loss
        for loss in ("huber", stated) if stated == "cauchy" else (stated,):
            solution = yield LargeFit.sparse(solution._replace(objective=solution.objective.with_loss(loss)))
            if solution.termination is Termination.NO_FIT:
                return None if solution.misfit == math.inf else start.after_damped_steps(solution)
            yield Best(solution)
        solution = yield from statements.enforced(solution)
        conclusion: Conclusion = yield FinalCheck.of(solution)
        if (noise := reweighted(conclusion.solution, keeps_given=True)) is None:
            break
        solution = Solution(solution.objective._replace(noise=noise), solution.point)
    return conclusion


def before_path(start: Start) -> SolverStages[tuple[Solution | None, bool]]:
    """The fit, if that is what the problem is; and whether it may yet prove to be one after a path.

    Unknowns in small units look to a path like those that the data hardly see, and their signal like noise. A given
    level that the sweeps have met rules that out.
    """
    objective = start.solution.objective
    if not objective.regularizer.is_default or start.is_ill_posed or _spare_rows(objective) < 0:
        return None, False
    if not (objective.regularizer.is_metric_open and _is_tall(objective)) or (
        start.is_near and objective.noise.is_given
    ):
        return None, True
    rank: Rank = yield RankTest.if_columns_are_unlike(start.solution)
    return (yield from _fit_if_well_posed(rank)), rank.columns is None


def after_path(path: PathResult) -> SolverStages[Solution | None]:
    """Least squares, if the path has all but reached it."""
    if not path.may_have_fitted_all or path.solution.is_quasi_optimal:
        return None
    fit: Solution = yield LeastSquares.test_at_end_of(path)
    if fit.termination is not Termination.MINIMUM or fit.probe_product is None:
        return None
    # The count by a weak probe scatters with the noise that is never fitted. In this difference, that noise cancels.
    count = path.end_dof - fit.probe_product / path.path.objective.amplitude
    return fit._replace(probe_product=None) if count >= _LEAST_FITTED * fit.dof else None


def _fit_if_well_posed(rank: Rank) -> SolverStages[Solution | None]:
    """Least squares: by L-BFGS where that has fitted random signs in all directions, and else with the matrix."""
    if not rank.is_full:
        return (yield from dense(rank.start)) if rank.may_be_full else None
    fit: Solution = yield LeastSquares.test_after(rank)
    if fit.termination is Termination.TOO_SLOW:
        return (yield from dense(fit))
    return fit if fit.termination is Termination.MINIMUM and rank.is_well_posed(fit) else None


def dense(start: Solution) -> SolverStages[Solution | None]:
    """Where L-BFGS is too slow. None if the matrix is too large, or shows an ill-posed problem."""
    if dense_price(start.objective) == math.inf:
        return None
    fit: Solution = yield LargeFit.dense(start)
    return None if fit.termination is Termination.NO_FIT else fit


def dense_price(objective: Objective) -> float:
    """The passes through each equation in which the matrix would decide; infinite if it cannot."""
    return matrix_price(objective.space, objective.noise.entries) if _is_tall(objective) else math.inf


def _spare_rows(objective: Objective) -> int:
    """Beyond one for each unknown that is not fixed."""
    return objective.noise.rows - objective.space.size + int(objective.space.fixed().sum())


def _is_tall(objective: Objective) -> bool:
    """Whether it could be a fit. With a noise level, that needs some rows to spare, from which to judge it."""
    return _spare_rows(objective) >= LEAST_ROWS * objective.noise.has_level
