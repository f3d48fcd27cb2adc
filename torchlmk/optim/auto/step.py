"""The checked step of `alpha="auto"`: a Levenberg-Marquardt step whose α is the largest of three lower limits.

The reach Δ, a length shared by all equations, gives α ≥ ‖r‖²/Δ², and grows or shrinks as the linear model proves right
or wrong. The noise keeps ‖r + A h‖ ≥ δ, which is Hanke's rule aimed at the noise level. The brake acts when the
equations undo each other's steps.
"""

import math
from typing import Any

from torchlmk.inner.choice import Plan, factorize
from torchlmk.inner.krylov import GolubKahan
from torchlmk.inner.solution import InnerSolve
from torchlmk.optim.auto.cuts import Cuts
from torchlmk.optim.auto.descent import Descent, Taken, Trial
from torchlmk.optim.auto.trials import ALPHA_RANGE, MIDDLING, Trials
from torchlmk.optim.inspection import neglects_an_unknown
from torchlmk.optim.visit import Update, Visit
from torchlmk.rules.damping import FIRST_DAMPING, aim_for, gain_of, next_alpha
from torchlmk.rules.record import Kind
from torchlmk.space.vectors import dot

#: Krylov steps end when the last one, times their number, adds less than this share to the decrease,
_KRYLOV_GAIN = 0.15
#: or when only this share of the way to the noise level is left: a new linearization then offers more.
_KRYLOV_SHORTFALL = 0.25
#: Near a least-squares solution, where less than this share is left to gain, they go on to the second, relative defect.
_NEAR_THE_END, _KRYLOV_DEFECT = 0.01, 1e-3
#: A cut is moved back by this share of its step, and by the nonlinearity that the step has shown.
_SETBACK = 0.1
#: A projection is worth a trial if it moves by this share of the step. It serves the other equations, and may raise
#: this one's ‖r‖² by up to the second number of times.
_WORTHWHILE, _SACRIFICE = 0.02, 3
#: The passes for which an explicit matrix is built. A run to the noise level needs few Krylov steps; others need all.
_EXPLICIT_WITH_NOISE, _EXPLICIT = 12, 64


def plan_for(cg_steps: int | None, noise: float | None) -> Plan:
    return Plan(0 if cg_steps else _EXPLICIT_WITH_NOISE if noise else _EXPLICIT)


class CheckedStep:
    """`take` moves. Then `reach` and `cuts` are those for the next step."""

    def __init__(self, visit: Visit, options: dict[str, Any], reach: float | None, cuts: Cuts | None) -> None:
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
        self._held = visit.space.held(visit.origin, visit.jacobian.gradient, with_idle_groups=True)
        direct = factorize(visit.jacobian, self._held, plan_for(cg_steps, visit.noise))
        self._solve: InnerSolve = direct or GolubKahan(visit.jacobian, self._held, cg_steps)
        self.trials, self.reach, self.cuts = Trials(visit, self._solve), reach, cuts
        #: Of the step taken: the share of ‖r‖² that it removed, and the α that would have halved it.
        self.decrease = self.curvature = 0.0

    def take(self, brake: float) -> Update:
        visit, solve, trials, ratio = self._visit, self._solve, self.trials, self._norm / (self.reach or math.nan)
        if solve.scale == 0:
            return Update(kind=Kind.CHECKED)
        trusted = FIRST_DAMPING * solve.scale if self.reach is None else ratio * ratio
        trusted = min(max(trusted, trials.least_alpha), ALPHA_RANGE * solve.scale)
        self._deepen(alpha := max(trusted, brake))
        first = Descent.begin(trials, solve.alpha_for(self._aim, alpha, tolerance=1e-2) if 0 < self._aim < 1 else alpha)
        is_settled = first.is_last and not neglects_an_unknown(visit, trials.promise(trials.least_alpha))
        trial, following = self._projected(first) or self._descended(first)
        if trial is None:
            visit.restore()
            if not first.is_last:
                trials.blame_closure()
            return Update(following, solve.steps, is_settled, kind=Kind.CHECKED)
        visit.move_to(trial.point)
        if not first.is_last:
            # A step that the noise or the brake held back says nothing against the reach.
            self.reach = self._norm / (min(trusted, following) if following <= first.trial.alpha else following) ** 0.5
            self.decrease, self.curvature = trial.promise if trials.is_unchecked else trial.actual, trial.fit.curvature
        return Update(trial.alpha, solve.steps, is_settled, kind=Kind.CHECKED)

    def _descended(self, first: Descent) -> Taken:
        descent: Descent | Taken = first
        while isinstance(descent, Descent):
            descent = descent.told(self.trials.decrease_at(descent.trial), self.trials)
        if self.cuts is not None and (trial := descent.trial) is not None and not first.is_last:
            gain = gain_of(trial.actual, trial.promise, self.trials.resolution)
            self.cuts = self._with_cut(self.cuts, trial, abs(1 - gain))
        return descent

    def _projected(self, first: Descent) -> Taken | None:
        """The first trial, moved into the recent cuts, if that is worth it and the model bears it."""
        trial, space, cuts = first.trial, self._visit.space, self.cuts
        if cuts is None or first.is_last or not trial.promise > 0:
            return None
        if cuts.distance(trial.point) <= _WORTHWHILE * self._norm * math.sqrt(trial.fit.length_squared):
            return None
        self.cuts = self._with_cut(cuts, trial, 0.0)
        if self.cuts is not cuts and (weights := self.cuts.weights()) is not None:
            move = space.inverse_gram(self.cuts.combined(weights), self._held)
            moved = trial._replace(point=space.clamp(move.add_(trial.point)))
            if (actual := self.trials.decrease_at(moved)) >= -_SACRIFICE:
                actual = max(actual, MIDDLING * trial.promise)
                return Taken(moved._replace(actual=actual), next_alpha(trial.alpha, trial.fit, actual / trial.promise))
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
        solve, decreases = self._solve, [0.0]
        if not isinstance(solve, GolubKahan):
            return

        def is_enough() -> bool:
            fit = solve.fit(alpha)
            decreases.append(fit.decrease(alpha))
            if fit.remaining <= self._aim + _KRYLOV_SHORTFALL * (1 - self._aim):
                return True
            is_worth_stopping = self._aim > 0 or decreases[-1] > _NEAR_THE_END
            return is_worth_stopping and (decreases[-1] - decreases[-2]) * solve.steps <= _KRYLOV_GAIN * decreases[-1]

        limit = self._cg_tol or (self._eps if self._is_thorough else _KRYLOV_DEFECT)
        solve.extend(lambda: not self._is_thorough and is_enough(), lambda: solve.defect(alpha) <= limit)
