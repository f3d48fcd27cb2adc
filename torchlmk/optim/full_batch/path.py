"""The regularization path of a problem that is too large for its Jacobian, judged as it grows.

The steps fit the data plus a multiple of a Rademacher probe b. The share of b that an iterate has fitted estimates the
degrees of freedom that it spends, at no pass (data fission: Leiner, Duan, Wasserman and Ramdas, 2023).
"""

import math
from typing import NamedTuple

from torch import Tensor

from torchlmk.objective.evaluation import Evaluation
from torchlmk.objective.objective import Objective
from torchlmk.objective.solution import Solution
from torchlmk.optim.auto.cuts import capacity
from torchlmk.optim.full_batch.fixed_weight import Stepper
from torchlmk.rules.parameter_choice import PathPoint, by_quasi_optimality, by_upre, is_significant, upre_fall
from torchlmk.rules.variance import PLATEAU_SPAN, VarianceEstimate, level_along
from torchlmk.space.vectors import norm

#: The probe's amplitude in σ where it stays in the answer, as with early stopping. It adds 2% to the noise. Empirical.
WEAK_PROBE = 0.2
#: And where the answer is solved for again without it, as after a continuation. Empirical.
STRONG_PROBE = 0.5
#: How many times as far a path goes beyond its best point while the noise level is in doubt. Empirical.
PATIENCE = 3
#: The factor, either way, by which the σ behind the amplitude may miss the one that the path finds. Empirical.
_MOST_MISCALIBRATION = 2.5


