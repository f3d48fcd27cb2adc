"""The Gauss-Newton model of one equation, as the safeguard needs it. Its reductions are shares of ‖r‖²."""

import math
import warnings

from torch import Tensor

from torchlmk.derivatives.graph import has_own_backward
from torchlmk.derivatives.taylor import second_order_residual
from torchlmk.errors import DomainError
from torchlmk.inner.krylov import GolubKahan
from torchlmk.inner.solution import InnerSolve
from torchlmk.optim.auto.safeguard import Trial
from torchlmk.optim.visit import Visit
from torchlmk.rules.damping import next_alpha
from torchlmk.space.vectors import dot, norm

#: The gain ratio that a step is credited with if it cannot be evaluated. It is one that leaves α as it is.
MIDDLING = 0.5
#: The factor, either way, within which α stays of ‖A* u‖². It keeps their products within double precision.
ALPHA_RANGE = 1e50
#: Krylov steps that look for any reduction at all end at this many times the resolution. Empirical.
_CLEAR = 100
#: The rise of ‖r‖² in a trial beyond which no second-order correction is tried. Empirical.
_HOPELESS = 1e6
#: The relative change of ‖r‖ between two calls beyond which a closure is random. Empirical.
_REPEATABLE = 1e-3


class EquationModel:
    def __init__(self, visit: Visit, solve: InnerSolve) -> None:
        self._visit, self._space, self._norm, self._solve = visit, visit.space, visit.equation.norm, solve
        self._reached: Tensor | None = None  # the residual at the last trial
        self.resolution = self.tolerance = 4 * visit.jacobian.eps + 2 * visit.rounding / self._norm
        #: Whether only the next cycle can tell how good the step was.
        self.is_unverified = False

    @property
    def least_alpha(self) -> float:
        return max(self._solve.least_alpha, self._solve.scale / ALPHA_RANGE)

    def predicted(self, alpha: float) -> float:
        solve, least = self._solve, self.least_alpha
        if not alpha and isinstance(solve, GolubKahan):
            solve.extend(
                lambda: self.predicted(least) > _CLEAR * self.resolution,
                lambda: solve.defect(least) <= self._visit.jacobian.eps**0.5,
            )
        return solve.measures(max(alpha, least)).reduction(max(alpha, least))

    def trial(self, alpha: float) -> Trial:
        visit, alpha = self._visit, max(alpha, self.least_alpha)
        measures, point, slope = self._solve.measures(alpha), visit.target(self._solve.step(alpha)), None
        if self._space.bounded or not self._space.has_whole_steps:
            slope = dot(visit.jacobian.gradient, visit.origin - point) / self._norm
        return Trial(point, alpha, measures, measures.reduction(alpha, slope))

    def alpha_after(self, trial: Trial, ratio: float) -> float:
        return next_alpha(trial.alpha, trial.measures, ratio)

    def extrapolated(self, trial: Trial, factor: float) -> None:
        """Never: a step that goes further for one equation undoes more of the others'."""

    def corrected(self, trial: Trial) -> Tensor | None:
        if self._reached is None or self.is_unverified or trial.actual < -_HOPELESS or not self._space.has_whole_steps:
            return None
        correction = self._solve.correction(trial.alpha, self._reached / self._norm)
        if correction is None or not correction[1] <= trial.measures.length_squared / 4:
            return None
        return self._space.clamp(correction[0].mul_(self._norm).add_(trial.point))

    def reduction_at(self, trial: Trial) -> float:
        """By the closure; without one, by the graph's second-order expansion."""
        visit, has_closure, self._reached = self._visit, self._visit.equation.evaluate is not None, None
        if not (trial.predicted > 0 and math.isfinite(norm(trial.point))):
            return -math.inf
        if has_closure:
            visit.move_to(trial.point)
            self._reached, size = visit.equation.trial()
        elif (reached := second_order_residual(visit.jacobian, trial.point - visit.origin)) is not None:
            self._reached, size = reached, visit.equation.norm_of(reached)
        else:
            size = 0.0
        actual = (1 - size / self._norm) * (1 + size / self._norm) if math.isfinite(size) else -math.inf
        if not has_closure and (
            self._reached is None or (actual > MIDDLING * trial.predicted and self._may_hide_curvature())
        ):
            self.is_unverified = True
            return MIDDLING * trial.predicted
        return actual

    def blame_closure(self) -> None:
        """Back at the origin after no trial was good enough: say so, if the closure is the reason."""
        equation = self._visit.equation
        if equation.failure is not None and not isinstance(equation.failure, DomainError):
            raise equation.failure
        drift = 0.0 if equation.evaluate is None else abs(equation.trial()[1] / self._norm - 1)
        if drift > _REPEATABLE + 10 * self.resolution:
            warnings.warn(
                "The closure gives different residuals for the same parameters, so trial steps cannot be judged. "
                "Draw batches and private random numbers outside it, and put layers whose output "
                "depends on a state that they update, such as spectral_norm, into eval mode.",
                stacklevel=2,
            )

    def _may_hide_curvature(self) -> bool:
        """Then the curvature may read as zero, so the expansion can speak against a step but not for it."""
        return bool(self._space.level_sets) or has_own_backward(self._visit.equation.residual)
