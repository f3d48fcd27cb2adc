"""What runs after what, from the first sweep to the answer. The objective is in `objective/objective.py`.

Kaczmarz sweeps run until the discrepancy principle is met or they stagnate. The *finish* then takes full-batch steps.
It chooses what the caller has left *open*, of the weight, the length of `Smooth` and the noise level; minimizes; and
checks the residuals, from which `rules/verdicts.py` makes the status. Its solvers are in `optim/full_batch/`:

| Problem                               | Solver              | It ends when                                          |
|---------------------------------------|---------------------|-------------------------------------------------------|
| Up to 512 unknowns, one quadratic R   | levenberg_marquardt | its model predicts a reduction far below σ²           |
| Else, sparse and well posed           | large_fit           | the same; it takes the place of the sweeps too        |
| Else, no level and no prior           | least_squares       | L-BFGS has converged, or is too slow after 500 steps  |
| Else, every weight given              | fixed_weight        | the gap passes the test of `rules/optimality.py`      |
| Else, a prior or a `start`            | continuation        | the least UPRE lies behind; fixed_weight then follows |
| Else                                  | early_stopping      | the iterate of least UPRE lies behind                 |

The first takes the weight 0 if no prior is stated and the problem is well posed: its Jacobian has full rank and, beyond
eight unknowns, least squares is not mostly amplified noise. Else `svd_choice` takes it from UPRE, or for `Smooth` from
the evidence. For a larger one, `fits` decides whether least squares replaces the path.

The last three take proximal Newton steps if R is *composite*, with a nonsmooth term or a sum, and under `Smooth` if the
matrix is worth its passes; else they step by L-BFGS. A composite R gets about 0.7 times UPRE's weight.

The last two count degrees of freedom by a *probe* of random signs that they add to the data, and *recalibrate* it if
the level proves to be another.

`plan` yields a stage, and gets its result back once that has run. It is never stored: the engine replays it from the
results so far. So it must depend on nothing else but the problem, and must do no work of its own.
"""

import math
from collections.abc import Generator, Iterator
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchlmk.objective.objective import Objective
from torchlmk.objective.solution import Solution, Termination
from torchlmk.optim.auto import fits, restarts, statements
from torchlmk.optim.auto.best import Best, Standing
from torchlmk.optim.auto.cycle import Problem
from torchlmk.optim.auto.restarts import Steps
from torchlmk.optim.auto.statements import SolverStages
from torchlmk.optim.auto.sweeps import Start, Sweeps, WarmStart
from torchlmk.optim.auto.trust_region import TrustRegion
from torchlmk.optim.full_batch.continuation import Continuation, without_probe
from torchlmk.optim.full_batch.early_stopping import EarlyStopping
from torchlmk.optim.full_batch.final_check import Conclusion, FinalCheck
from torchlmk.optim.full_batch.fixed_weight import FixedWeight
from torchlmk.optim.full_batch.least_squares import LeastSquares
from torchlmk.optim.full_batch.levenberg_marquardt import LevenbergMarquardt, can_afford_jacobian
from torchlmk.optim.full_batch.path import PathResult
from torchlmk.optim.full_batch.stage import Solver
from torchlmk.priors.smooth import LENGTHS
from torchlmk.rules.variance import MOST_REWEIGHTINGS, reweighted

#: How often a path is repeated until its probe suits the noise. Empirical.
_MOST_RECALIBRATIONS = 3
#: The lengths of `Smooth` for a large problem, longest first. Each takes a path, so the second longest is left out: it
#: gives much the same answer as the longest, and a less cautious band.
_LENGTHS = LENGTHS[3], LENGTHS[1], LENGTHS[0]


class Restarted(NamedTuple):
    """Sweeps from another point."""

    sweeps: Sweeps
    point: Tensor


class Done(NamedTuple):
    conclusion: Conclusion | None  # None if the sweeps go on at once
    sweeps: Sweeps  # with which the plan begins anew, should the equations change
    point: Tensor | None = None  # for those sweeps, if not the present one


class DiscrepancyMetError(Exception):
    """Without a finish: full-batch steps have brought every equation below its threshold."""


class ModelFailedError(Exception):
    """In a restart: the model has failed, and there is no iterate to go back to."""


T = TypeVar("T")
Stages = Generator[Sweeps | Restarted | Solver | Best, Any, T]


