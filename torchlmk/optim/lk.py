"""The loping Landweber-Kaczmarz method."""

from torchlmk.optim.base import KaczmarzOptimizer
from torchlmk.optim.visit import Update, Visit


class LKOptimizer(KaczmarzOptimizer):
    """Loping Landweber-Kaczmarz, the paper's comparison method: `x ← x − lr · A* r`.

    It converges for `lr` below 2/‖A‖². The options are those of `KaczmarzOptimizer`.
    """

    method = "lk"

    def _update(self, visit: Visit) -> Update:
        visit.take(-visit.space.inverse_gram(visit.jacobian.gradient, visit.active))
        return Update()
