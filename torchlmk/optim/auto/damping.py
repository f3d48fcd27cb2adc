"""`alpha="auto"`: the damping of one step.

Three lower limits make α. The reach Δ, a length shared by all equations, gives α ≥ ‖r‖²/Δ², and grows or shrinks as
the linear model proves right or wrong. The noise keeps ‖r + A h‖ ≥ δ, which is Hanke's rule aimed at the noise level.
The brake (see `brake`) acts when the equations undo each other's steps.
"""

import math
from typing import Any

from torch import Tensor

from torchlmk.inner.choice import Plan, factorize
from torchlmk.inner.krylov import GolubKahan
from torchlmk.inner.solution import Fit, InnerSolve
from torchlmk.optim.auto.cuts import Cuts
from torchlmk.optim.auto.trials import GOOD, Trials
from torchlmk.optim.auto.units import relative_units
from torchlmk.optim.visit import Update, Visit

#: A step is kept if it achieves this share of the predicted decrease.
ACCEPTED = 0.1
#: The first α, relative to ‖A* u‖².
_FIRST_DAMPING = 0.1
#: Krylov steps end when the last one, times their number, adds less than this share to the decrease,
_KRYLOV_GAIN = 0.15
#: or when only this share of the way to the noise level is left: a new linearization then offers more.
_KRYLOV_SHORTFALL = 0.25
#: Hanke's q, for the steps that would grow out of proportion beyond it.
_Q = 0.3
_MAX_TRIALS = 40


def auto_plan(cg_steps: int | None, noise: float | None) -> Plan:
    # A run to the noise level needs few Krylov steps; one to the least-squares solution needs them all.
    return Plan(0 if cg_steps else 12 if noise else 64)


def next_alpha(alpha: float, fit: Fit, gain: float) -> float:
    """α after a step that achieved `gain` times its predicted decrease.

    Only the class of the gain counts, so that estimates of it (see `taylor`) lead to the same steps as its true value.
    """
    if gain < ACCEPTED:
        return alpha + fit.curvature * (1 if gain > -10 else 4)
    if gain < 0.25:
        return alpha + fit.curvature / 2
    if gain < GOOD:
        return alpha
    return max(alpha / (3 if gain < 0.95 else 10), min(alpha, 1e-6 * fit.curvature))


def _safe_noise(visit: Visit, options: dict[str, Any]) -> float:
    """δ, with a margin where one block with more noise than δ would mislead the others."""
    noise, rows = visit.noise or 0.0, visit.equation.rows
    is_bound = rows == 1 and options["noise_std"] is None
    if not noise or is_bound or options["num_equations"] == 1 or options["delta"] == "auto":
        return noise
    # The norm of random noise scatters about its expected value.
    return noise + min(1.5 * noise / math.sqrt(rows), 0.8 * (visit.threshold - noise))


