"""The loping Levenberg-Marquardt-Kaczmarz method."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchlmk.derivatives.equation import Equation
from torchlmk.derivatives.jacobian import Jacobian
from torchlmk.optim.audit import Audit
from torchlmk.optim.auto.review import Cycle, calls_for_audit, review
from torchlmk.optim.auto.state import Adaptation
from torchlmk.optim.auto.step import plan_for
from torchlmk.optim.auto.update import auto_update, is_projecting
from torchlmk.optim.base import KaczmarzOptimizer, Levels, Undo
from torchlmk.optim.forms.reader import LOSS
from torchlmk.optim.levels import Level
from torchlmk.optim.options import inner_options, number
from torchlmk.optim.stateful import Run
from torchlmk.optim.unguarded import constant_step, exact_plan, hanke_update
from torchlmk.optim.visit import Update, Visit
from torchlmk.priors.base import Prior
from torchlmk.rules.record import Step
from torchlmk.rules.status import Status
from torchlmk.rules.stopping import Verdict

#: An lr of at most this, for so many steps, is pointed out.
_SMALL_LR, _SMALL_LR_STEPS = 0.05, 20
_RESCALED = (
    "The unknowns were rescaled to a like effect on the data, so those that the data hardly see may be far off. "
    "A metric, even one of ones, prevents that."
)


class LMKOptimizer(KaczmarzOptimizer):
    """Loping Levenberg-Marquardt-Kaczmarz. Step k visits one equation, with r = F(x) − y and A = F'(x):

        if ‖r‖ ≥ τ δ:   x ← x − lr · (A*A + αI)⁻¹ A* r      otherwise the step is loped

    The run has converged after the first whole cycle in which every step was loped. The arguments that are not listed
    here are those of `KaczmarzOptimizer`.

    Args:
        alpha: A number gives the paper's step, exactly and with no safeguard. "hanke" takes the α with
            ‖r + A h‖ = q‖r‖. "auto" aims at the noise level, checks each step against the model, and needs no tuning.
        q: For `alpha="hanke"`.
        cg_steps: At most this many CG steps from h = 0. None lets the shape of the equation decide the inner solve.
        cg_tol: The relative tolerance of the inner solve. None means rounding level or, for `alpha="auto"`, as many
            steps as pay off.
    """

    method = "lmk"
    _constant_lr = 1.0, 0  # and for how many steps

    def __init__(
        self,
        params: ParamsT,
        *,
        num_equations: int = 1,
        delta: Levels | str | None = None,
        noise_std: Levels | None = None,
        tau: float | None = None,
        alpha: float | str = "auto",
        q: float = 0.6,
        cg_steps: int | None = None,
        cg_tol: float | None = None,
        order: str | Sequence[int] = "cyclic",
        seed: int = 0,
        lr: float = 1.0,
        bounds: tuple[Any, Any] | None = None,
        metric: Any = None,
        prior: Prior | None = None,
        route: str = "auto",
        process_group: Any = None,
    ) -> None:
        own = {"alpha": number("alpha", alpha, 0, words=("auto", "hanke")), "q": number("q", q, 0, 1)}
        super().__init__(
            params,
            num_equations=num_equations,
            delta=delta,
            noise_std=noise_std,
            tau=tau,
            order=order,
            seed=seed,
            lr=lr,
            bounds=bounds,
            metric=metric,
            prior=prior,
            route=route,
            process_group=process_group,
        )
        self._options |= own | inner_options(cg_steps, cg_tol)
        if tau is None and own["alpha"] == "auto":
            self._options["tau"] = None

    def _prepare(self, visit: Visit) -> None:
        if self._options["alpha"] != "auto":
            exact_plan(self._options["cg_steps"]).prepare(visit.jacobian)
        elif not is_projecting(visit, self._adaptation(), self._options):
            plan_for(self._options["cg_steps"], visit.noise).prepare(visit.jacobian)

    def _level(self, equation: Equation, index: int, linearize: Callable[[], Jacobian]) -> Level:
        """Without a given τ, projections press on below the threshold while all equations together hold signal."""
        level, options, run = super()._level(equation, index, linearize), self._options, self._run
        if options["tau"] or options["delta"] == "auto" or not level.noise:
            return level
        if not (self._adaptation().projections and self._may_lope()):
            return level
        pool, count, entries = run.findings.pool, options["num_equations"], level.entries or equation.rows
        if equation.norm >= level.threshold or self.converged or pool.is_spent(count, self._has_finish):
            # A full step outdates what the residuals before it have shown.
            pool = pool.emptied()
        else:
            pool = pool.joined_by(equation.norm / level.noise, entries, count)
        lower = pool.tau(entries, self._has_finish) * level.noise
        if lower <= equation.norm and equation.rows > 1:
            pool, level = pool._replace(steps=pool.steps + 1), level._replace(threshold=lower)
        if pool != run.findings.pool:
            self._run = run._replace(findings=run.findings._replace(pool=pool))
        return level

    def _may_lope(self) -> bool:
        state = self._run.adaptation
        return state is None or (state.joint is None and state.conjugate is None)

    def _update(self, visit: Visit) -> Update:
        alpha, cg_steps, cg_tol = self._options["alpha"], self._options["cg_steps"], self._options["cg_tol"]
        if alpha == "auto":
            update, adaptation = auto_update(visit, self._adaptation(), self._options)
            self._run = self._run._replace(adaptation=adaptation)
            self._watch_lr(visit.space.pace)
            return update
        if alpha == "hanke":
            return hanke_update(visit, self._options["q"], cg_steps, cg_tol)
        step, inner_steps = constant_step(visit, alpha, cg_steps, cg_tol)
        visit.take(step)
        return Update(alpha, inner_steps)

    def _watch_lr(self, lr: float) -> None:
        """Frameworks pass a learning rate that suits Adam, with which these steps lead nowhere."""
        former, steps = self._constant_lr
        self._constant_lr = lr, steps + 1 if lr == former else 1
        if self._constant_lr[1] == _SMALL_LR_STEPS and lr <= _SMALL_LR and not self._is_lr_meant:
            warnings.warn(
                f"lr={lr:g} shortens every step to that share of its length, and holds the run back. This optimizer "
                "finds its own step length: pass lr=1, also to a framework that has a default of its own.",
                stacklevel=2,
            )
            self._is_lr_meant = True

    def _adaptation(self) -> Adaptation:
        return self._run.adaptation or Adaptation(is_careful=self._starts_careful)

    def _retreat(self, undo: Undo) -> bool:
        state = self._run.adaptation
        if state is None or (retreat := state.retreat()) is None:
            return False
        space = self._current_space()
        point = space.read()
        undo.append(lambda: space.write(point))
        space.write(retreat[0])
        self._run = self._run._replace(adaptation=retreat[1])
        return True

    def _end_cycle(self, undo: Undo) -> None:
        super()._end_cycle(undo)
        status, message = self._run.verdict
        if status is not Status.RUNNING and self._adaptation().has_column_units and self._history[-1].threshold > 0:
            self._run = self._run._replace(verdict=Verdict(status, f"{message} {_RESCALED}"))

    def _review(self, run: Run, steps: list[Step], start: Tensor, end: Tensor) -> tuple[Run, Tensor]:
        former, audit = run.adaptation, run.findings.audit
        if former is None:
            return run, end
        if audit is not None and audit.factors is None:
            audit = audit.concluded()
            if audit.has_raised and audit.restart is not None:
                afresh, findings = Adaptation(fallbacks=[audit.start]), run.findings._replace(audit=audit)
                return Run({}, layout=run.layout, adaptation=afresh, findings=findings), audit.restart
        is_sought = self._options["delta"] == "auto" or self._leaves_level_to_finish()
        is_regularized = is_sought or any(step.threshold > 0 for step in steps)
        is_loss = self._reader.form == LOSS
        cycle = Cycle(steps, start, end, self._current_space(), is_loss, is_regularized, self._has_finish)
        state, verdict, progress, point = review(cycle, former, run.verdict, run.progress)
        if audit is None and not is_sought and state.best.first is not None and calls_for_audit(cycle, former, state):
            audit = Audit(state.best.first)
        findings = run.findings._replace(audit=audit)
        return run._replace(adaptation=state, verdict=verdict, progress=progress, findings=findings), point
