"""The loping expectation-maximization-Kaczmarz method."""

import torch

from torchlmk.optim.base import KaczmarzOptimizer
from torchlmk.optim.visit import Update, Visit


class EMKOptimizer(KaczmarzOptimizer):
    """Loping expectation-maximization-Kaczmarz: `x ← x ∘ Aᵀ(y / A x) / Aᵀ1`, relaxed by `lr`.

    It is for linear models with non-negative entries and data, and a positive start. The residual must be `A x − y`,
    in that order. The options are those of `KaczmarzOptimizer`, without `metric`.
    """

    method = "emk"

    def _prepare(self, visit: Visit) -> None:
        visit.jacobian.prepare_products()

    def _update(self, visit: Visit) -> Update:
        jacobian, equation, point = visit.jacobian, visit.equation, visit.origin
        if not visit.space.euclidean:
            raise ValueError("method 'emk' has no inner product. Leave out metric.")
        residual, prediction = equation.residual.detach(), jacobian.jvp(point)
        coverage = jacobian.vjp(torch.ones_like(residual))
        slack = jacobian.eps**0.5 * (equation.norm + equation.norm_of(prediction))
        is_valid = (point >= 0).all() and (prediction >= -slack).all() and (prediction - residual >= -slack).all()
        if not equation.ranks.agree(bool(is_valid and point.any())):
            raise ValueError(
                "method 'emk' needs a positive unknown, and a residual A x − y with non-negative A and y. Use 'lmk' "
                "with bounds=(0, None) for other problems."
            )
        correction = jacobian.vjp(torch.where(prediction > 0, residual / prediction, 0.0))
        # The factor 1 − correction/coverage is never negative but for rounding.
        step = torch.where(coverage > 0, -point * (correction / coverage).clamp_(max=1 - jacobian.eps), 0.0)
        visit.take(step / equation.norm)
        if self.cycle == 0 and visit.moved and equation.evaluate is not None:
            self._check_linear(visit, prediction - residual, slack)
        return Update()

    def _check_linear(self, visit: Visit, data: torch.Tensor, slack: float) -> None:
        moved_to = visit.space.read()
        half = visit.space.clamp(visit.origin / 2)
        if not torch.equal(half, visit.origin / 2):
            return
        visit.space.write(half)
        defect = visit.equation.evaluate_again().detach() - (visit.equation.residual.detach() - data) / 2
        visit.space.write(moved_to)
        if not visit.equation.norm_of(defect) <= slack:
            raise ValueError("method 'emk' needs a linear model, and this one is not. Use 'lmk' with bounds=(0, None).")