class AutoStep:
    """Finds and takes one safeguarded step.

    `units` is what `relative_units` gave at the last step, True if it may be tried, or False. After `take`, `units`,
    `reach` and `trials.cuts` are those for the next step, and `decrease` and `curvature` describe this one.
    """

    def __init__(self, visit: Visit, options: dict[str, Any], units: Tensor | bool, cuts: Cuts | None) -> None:
        self._visit, self._norm, self._eps = visit, visit.equation.norm, visit.jacobian.eps
        cg_steps, self._cg_tol = options["cg_steps"], options["cg_tol"]
        self._is_thorough, self._is_alone = bool(cg_steps or self._cg_tol), options["num_equations"] == 1
        noise = _safe_noise(visit, options) / self._norm
        # The noise in a single number has either sign, so its step may go on until the worst case would gain nothing.
        # Over many equations that would pile up noise.
        is_bold = visit.equation.rows == 1 and options["num_equations"] <= 16
        self._aim = max(0.0, 2 * noise - 1) if is_bold else noise
        self.units: Tensor | bool = False
        self.reach: float | None = None
        self.decrease = self.curvature = 0.0

        def find_units(matrix: Tensor) -> Tensor | None:
            self.units = relative_units(visit, matrix, units)
            return self.units if isinstance(self.units, Tensor) else None

        held = visit.space.held(visit.origin, visit.jacobian.gradient, with_idle_groups=True)
        direct = factorize(visit.jacobian, held, auto_plan(cg_steps, visit.noise), find_units)
        self._solve: InnerSolve = direct or GolubKahan(visit.jacobian, held, cg_steps)
        self.trials = Trials(visit, self._solve, held, cuts)

    def take(self, reach: float | None, brake: float) -> Update:
        solve, trials, self.reach = self._solve, self.trials, reach
        if solve.scale == 0:
            return Update()
        trusted = _FIRST_DAMPING * solve.scale if reach is None else (self._norm / reach) * (self._norm / reach)
        trusted = min(max(trusted, self._least_alpha), 1e50 * solve.scale)
        self._deepen(max(trusted, brake), _KRYLOV_SHORTFALL, _KRYLOV_GAIN)
        alpha = self._above_noise(max(trusted, brake), _Q)
        if self._is_alone and solve.fit(alpha).remaining * self._norm < self._visit.threshold:
            alpha = self._finishing(alpha)
        if solve.fit(alpha).decrease(alpha) <= trials.resolution:
            alpha, is_settled = self._loosened(alpha)
            if is_settled:
                trials.polish(alpha)
                return Update(alpha, solve.steps, settled=True)
            trusted = min(trusted, alpha)
        for attempt in range(_MAX_TRIALS):
            fit = solve.fit(alpha)
            if attempt and fit.decrease(alpha) <= trials.resolution:
                break
            trial = trials.make(alpha, fit, with_cuts=not attempt)
            proposed = next_alpha(alpha, fit, trial.gain)
            if trial.gain >= ACCEPTED:
                trials.accept(trial, alpha)
                # A step that the noise or the brake held back says nothing against the reach.
                trusted = min(trusted, proposed) if proposed <= alpha and not attempt else proposed
                self.reach, self.decrease, self.curvature = self._norm / trusted**0.5, trial.actual, fit.curvature
                return Update(alpha, solve.steps)
            alpha = proposed
        trials.give_up()
        return Update(alpha, solve.steps)

    @property
    def _least_alpha(self) -> float:
        return max(self._solve.least_alpha, 1e-50 * self._solve.scale)

    def _deepen(self, alpha: float, shortfall: float, gain: float) -> None:
        """Take the Krylov steps that are worth their cost; all that the caller asked for, if any."""
        solve, decreases = self._solve, [0.0]
        if not isinstance(solve, GolubKahan):
            return

        def is_enough() -> bool:
            fit = solve.fit(alpha)
            decreases.append(fit.decrease(alpha))
            if fit.remaining <= self._aim + shortfall * (1 - self._aim):
                return True
            # Near a least-squares solution little is left to gain, and only an accurate solve converges fast.
            is_worth_stopping = self._aim > 0 or decreases[-1] > 0.01
            return is_worth_stopping and (decreases[-1] - decreases[-2]) * solve.steps <= gain * decreases[-1]

        limit = self._cg_tol or (self._eps if self._is_thorough else 1e-3)
        solve.extend(lambda: not self._is_thorough and is_enough(), lambda: solve.defect(alpha) <= limit)

    def _above_noise(self, alpha: float, q: float) -> float:
        """α, raised where it would fit the noise."""
        solve = self._solve
        if not 0 < self._aim < 1:
            return alpha
        alpha = solve.alpha_for(self._aim, alpha, tolerance=1e-2)
        # Where the last stretch takes a step out of all proportion, it fits the model's error or, if δ is low, noise.
        halfway = (self._aim + self._visit.threshold / self._norm) / 2
        fit = solve.fit(alpha)
        for milder, proportion in ((q, 1.1), (halfway, 3.0)):
            if max(fit.remaining, self._aim) < milder < 1:
                cautious = solve.alpha_for(milder, alpha, tolerance=1e-2)
                stretch = proportion * (1 - fit.remaining) / (1 - milder)
                if fit.length_squared > stretch**2 * solve.fit(cautious).length_squared:
                    return cautious
        return alpha

    def _finishing(self, alpha: float) -> float:
        """α for the step that will end the run. It goes most of the way to δ, rather than just inside τδ."""
        # The norm of random noise scatters about its expected value.
        margin = 1.02 + 1.5 / math.sqrt(self._visit.equation.rows)
        self._aim *= margin
        if not 0 < self._aim < self._solve.fit(alpha).remaining:
            return alpha
        least = max(alpha / 100, self._least_alpha)
        self._deepen(least, 0.0, _KRYLOV_GAIN / 100)
        return min(alpha, self._above_noise(least, 0.0))

    def _loosened(self, alpha: float) -> tuple[float, bool]:
        """The largest α whose decrease can be seen; or the least α and True, if none can."""
        solve, least, resolution = self._solve, self._least_alpha, self.trials.resolution
        if isinstance(solve, GolubKahan):
            solve.extend(
                lambda: solve.fit(least).decrease(least) > 100 * resolution,
                lambda: solve.defect(least) <= self._eps**0.5,
            )
        possible = solve.fit(least).decrease(least)
        if possible <= resolution:
            return least, True
        while alpha > least and solve.fit(alpha).decrease(alpha) < min(100 * resolution, possible / 2):
            alpha = max(least, alpha / 10)
        return alpha, False