def plan(problem: Problem) -> Stages[Done]:
    # Sweeps end the run themselves if no finish is asked for, as with a given `tau`; or if they leave it nothing to do,
    # as when exact data fit to rounding. The engine may run a `Survey` in their place.
    start: Start = yield Sweeps()
    yield Best(start.swept or start.solution, Standing.SWEPT)
    if start.may_be_sparse:
        found = yield from fits.sparse(start)
        if isinstance(found, Conclusion):
            return Done(found, Sweeps(scaling=start.sweep_scaling))
        if found is None and start.warm is None:
            is_probed = not problem.regularizer.is_empty and torch.equal(start.solution.point, problem.centre)
            return Done(None, Sweeps(is_probed=is_probed), start.solution.point)
        start = found or start
        yield Best(start.swept or start.solution, Standing.SWEPT)
    try:
        best = yield from _solve_and_check(problem, start)
    except DiscrepancyMetError:
        return Done(None, Sweeps(scaling=start.sweep_scaling))
    may_restart = problem.has_finish and not problem.regularizer.has_level_sets and not problem.regularizer.is_composite
    if may_restart and (start.may_be_nonlinear or best.solution.is_nonlinear):
        best = yield from _restart(problem, best, start.first_norms)
    return Done(best, Sweeps(scaling=start.sweep_scaling, are_repeatable=best.is_repeatable or problem.has_finish))


def _restart(problem: Problem, best: Conclusion, first_norms: list[float]) -> Stages[Conclusion]:
    """A nonlinear problem may have ended on a saddle or in a local minimum."""
    last, tried, has_left_saddle, is_confirmed = best, 0, False, False
    while best.is_repeatable:
        yield Best(best.solution, Standing.CONCLUDED)
        if best.solution.in_null_space is not None and not has_left_saddle:
            steps, point, has_left_saddle = Steps.FULL_BATCH, restarts.off_saddle(best.solution), True
        elif restarts.may_be_local(best, first_norms) and not is_confirmed and tried < len(restarts.RESTARTS):
            restart, tried = restarts.RESTARTS[tried], tried + 1
            steps, point = restart.steps, restart.point(best.solution)
        else:
            break
        try:
            if steps is Steps.FULL_BATCH:
                norms = last.solution.norms or first_norms
                start = Start.far(problem.objective(norms), point, norms, first_norms)
            else:
                sweeps = Sweeps(first_norms=first_norms, is_restart=True)
                sweeps = sweeps._replace(method=TrustRegion()) if steps is Steps.TRUST_REGION else sweeps
                start = yield Restarted(sweeps, point)
            last = yield from _solve_and_check(problem, start)
        except ModelFailedError:
            is_confirmed = False
            continue
        is_alike = restarts.are_alike(last, best)
        best = last if last.residual < best.residual and not is_alike else best
        is_confirmed = is_alike and best.is_white and tried > 1
    return best


def _solve_and_check(problem: Problem, start: Start) -> Stages[Conclusion]:
    """And again, if the check shows that the equations need noise levels of their own."""
    first_misfit, reweightings = start.first_misfit, 0

    def stop_early(objective: Objective) -> SolverStages[Solution]:
        found = yield from _stop_early(EarlyStopping.from_centre(objective, first_misfit))
        return found if isinstance(found, Solution) else (yield found)

    while True:
        start = start._replace(solution=(yield from statements.with_scales(start.solution)))
        solution = yield from statements.enforced((yield from _solve(problem, start, first_misfit)), stop_early)
        yield Best(solution)
        conclusion: Conclusion = yield FinalCheck.of(solution)
        # Sweeps that are to stop at the level need each equation's true one.
        noise = reweighted(conclusion.solution, keeps_given=problem.has_finish)
        if noise is None or reweightings == MOST_REWEIGHTINGS:
            return conclusion
        checked, reweightings = conclusion.solution, reweightings + 1
        objective = checked.objective._replace(noise=noise, weight=0.0, length=LENGTHS[0])
        start = Start(Solution(objective, checked.point), start.first_norms, is_near=True)


def _solve(problem: Problem, start: Start, first_misfit: float) -> Stages[Solution]:
    """Choose what the caller has left open, and minimize."""
    objective = start.solution.objective
    # Cauchy's loss has false minima, so a finish takes its start and its weight from Huber's.
    is_staged = problem.has_finish and objective.noise.loss == "cauchy"
    objective = objective.with_loss("huber") if is_staged else objective
    start = start._replace(solution=start.solution._replace(objective=objective))
    is_small = can_afford_jacobian(objective.regularizer, objective.noise.entries)

    if is_small:
        solution: Solution = yield LevenbergMarquardt.at(start.solution, is_near=start.is_near)
    elif isinstance(found := (yield from _solve_large(start, first_misfit)), Solution):
        solution = found
    elif is_staged:
        # The solve without the probe can take Cauchy's loss at once.
        solution = found.start
    else:
        solution = yield found
    if not is_staged:
        return solution

    yield Best(solution)
    solution = solution._replace(objective=solution.objective.for_cauchy(solution.point), is_early_stopped=False)
    return (yield statements.at_fixed_weight(solution))


