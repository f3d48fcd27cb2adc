"""`alpha="auto"`: trial points, and how their residuals compare with the prediction."""

import math
import warnings
from typing import NamedTuple

from torch import Tensor

from torchlmk.derivatives.graph import has_own_backward
from torchlmk.derivatives.taylor import second_order_residual
from torchlmk.errors import DomainError
from torchlmk.inner.solution import Fit, InnerSolve
from torchlmk.optim.auto.cuts import Cuts
from torchlmk.optim.visit import Visit
from torchlmk.rules.damping import GOOD, gain_of
from torchlmk.space.vectors import dot, norm

#: The gain of a step that cannot be judged, which leaves α as it is.
_MIDDLING = 0.5
#: A bend is tried if the trial has raised ‖r‖² less than this many times, and if it is at most half the step.
_HOPELESS = 1e6
#: A cut is moved back by this share of its step, and by the nonlinearity that the step has shown.
_SETBACK = 0.1
#: A projection is worth a trial if it moves by this share of the step. It serves the other equations, and may raise
#: this one's ‖r‖² by up to the second number of times.
_WORTHWHILE, _SACRIFICE = 0.02, 3
#: A closure that is this far from repeating its own ‖r‖ is random.
_REPEATABLE = 1e-3


class Trial(NamedTuple):
    point: Tensor
    actual: float  # the decrease in ‖r‖², relative to ‖r‖²
    gain: float  # the same, relative to the predicted decrease
    is_projected: bool = False


class Trials:
    def __init__(self, visit: Visit, solve: InnerSolve, held: Tensor | None, cuts: Cuts | None) -> None:
        self._visit, self._space, self._norm = visit, visit.space, visit.equation.norm
        self._solve, self._held = solve, held
        self._is_scaled = any(block.group["lr"] != 1 for block in self._space.blocks)
        self.cuts = cuts
        #: Whether only the next cycle can tell how good the step was.
        self.is_unchecked = False
        #: Below this relative decrease, the computed ‖r‖² says nothing.
        self.resolution = 4 * visit.jacobian.eps + 2 * visit.rounding / self._norm

    def make(self, alpha: float, fit: Fit, *, with_cuts: bool = False) -> Trial:
        """The step for `alpha`: moved into the recent cuts, or as it is, or bent along a valley."""
        visit = self._visit
        point, slope = visit.target(self._solve.step(alpha)), None
        if self._space.bounded or self._is_scaled:
            slope = dot(visit.jacobian.gradient, visit.origin - point) / self._norm
        predicted = fit.decrease(alpha, slope)
        if not predicted > 0:
            return Trial(point, -math.inf, -1.0)
        if with_cuts and (projected := self._projected(alpha, fit, point, predicted)):
            return projected
        reached, trial = self._evaluate(point, predicted)
        if (
            reached is not None
            and trial.gain < GOOD
            and not self.is_unchecked
            and trial.actual > -_HOPELESS
            and not self._is_scaled
        ):
            bend = self._solve.correction(alpha, reached / self._norm)
            if bend is not None and bend[1] <= fit.length_squared / 4:
                bent = self._evaluate(self._space.clamp(bend[0].mul_(self._norm).add_(point)), predicted)[1]
                return bent if bent.actual > trial.actual else trial
        return trial

    def accept(self, trial: Trial, alpha: float) -> None:
        self._visit.move_to(trial.point)
        if self.cuts is not None and not trial.is_projected:
            self.cuts = self._with_cut(self.cuts, alpha, trial.point, abs(1 - trial.gain))

    def polish(self, alpha: float) -> None:
        """Take a step whose decrease is too small to see, unless it visibly does harm."""
        trial = self.make(alpha, self._solve.fit(alpha))
        if trial.actual >= -4 * self.resolution:
            self._visit.move_to(trial.point)
        else:
            self._visit.restore()

    def give_up(self) -> None:
        """Stay at the origin, and find out whether the closure was to blame."""
        self._visit.restore()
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

    def _evaluate(self, point: Tensor, predicted: float) -> tuple[Tensor | None, Trial]:
        visit = self._visit
        reached, size = None, math.inf
        if not math.isfinite(norm(point)):
            pass
        elif visit.equation.evaluate is not None:
            visit.move_to(point)
            reached, size = visit.equation.trial()
        elif (reached := second_order_residual(visit.jacobian, point - visit.origin)) is not None:
            size = visit.equation.norm_of(reached)
        else:
            # Nothing can be checked, so the step leaves the reach as it is.
            self.is_unchecked = True
            return None, Trial(point, predicted, _MIDDLING)
        if not math.isfinite(size):
            return None, Trial(point, -math.inf, -math.inf)
        actual = (1 - size / self._norm) * (1 + size / self._norm)
        gain = gain_of(actual, predicted, self.resolution)
        if visit.equation.evaluate is None and gain > _MIDDLING and self._may_hide_curvature():
            # Its curvature may read as zero, so the expansion can speak against a step but not for it.
            self.is_unchecked, gain = True, _MIDDLING
        return reached, Trial(point, actual, gain)

    def _may_hide_curvature(self) -> bool:
        return bool(self._space.level_sets) or has_own_backward(self._visit.equation.residual)

    def _projected(self, alpha: float, fit: Fit, point: Tensor, predicted: float) -> Trial | None:
        if self.cuts is None or self.cuts.distance(point) <= _WORTHWHILE * self._norm * math.sqrt(fit.length_squared):
            return None
        extended = self._with_cut(self.cuts, alpha, point, 0.0)
        weights = None if extended is self.cuts else extended.weights()
        if weights is not None:
            move = self._space.inverse_gram(extended.combined(weights), self._held)
            trial = self._evaluate(self._space.clamp(move.add_(point)), predicted)[1]
            if trial.actual >= -_SACRIFICE:
                self.cuts = extended
                return Trial(trial.point, max(trial.actual, predicted * _MIDDLING), max(trial.gain, _MIDDLING), True)
        self.cuts = Cuts.none(point, self.cuts.capacity)
        return None

    def _with_cut(self, cuts: Cuts, alpha: float, end: Tensor, nonlinearity: float) -> Cuts:
        """A step aimed at the noise level is a projection: the solutions of a linear model lie beyond its `end`."""
        space, step = self._space, end - self._visit.origin
        covector = space.gram(step) if space.diagonal else self._solve.covector(alpha)
        if covector is None:
            return cuts
        if not space.diagonal:
            covector = space.scale_by_lr(covector).mul_(self._norm)
            step = space.inverse_gram(covector)
        return cuts.with_cut(covector, step, end, -(_SETBACK + nonlinearity) * dot(step, covector))
