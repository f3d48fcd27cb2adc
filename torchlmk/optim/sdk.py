"""The loping steepest-descent-Kaczmarz method."""

from torchlmk.inner.direct import RankOne
from torchlmk.inner.krylov import conjugate_gradients
from torchlmk.optim.base import KaczmarzOptimizer
from torchlmk.optim.visit import Update, Visit


class SDKOptimizer(KaczmarzOptimizer):
    """Loping steepest-descent-Kaczmarz: `x ← x − lr · (‖s‖²/‖A s‖²) · s` with `s = A* r`.

    The options are those of `KaczmarzOptimizer`.
    """

    method = "sdk"

    def _prepare(self, visit: Visit) -> None:
        if visit.equation.rows > 1:
            visit.jacobian.prepare_products()

    def _update(self, visit: Visit) -> Update:
        # This is the first CG step on the undamped normal equations.
        if visit.equation.rows > 1:
            visit.take(conjugate_gradients(visit.jacobian, visit.jacobian.gradient, visit.active, 0.0, 1, 0.0)[0])
        elif (solve := RankOne(visit.jacobian.gradient, visit.space, visit.active)).scale > 0:
            visit.take(solve.step(0.0))
        return Update()