def _solve_large(start: Start, first_misfit: float) -> Stages[Solution | FixedWeight]:
    """Without the Jacobian. After a continuation, this returns the solve that is still due."""
    solution, objective = start.solution, start.solution.objective
    regularizer, space = objective.regularizer, objective.space

    if objective.is_least_squares:
        solution = yield LeastSquares.at(solution)
        if solution.termination is not Termination.TOO_SLOW:
            return solution
        if (fit := (yield from fits.dense(solution))) is not None:
            return fit
        objective = objective._replace(noise=objective.noise.estimated_from(solution.misfit))
        return (yield from _stop_early(EarlyStopping.from_centre(objective, first_misfit)))

    if objective.is_fully_stated:
        # Nonsmooth terms carry their own weights; the common one then only says that something is regularized.
        objective = objective._replace(weight=objective.given_weight or 1.0)
        return (yield FixedWeight.at(solution._replace(objective=objective)))

    if regularizer.is_composite or (space.has_gram and not regularizer.is_default):
        return without_probe((yield from _continue_in_weight(solution, first_misfit, start.warm or WarmStart())))

    fit, may_be_fit = yield from fits.before_path(start)
    if fit is not None:
        return fit

    if start.warm is not None:
        # Early stopping would never take out the noise that the start has fitted.
        if not space.has_gram:
            return (yield from _stop_early(EarlyStopping.after_sweeps(solution, first_misfit, 0, None), may_be_fit))
        return (yield from _choose_on((yield from _continue_in_weight(solution, first_misfit, start.warm)), may_be_fit))

    # No weight takes out the noise that sweeps have fitted, so early stopping goes on from them only if it was counted.
    if start.probed_cycles:
        solver = EarlyStopping.after_sweeps(solution, first_misfit, start.probed_cycles, start.adagrad)
        return (yield from _stop_early(solver, may_be_fit))
    return (yield from _stop_early(EarlyStopping.from_centre(objective, first_misfit), may_be_fit))


def _stop_early(solver: EarlyStopping, may_be_fit: bool = False) -> SolverStages[Solution | FixedWeight]:
    """Or follow a continuation, where the iterates lie too far apart."""
    recalibrations = 0
    # Steps that have cost as much as the matrix may be crawling through a fit.
    patience = fits.dense_price(solver.objective) / 2 if may_be_fit else math.inf
    path: PathResult = yield solver._replace(patience=patience)
    while True:
        if may_be_fit and path.is_short_of_noise:
            if (fit := (yield from fits.dense(path.solution))) is not None:
                return fit
            may_be_fit = False
        if path.has_given_up:
            path = yield solver
        if not (path.is_coarse or (path.is_miscalibrated and recalibrations < _MOST_RECALIBRATIONS)):
            return (yield from _choose_on(path, may_be_fit))
        recalibrations += not path.is_coarse
        path = yield Continuation.in_place_of(path) if path.is_coarse else EarlyStopping.recalibrated(path)


def _choose_on(path: PathResult, may_be_fit: bool) -> SolverStages[Solution | FixedWeight]:
    """Least squares wins if the path has all but reached it."""
    solution = path.solution
    yield Best(solution)
    if may_be_fit and (fit := (yield from fits.after_path(path))) is not None:
        return fit
    return without_probe(path) if path.iterations is None else solution


def _continue_in_weight(start: Solution, first_misfit: float, warm: WarmStart) -> Stages[PathResult]:
    """For each length of `Smooth` in turn, as long as a shorter one improves on the last."""
    is_open = start.objective.regularizer.has_open_length and warm.length is None
    lengths: Iterator[float] = iter(_LENGTHS if is_open else [warm.length or start.objective.length])
    length, recalibrations, best = next(lengths), 0, None
    start = start._replace(objective=start.objective._replace(length=length))
    solver = Continuation.at(start, first_misfit, warm.weight)
    while True:
        path: PathResult = yield solver
        if path.has_begun_too_low:
            solver = Continuation.again(path, length, solver.raises + (solver.earlier_weight is None))
            continue
        if path.is_miscalibrated and recalibrations < _MOST_RECALIBRATIONS:
            solver, recalibrations = Continuation.again(path, length, solver.raises), recalibrations + 1
            continue
        if best is not None and not path.improves_on(best):
            yield Best(best.solution)
            return best.without_warm_start()
        yield Best(path.solution)
        # UPRE would prefer any length that fits the error of a model, from which quasi-optimality has kept this path.
        if path.solution.is_quasi_optimal or (shorter := next(lengths, None)) is None:
            return path if best is None else path.without_warm_start()
        best, length, solver = path, shorter, Continuation.again(path, shorter)