class Path(NamedTuple):
    objective: Objective  # with the probe, the weight of the next step, and the level so far
    share: float  # of σ, that the amplitude is meant to be
    first_misfit: float  # about that at x0
    points: tuple[PathPoint, ...] = ()
    upper_bounds: tuple[VarianceEstimate, ...] = ()  # on the variance, from earlier paths

    @classmethod
    def start(cls, objective: Objective, share: float, first_misfit: float) -> "Path":
        amplitude = share * math.sqrt(objective.variance)
        return cls(objective._replace(weight=0.0, amplitude=amplitude), share, first_misfit)

    def again(self, objective: Objective, share: float, variance: float) -> "Path":
        """Another one after this `emptied` one, with a probe of this `share` of noise that has this `variance`."""
        return self._replace(
            objective=objective._replace(weight=0.0, amplitude=share * math.sqrt(variance)), share=share
        )

    def emptied(self) -> "Path":
        # The misfit includes the probe that was fitted, so it bounds the variance whatever the amplitude was.
        bounds = (one.estimate._replace(weight=0.0, misfit=one.misfit, is_in_tail=False) for one in self.points)
        return self._replace(points=(), upper_bounds=(*self.upper_bounds, *bounds))

    def at_weight(self, weight: float) -> "Path":
        return self._replace(objective=self.objective._replace(weight=weight))

    @property
    def assumed_std(self) -> float:
        """The σ behind the amplitude."""
        return self.objective.amplitude / self.share

    @property
    def is_level_in_doubt(self) -> bool:
        """Whether the last point may still leave signal in its residual."""
        noise, last = self.objective.noise, self.points[-1]
        # A plateau in less than half of the directions may be signal before a gap in the spectrum.
        is_known = noise.is_given or (noise.level.found and 2 * last.estimate.residual_dof >= noise.rows)
        return last.misfit > noise.allowed_misfit or not is_known

    def dof_error(self, misfit: float) -> float:
        """The standard error of the count at a point with this `misfit`."""
        return math.sqrt(misfit) / self.objective.amplitude

    def with_point(
        self,
        base: Evaluation,
        weight: float,
        dof_bound: float,
        *,
        is_in_tail: bool,
        penalty: float | None = None,
        modelled_dof: float = 0.0,
    ) -> "Path":
        """At `base`, which spends at least `dof_bound`. `penalty` is given where it minimizes a quadratic one.

        `modelled_dof` is what a model of the curvature suggests.
        """
        objective, regularizer = self.objective, self.objective.regularizer
        noise, amplitude, rows = objective.noise, objective.amplitude, objective.noise.rows
        counted, error = base.probe_product / amplitude, self.dof_error(base.misfit)
        # Few degrees of freedom are lost in the scatter of the count.
        guessed = max(dof_bound + 1, min(modelled_dof, counted + 2 * error))
        dof, error = (counted, error) if dof_bound + 2 * error < counted and 4 * error < rows else (guessed, 0.0)
        dof = min(dof, rows, objective.space.size)
        # The misfit holds the squared filter factors times amplitude². For Tikhonov's, dof²/rows bounds their sum.
        squared_filters = dof if penalty is None else dof**2 / rows
        misfit = base.misfit_without_outliers - amplitude**2 * squared_filters
        estimate = VarianceEstimate(weight, misfit, rows - dof, is_in_tail, error)
        point = PathPoint(base.point, base.misfit, counted, estimate, dof_bound)
        if penalty is not None:
            point = point._replace(
                count_error=0.0 if error else 1 / amplitude,
                evidence_variance=penalty / dof,
                is_prior_stated=not regularizer.has_level_sets and not regularizer.is_default,
            )
        points = [*self.points, point]
        level = level_along([*self.upper_bounds, *(one.estimate for one in points)], is_given=noise.is_given)
        if len(points) > max(capacity(objective.space), 6):
            del points[1 + (by_upre(points, level.variance) == 1)]
        return self._replace(objective=objective.with_level(level), points=tuple(points))

    @property
    def upre_choice(self) -> int:
        return by_upre(self.points, self.objective.variance)

    @property
    def choice(self) -> int:
        """The point of least UPRE, unless quasi-optimality prefers an earlier one."""
        return self._quasi_optimal(self.upre_choice)

    def has_passed_best(self, earlier: int, *, least_fall: float = 0.0, needs_level: bool = True) -> bool:
        """Whether the best point is among the `earlier` ones, or UPRE has since fallen by less than `least_fall`.

        Also whether x has run further away from the quasi-optimal point than that is from x0.
        """
        level, last, best = self.objective.noise.level, self.points[-1], self.points[index := self.upre_choice]
        if not earlier:
            return False
        # To show a plateau of the variance, the weight must fall well beyond the best one. To refute a given level, it
        # must reach the one which that level would call for.
        is_long = last.estimate.is_in_tail and 2 * PLATEAU_SPAN * last.weight <= best.weight
        is_too_short = self.is_level_in_doubt and not is_long
        is_too_short |= level.is_too_low and level.variance * last.weight > best.weight
        is_behind = index < earlier or upre_fall(self.points[earlier - 1], best, level.variance) < least_fall
        if is_behind and not (is_too_short and needs_level):
            return True
        stable = self.points[self._quasi_optimal(len(self.points) - 1)].point
        return norm(last.point - stable) > norm(stable - self.objective.centre) > 0

    def solution(self, index: int) -> Solution:
        """For the objective without the probe, at the weight of that point."""
        point, rows = self.points[index], self.objective.noise.rows
        objective, dof = self.objective._replace(weight=point.weight, amplitude=0.0), rows - point.estimate.residual_dof
        solution = Solution(objective, point.point, point.misfit, dof, is_quasi_optimal=index < self.upre_choice)
        if point.dof >= 4 * (error := self.dof_error(point.misfit)):
            return solution
        # The steps of a composite path bound nothing.
        bound = 0.0 if objective.regularizer.is_composite else point.dof_bound
        return solution._replace(least_dof=min(max(bound, point.dof - 2 * error), dof))

    def is_miscalibrated(self, solution: Solution) -> bool:
        """Whether the probe has proved far too strong or too weak for the noise."""
        ratio = self.assumed_std / self.objective.variance**0.5
        # Where x has run away before the data showed a level, a variance that falls with the misfit is no new scale.
        is_shown = bool(self.objective.noise.level.found) or not solution.is_quasi_optimal
        return is_shown and not 1 / _MOST_MISCALIBRATION < ratio < _MOST_MISCALIBRATION

    def shows_only_its_probe(self, solution: Solution) -> bool:
        """Of a continuation. Its variances keep up to dof/rows of the probe's own, which makes a plateau."""
        objective = self.objective
        of_probe = objective.amplitude**2 * solution.dof / objective.noise.rows
        return not objective.noise.is_as_given and objective.variance < 2 * of_probe

    def may_have_fitted_all(self, last: PathPoint) -> bool:
        """By the count at the `last` point; or, where that is too uncertain, by steps that have shrunk fast."""
        size = self.objective.space.size
        middle, early = (
            next(one for one in self.points if one.dof_bound >= share * last.dof_bound) for share in (2 / 3, 1 / 3)
        )
        is_shrinking = norm(last.point - middle.point) <= norm(middle.point - early.point) / 4
        margin = (2 + is_shrinking) * self.dof_error(last.misfit)
        return min(self.objective.noise.rows, last.dof + margin) >= size and (is_shrinking or margin <= size)

    def _quasi_optimal(self, end: int) -> int:
        objective, points = self.objective, self.points[: end + 1]
        if objective.regularizer.is_composite:
            # Such a term sharpens x without spending a degree of freedom, so the speed of x says nothing.
            return end
        if self.share == WEAK_PROBE:
            # Above the noise level, the count by such a probe is mere scatter, so a speed is taken for each step.
            points = tuple(one._replace(dof=one.dof_bound) for one in points)
        first_misfit, allowed = max(self.first_misfit, points[0].misfit), objective.noise.allowed_misfit
        return by_quasi_optimality(points, objective.centre, objective.scaling, first_misfit, allowed)


class PathResult(NamedTuple):
    solution: Solution  # the point chosen, which has fitted some of the probe
    path: Path  # emptied
    stepper: Stepper  # for a warm start
    end: Tensor  # where the steps had got to
    end_dof: float  # there, by the probe alone
    counted_dof: float  # the same of the solution
    is_miscalibrated: bool
    may_have_fitted_all: bool
    iterations: int | None = None  # of early stopping, with the sweeps before it; None after a continuation
    is_coarse: bool = False  # whether those iterates lie too far apart to stand for a path
    is_short_of_noise: bool = False  # whether its steps have run out, or its own probe has hidden the noise
    has_given_up: bool = False  # whether it has ended before its best point, so that the matrix may be asked
    has_begun_too_low: bool = False  # whether its first weight was only a guess, and the best may lie above it

    def without_warm_start(self) -> "PathResult":
        """Which takes most of its memory."""
        return self._replace(stepper=type(self.stepper)(cycles=self.stepper.cycles))

    def improves_on(self, other: "PathResult") -> bool:
        """By UPRE, significantly."""
        own, variance = self.solution, self.solution.objective.variance
        fall = other.solution.misfit - own.misfit + 2 * variance * (other.counted_dof - self.counted_dof)
        return is_significant(fall, own.dof, variance)
