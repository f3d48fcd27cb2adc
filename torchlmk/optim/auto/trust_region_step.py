"""The trust-region step on one equation: a Levenberg-Marquardt step whose α is the largest of three lower limits.

The trust radius Δ, which all equations share, gives α ≥ ‖r‖²/Δ², and follows the gain ratio. The noise keeps
‖r + A h‖ ≥ δ, which is Hanke's rule aimed at the noise level. The damping floor acts when the equations undo each
other's steps.
"""

import math
from typing import Any

from torchlmk.inner.choice import Policy, factorize
from torchlmk.inner.krylov import GolubKahan
from torchlmk.inner.solution import InnerSolve
from torchlmk.optim.auto.cuts import Cuts
from torchlmk.optim.auto.equation_model import ALPHA_RANGE, MIDDLING, EquationModel
from torchlmk.optim.auto.safeguard import Safeguard, Taken, Trial
from torchlmk.optim.inspection import neglects_an_unknown
from torchlmk.optim.visit import Update, Visit
from torchlmk.rules.damping import FIRST_DAMPING, aim_for, gain_ratio, next_alpha
from torchlmk.rules.record import Kind
from torchlmk.space.vectors import dot

#: Krylov steps end when the last one, times their number, adds less than this share to the reduction: the test of Nash
#: and Sofer. Empirical.
_KRYLOV_PROGRESS = 0.15
#: Or when only this share of the way to the noise level is left, as a new linearization then offers more. Empirical.
_KRYLOV_SHORTFALL = 0.25
#: Near a least-squares solution, where a reduction by less than this share is left, they go on. Empirical.
_NEAR_THE_END = 0.01
#: That is, to this relative residual of the normal equations. Empirical.
_KRYLOV_DEFECT = 1e-3
#: The share of its step by which a cut is moved back, besides the nonlinearity that the step has shown. Empirical.
_SETBACK = 0.1
#: The least length of a projection that is worth a trial, relative to the step. Empirical.
_WORTHWHILE = 0.02
#: How many times this equation's ‖r‖² a projection may add to it, since it serves the others. Empirical.
_SACRIFICE = 3
#: The most passes for an explicit Jacobian, with a noise level and without. Only the first needs few Krylov steps.
#: Empirical.
_EXPLICIT_WITH_NOISE, _EXPLICIT = 12, 64


def policy_for(cg_steps: int | None, noise: float | None) -> Policy:
    return Policy(0 if cg_steps else _EXPLICIT_WITH_NOISE if noise else _EXPLICIT)


