"""Which α: one within a trust region, steered by how well steps are predicted, that leaves the noise unfitted."""

from typing import Any, NamedTuple

from torchlmk.inner.solution import Fit
from torchlmk.rules.noise import scatter

#: The first α, relative to ‖A* r‖²/‖r‖².
FIRST_DAMPING = 0.1
#: A step is kept if it achieves this share of the predicted decrease.
ACCEPTED = 0.1
#: Below the first of these ratios α rises, above the second it falls, and above the third it falls fast.
POOR, GOOD, EXCELLENT = 0.25, 0.75, 0.95
#: Below this ratio a step has left the region in which the linear model means anything.
_WILD = -10.0
#: An α this small beside the curvature has no effect, and lowering it further would only delay its return.
_NEGLIGIBLE = 1e-6
#: The aim lies this many standard deviations of the noise's norm above δ, but at most this share of the way to τδ.
_DEVIATIONS, _MOST_MARGIN = 2.1, 0.8
#: Over more equations than this, steps that overshoot δ would pile up noise.
_FEW_EQUATIONS = 16
#: The factor on the reach of unchecked steps, either way; and the share of the misfit below which no promise is judged.
_REACH_FACTOR, _TRIFLING = 3.0, 0.02
#: A rise of the misfit by this factor is more than the scatter of batches.
_RUINED = 1.5


class Promises(NamedTuple):
    """The decreases that unchecked steps have predicted, which the next cycle's misfit bears out or not."""

    present: float = 0.0
    former: float = 0.0
    former_misfit: float = 0.0

    def after_step(self, decrease: float) -> "Promises":
        return self._replace(present=self.present + decrease)

    def is_ruined(self, misfit: float) -> bool:
        """Whether the last cycle's unchecked steps should be taken back."""
        return self.former > 0 and misfit > _RUINED * self.former_misfit

    def after_cycle(self, misfit: float, count: int) -> tuple["Promises", float]:
        """Also gives the factor on the reach. Of `count` equations, each may undo part of the others' gains."""
        gain = count * (self.former_misfit - misfit) / self.former if self.former else POOR
        is_broken = gain < ACCEPTED and max(self.former, misfit - self.former_misfit) > _TRIFLING * self.former_misfit
        factor = 1 / _REACH_FACTOR if is_broken else _REACH_FACTOR if gain > GOOD else 1.0
        return Promises(0.0, self.present, misfit), factor


def gain_of(actual: float, predicted: float, resolution: float) -> float:
    """The share of its `predicted` decrease that a step has achieved; 1 where the `resolution` hides the difference."""
    if not predicted > 0:
        return -1.0
    return 1.0 if abs(actual - predicted) <= resolution / 2 else actual / predicted


def next_alpha(alpha: float, fit: Fit, gain: float) -> float:
    """α after a step that achieved `gain` times its predicted decrease.

    Only the class of the gain counts, so that estimates of it (see `taylor`) lead to the same steps as its true value.
    """
    divisor, rise = change_after(gain)
    if rise:
        return alpha + rise * fit.curvature
    return alpha if gain < GOOD else max(alpha / divisor, min(alpha, _NEGLIGIBLE * fit.curvature))


def change_after(gain: Any) -> tuple[Any, Any]:
    """What α is divided by, and how many times the curvature is added to it. `gain` may be a tensor."""
    divisor = 1 + 2 * (gain >= GOOD) + 7 * (gain >= EXCELLENT)
    return divisor, (gain < POOR) / 2 + (gain < ACCEPTED) / 2 + 3 * (gain <= _WILD)


def aim_for(noise: float, threshold: float, rows: int, count: int, *, is_bound: bool) -> float:
    """The ‖r + A h‖ for a step to aim at, from δ and τδ, all as shares of ‖r‖. `is_bound` says that δ is certain."""
    if noise and count > 1 and not (rows == 1 and is_bound):
        # One block with more noise than δ would mislead the others.
        noise += min(_DEVIATIONS * scatter(rows) * noise, _MOST_MARGIN * (threshold - noise))
    # The noise in a single number has either sign, so its step may go on until the worst case would gain nothing.
    return max(0.0, 2 * noise - 1) if rows == 1 and count <= _FEW_EQUATIONS else noise
