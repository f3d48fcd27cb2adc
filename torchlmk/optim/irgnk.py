"""The loping iteratively regularized Gauss-Newton-Kaczmarz method."""

from typing import Any

from torch.optim.optimizer import ParamsT

from torchlmk.inner.direct import RankOne
from torchlmk.optim.base import KaczmarzOptimizer
from torchlmk.optim.options import inner_options, number
from torchlmk.optim.unguarded import constant_step
from torchlmk.optim.visit import Update, Visit
from torchlmk.space.vectors import dot, without


class IRGNKOptimizer(KaczmarzOptimizer):
    """Loping iteratively regularized Gauss-Newton-Kaczmarz: `x ← x − lr · (A*A + αI)⁻¹ (A* r + α (x − x0))`.

    x0 is the initial guess. Every step returns to x0 in the directions that its equation does not see, so the method
    suits one equation, or several that each determine the unknown.

    Args:
        params: As for `KaczmarzOptimizer`.
        alpha: α in the first cycle; "auto" takes ‖A* r‖²/‖r‖² of the first step.
        decay: The factor on α from one cycle to the next.
        cg_steps: As for `LMKOptimizer`.
        cg_tol: As for `LMKOptimizer`.
        **options: Those of `KaczmarzOptimizer`.
    """

    method = "irgnk"

    def __init__(
        self,
        params: ParamsT,
        *,
        alpha: float | str = "auto",
        decay: float = 0.5,
        cg_steps: int | None = None,
        cg_tol: float | None = None,
        **options: Any,
    ) -> None:
        own = {"alpha": number("alpha", alpha, 0, words=("auto",)), "decay": number("decay", decay, 0, 1)}
        super().__init__(params, **options)
        self._options |= own | inner_options(cg_steps, cg_tol)

    def _update(self, visit: Visit) -> Update:
        options, jacobian, equation = self._options, visit.jacobian, visit.equation
        anchor = self._run.memory.get("anchor", visit.origin if self._run.centre is None else self._run.centre)
        first_alpha = self._run.memory.get("first_alpha", options["alpha"])
        if first_alpha == "auto":
            first_alpha = RankOne(jacobian.gradient, visit.space, None).scale
        alpha = first_alpha * max(options["decay"] ** self.cycle, jacobian.eps**2)
        homeward = without(anchor - visit.origin, visit.active)
        image = jacobian.unit * dot(jacobian.gradient, homeward) if equation.rows == 1 else jacobian.jvp(homeward)
        # The step is a Levenberg-Marquardt step from x0, for the residual that the linear model has there.
        with jacobian.aimed_at(equation.residual.detach() + image) as size:
            step, inner_steps = constant_step(visit, alpha, options["cg_steps"], options["cg_tol"])
        visit.take((step * size + homeward) / equation.norm)
        return Update(alpha, inner_steps, memory={"anchor": anchor, "first_alpha": first_alpha})