class TrustRegionStep:
    """`take` moves. Then `radius` and `cuts` are those for the next step."""

    def __init__(self, visit: Visit, options: dict[str, Any], radius: float | None, cuts: Cuts | None) -> None:
        self._visit, self._norm, self._eps = visit, visit.equation.norm, visit.jacobian.eps
        cg_steps, self._cg_tol = options["cg_steps"], options["cg_tol"]
        self._is_thorough = bool(cg_steps or self._cg_tol)
        self._aim = aim_for(
            (visit.noise or 0.0) / self._norm,
            visit.threshold / self._norm,
            visit.entries,
            options["num_equations"],
            is_bound=options["noise_std"] is None,
        )
        self._active = visit.space.active_bounds(visit.origin, visit.jacobian.gradient, with_frozen_groups=True)
        direct = factorize(visit.jacobian, self._active, policy_for(cg_steps, visit.noise))
        self._solve: InnerSolve = direct or GolubKahan(visit.jacobian, self._active, cg_steps)
        self.model, self.radius, self.cuts = EquationModel(visit, self._solve), radius, cuts
        #: Of the step taken: the share of ‖r‖² that it removed, and the α that would have halved it.
        self.reduction = self.curvature = 0.0

    def take(self, floor: float) -> Update:
        visit, solve, model, ratio = self._visit, self._solve, self.model, self._norm / (self.radius or math.nan)
        if solve.scale == 0:
            return Update(kind=Kind.CHECKED)
        trusted = FIRST_DAMPING * solve.scale if self.radius is None else ratio * ratio
        trusted = min(max(trusted, model.least_alpha), ALPHA_RANGE * solve.scale)
        self._deepen(alpha := max(trusted, floor))
        first = Safeguard.begin(
            model, solve.alpha_for(self._aim, alpha, tolerance=1e-2) if 0 < self._aim < 1 else alpha
        )
        is_stationary = first.is_last and not neglects_an_unknown(visit, model.predicted(model.least_alpha))
        trial, following = self._projected(first) or self._safeguarded(first)
        if trial is None:
            visit.restore()
            if not first.is_last:
                model.blame_closure()
            return Update(following, solve.steps, is_stationary, kind=Kind.CHECKED)
        visit.move_to(trial.point)
        if not first.is_last:
            # A step that the noise or the floor has shortened says nothing against the radius.
            self.radius = self._norm / (min(trusted, following) if following <= first.trial.alpha else following) ** 0.5
            self.reduction, self.curvature = (
                trial.predicted if model.is_unverified else trial.actual,
                trial.measures.curvature,
            )
        return Update(trial.alpha, solve.steps, is_stationary, kind=Kind.CHECKED)

    def _safeguarded(self, first: Safeguard) -> Taken:
        safeguard: Safeguard | Taken = first
        while isinstance(safeguard, Safeguard):
            safeguard = safeguard.tell(self.model.reduction_at(safeguard.trial), self.model)
        if self.cuts is not None and (trial := safeguard.trial) is not None and not first.is_last:
            ratio = gain_ratio(trial.actual, trial.predicted, self.model.resolution)
            self.cuts = self._with_cut(self.cuts, trial, abs(1 - ratio))
        return safeguard

    def _projected(self, first: Safeguard) -> Taken | None:
        """The first trial, moved into the recent cuts, if that is worth it and the model bears it."""
        trial, space, cuts = first.trial, self._visit.space, self.cuts
        if cuts is None or first.is_last or not trial.predicted > 0:
            return None
        if cuts.distance(trial.point) <= _WORTHWHILE * self._norm * math.sqrt(trial.measures.length_squared):
            return None
        self.cuts = self._with_cut(cuts, trial, 0.0)
        if self.cuts is not cuts and (weights := self.cuts.weights()) is not None:
            move = space.inverse_gram(self.cuts.combined(weights), self._active)
            moved = trial._replace(point=space.clamp(move.add_(trial.point)))
            if (actual := self.model.reduction_at(moved)) >= -_SACRIFICE:
                actual = max(actual, MIDDLING * trial.predicted)
                return Taken(
                    moved._replace(actual=actual), next_alpha(trial.alpha, trial.measures, actual / trial.predicted)
                )
        self.cuts = Cuts.none(trial.point, cuts.capacity)
        return None

    def _with_cut(self, cuts: Cuts, trial: Trial, nonlinearity: float) -> Cuts:
        """A step aimed at the noise level is a projection: the solutions of a linear model lie beyond its end."""
        space, step = self._visit.space, trial.point - self._visit.origin
        covector = space.gram(step) if space.diagonal else self._solve.covector(trial.alpha)
        if covector is None:
            return cuts
        if not space.diagonal:
            covector = space.scale_by_lr(covector).mul_(self._norm)
            step = space.inverse_gram(covector)
        return cuts.with_cut(covector, step, trial.point, -(_SETBACK + nonlinearity) * dot(step, covector))

    def _deepen(self, alpha: float) -> None:
        """Take the Krylov steps that are worth their cost; all that the caller asked for, if any."""
        solve, reductions = self._solve, [0.0]
        if not isinstance(solve, GolubKahan):
            return

        def is_enough() -> bool:
            measures = solve.measures(alpha)
            reductions.append(measures.reduction(alpha))
            if measures.remaining <= self._aim + _KRYLOV_SHORTFALL * (1 - self._aim):
                return True
            is_worth_stopping = self._aim > 0 or reductions[-1] > _NEAR_THE_END
            return (
                is_worth_stopping
                and (reductions[-1] - reductions[-2]) * solve.steps <= _KRYLOV_PROGRESS * reductions[-1]
            )

        limit = self._cg_tol or (self._eps if self._is_thorough else _KRYLOV_DEFECT)
        solve.extend(lambda: not self._is_thorough and is_enough(), lambda: solve.defect(alpha) <= limit)
