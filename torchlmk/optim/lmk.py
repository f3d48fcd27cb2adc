"""The loping Levenberg-Marquardt-Kaczmarz method."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchlmk.optim.auto.damping import auto_plan
from torchlmk.optim.auto.rule import auto_review, auto_update, is_gathering
from torchlmk.optim.base import KaczmarzOptimizer, Levels
from torchlmk.optim.forms.reader import LOSS
from torchlmk.optim.options import inner_options, number
from torchlmk.optim.stateful import Run
from torchlmk.optim.unguarded import constant_step, exact_plan, hanke_update
from torchlmk.optim.visit import Update, Visit
from torchlmk.rules.record import Step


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

    def __init__(
        self,
        params: ParamsT,
        *,
        num_equations: int = 1,
        delta: Levels | str | None = None,
        noise_std: Levels | None = None,
        tau: float = 2.0,
        alpha: float | str = "auto",
        q: float = 0.6,
        cg_steps: int | None = None,
        cg_tol: float | None = None,
        order: str | Sequence[int] = "cyclic",
        seed: int = 0,
        lr: float = 1.0,
        bounds: tuple[Any, Any] | None = None,
        metric: Any = None,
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
            route=route,
            process_group=process_group,
        )
        self._options |= own | inner_options(cg_steps, cg_tol)

    def _needs_products(self, visit: Visit) -> bool:
        cg_steps = self._options["cg_steps"]
        plan = auto_plan(cg_steps, visit.noise) if self._options["alpha"] == "auto" else exact_plan(cg_steps)
        return plan.needs_products(visit.jacobian)

    def _may_lope(self) -> bool:
        return not is_gathering(self._run.memory)

    def _update(self, visit: Visit) -> Update:
        alpha, cg_steps, cg_tol = self._options["alpha"], self._options["cg_steps"], self._options["cg_tol"]
        if alpha == "auto":
            return auto_update(visit, self._run.memory, self._options)
        if alpha == "hanke":
            return hanke_update(visit, self._options["q"], cg_steps, cg_tol)
        step, inner_steps = constant_step(visit, alpha, cg_steps, cg_tol)
        visit.take(step)
        return Update(alpha, inner_steps)

    def _review(self, run: Run, steps: list[Step], start: Tensor, end: Tensor) -> tuple[Run, Tensor]:
        if self._options["alpha"] != "auto":
            return run, end
        return auto_review(run, steps, self._current_space(), start, end, self._reader.form == LOSS)
