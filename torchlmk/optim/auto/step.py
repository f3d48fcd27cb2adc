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
from torchlmk.optim.auto.trials import Trials
from torchlmk.optim.visit import Update, Visit
from torchlmk.rules.damping import ACCEPTED, FIRST_DAMPING, MAX_TRIALS, aim_for, next_alpha

#: α stays within this factor of ‖A* u‖², either way.
_ALPHA_RANGE = 1e50
#: Krylov steps end when the last one, times their number, adds less than this share to the decrease,
_KRYLOV_GAIN = 0.15
#: or when only this share of the way to the noise level is left: a new linearization then offers more.
_KRYLOV_SHORTFALL = 0.25
#: Near a least-squares solution, where less than this share is left to gain, they go on to the second, relative defect.
_NEAR_THE_END, _KRYLOV_DEFECT = 0.01, 1e-3
#: A decrease of this many times the resolution can be judged.
_VISIBLE = 100
#: The passes for which an explicit matrix is built. A run to the noise level needs few Krylov steps; others need all.
_EXPLICIT_WITH_NOISE, _EXPLICIT = 12, 64


def plan_for(cg_steps: int | None, noise: float | None) -> Plan:
    return Plan(0 if cg_steps else _EXPLICIT_WITH_NOISE if noise else _EXPLICIT)


class CheckedStep:
    """`choose` finds α and `take` moves. Then `reach` and `trials.cuts` are those for the next step."""

    def __init__(self, visit: Visit, options: dict[str, Any], cuts: Cuts | None) -> None:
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
        held = visit.space.held(visit.origin, visit.jacobian.gradient, with_idle_groups=True)
        direct = factorize(visit.jacobian, held, plan_for(cg_steps, visit.noise))
        self._solve: InnerSolve = direct or GolubKahan(visit.jacobian, held, cg_steps)
        self._trusted = 0.0
        self.trials = Trials(visit, self._solve, held, cuts)
        self.reach: float | None = None
        #: Whether not even the undamped step predicts a decrease above rounding.
        self.is_settled = False
        #: Of the step taken: the share of ‖r‖² that it removed, and the α that would have halved it.
        self.decrease = self.curvature = 0.0

    def choose(self, reach: float | None, brake: float) -> float:
        solve, self.reach = self._solve, reach
        if solve.scale == 0:
            return math.nan
        trusted = FIRST_DAMPING * solve.scale if reach is None else (self._norm / reach) * (self._norm / reach)
        self._trusted = min(max(trusted, self._least_alpha), _ALPHA_RANGE * solve.scale)
        self._deepen(max(self._trusted, brake))
        alpha = max(self._trusted, brake)
        if 0 < self._aim < 1:
            alpha = solve.alpha_for(self._aim, alpha, tolerance=1e-2)
        if solve.fit(alpha).decrease(alpha) <= self.trials.resolution:
            alpha, self.is_settled = self._loosened(alpha)
            self._trusted = min(self._trusted, alpha)
        return alpha

    def possible(self) -> float:
        """The share of ‖r‖² that an undamped step would remove, as far as the solve has gone."""
        return self._solve.fit(self._least_alpha).decrease(self._least_alpha) if self._solve.scale else 0.0

    def take(self, alpha: float) -> Update:
        solve, trials = self._solve, self.trials
        if solve.scale == 0:
            return Update()
        if self.is_settled:
            trials.polish(alpha)
            return Update(alpha, solve.steps)
        for attempt in range(MAX_TRIALS):
            fit = solve.fit(alpha)
            if attempt and fit.decrease(alpha) <= trials.resolution:
                break
            trial = trials.make(alpha, fit, with_cuts=not attempt)
            proposed = next_alpha(alpha, fit, trial.gain)
            if trial.gain >= ACCEPTED:
                trials.accept(trial, alpha)
                # A step that the noise or the brake held back says nothing against the reach.
                trusted = min(self._trusted, proposed) if proposed <= alpha and not attempt else proposed
                self.reach, self.decrease, self.curvature = self._norm / trusted**0.5, trial.actual, fit.curvature
                return Update(alpha, solve.steps)
            alpha = proposed
        trials.give_up()
        return Update(alpha, solve.steps)

    @property
    def _least_alpha(self) -> float:
        return max(self._solve.least_alpha, self._solve.scale / _ALPHA_RANGE)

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

    def _loosened(self, alpha: float) -> tuple[float, bool]:
        """The largest α whose decrease can be seen; or the least α and True, if none can."""
        solve, least, resolution = self._solve, self._least_alpha, self.trials.resolution
        if isinstance(solve, GolubKahan):
            solve.extend(
                lambda: solve.fit(least).decrease(least) > _VISIBLE * resolution,
                lambda: solve.defect(least) <= self._eps**0.5,
            )
        possible = solve.fit(least).decrease(least)
        if possible <= resolution:
            return least, True
        while alpha > least and solve.fit(alpha).decrease(alpha) < min(_VISIBLE * resolution, possible / 2):
            alpha = max(least, alpha / 10)
        return alpha, False
