"""Which α: one within a trust region, steered by how well steps are predicted, that leaves the noise unfitted."""

from typing import Any, NamedTuple

from torchlmk.inner.solution import StepMeasures
from torchlmk.objective.discrepancy import scatter

#: The first α, relative to ‖A* r‖²/‖r‖². Empirical.
FIRST_DAMPING = 0.1
#: The least gain ratio, of the actual to the predicted reduction, at which a step is accepted. A usual value.
ACCEPTED = 0.1
#: Below the first gain ratio α rises, and above the second it falls, as in Moré (1978).
POOR, GOOD = 0.25, 0.75
#: Above this one it falls fast. Empirical.
EXCELLENT = 0.95
#: Below this one a step has left the region in which the linear model means anything. Empirical.
_WILD = -10.0
#: The least α beside the curvature. It has no effect, and lowering it further would only delay its return. Empirical.
_NEGLIGIBLE = 1e-6
#: The aim lies this many standard deviations of the noise's norm above δ. Empirical.
_DEVIATIONS = 2.1
#: But at most this share of the way to τδ. Empirical.
_MOST_MARGIN = 0.8
#: The most equations over which steps that overshoot δ do not pile up noise. Empirical.
_FEW_EQUATIONS = 16
#: The factor on the trust radius, either way, after a cycle of steps that could not be evaluated. Empirical.
_RADIUS_FACTOR = 3.0
#: The share of the misfit below which their predicted reduction is not judged. Empirical.
_LEAST_JUDGED = 0.02
#: The largest factor by which the scatter of batches may raise the misfit. Empirical.
_MOST_RISE = 1.5


class Predictions(NamedTuple):
    """The reductions that steps without a trial have predicted, which the next cycle's misfit bears out or not."""

    present: float = 0.0
    former: float = 0.0
    former_misfit: float = 0.0

    def after_step(self, reduction: float) -> "Predictions":
        return self._replace(present=self.present + reduction)

    def has_done_harm(self, misfit: float) -> bool:
        """Whether the last cycle's steps should be undone."""
        return self.former > 0 and misfit > _MOST_RISE * self.former_misfit

    def after_cycle(self, misfit: float, count: int) -> tuple["Predictions", float]:
        """And the factor on the trust radius. Of `count` equations, each may undo part of the others' reductions."""
        ratio = count * (self.former_misfit - misfit) / self.former if self.former else POOR
        is_broken = (
            ratio < ACCEPTED and max(self.former, misfit - self.former_misfit) > _LEAST_JUDGED * self.former_misfit
        )
        factor = 1 / _RADIUS_FACTOR if is_broken else _RADIUS_FACTOR if ratio > GOOD else 1.0
        return Predictions(0.0, self.present, misfit), factor


def gain_ratio(actual: float, predicted: float, resolution: float) -> float:
    """The share of its `predicted` reduction that a step achieves; 1 where the `resolution` hides the difference."""
    if not predicted > 0:
        return -1.0
    return 1.0 if abs(actual - predicted) <= resolution / 2 else actual / predicted


def next_alpha(alpha: float, measures: StepMeasures, ratio: float) -> float:
    """α after a step that had this gain `ratio`.

    Only the class of the ratio counts, so that estimates of it (see `taylor`) lead to the same steps as its true value.
    """
    divisor, rise = change_after(ratio)
    if rise:
        return alpha + rise * measures.curvature
    return alpha if ratio < GOOD else max(alpha / divisor, min(alpha, _NEGLIGIBLE * measures.curvature))


def next_alpha_smoothly(alpha: float, measures: StepMeasures, ratio: float) -> float:
    """By Nielsen's rule (1999) after a fair step. It wastes few trials, which matters where each takes a factor."""
    return next_alpha(alpha, measures, ratio) if ratio < POOR else alpha * max(0.1, 1 - (2 * min(ratio, 1.0) - 1) ** 3)


def change_after(ratio: Any) -> tuple[Any, Any]:
    """What α is divided by, and how many times the curvature is added to it. `ratio` may be a tensor."""
    divisor = 1 + 2 * (ratio >= GOOD) + 7 * (ratio >= EXCELLENT)
    return divisor, (ratio < POOR) / 2 + (ratio < ACCEPTED) / 2 + 3 * (ratio <= _WILD)


def aim_for(noise: float, threshold: float, rows: int, count: int, *, is_bound: bool) -> float:
    """The ‖r + A h‖ for a step to aim at, from δ and τδ, all as shares of ‖r‖. `is_bound` says that δ is certain."""
    if noise and count > 1 and not (rows == 1 and is_bound):
        # One block with more noise than δ would mislead the others.
        noise += min(_DEVIATIONS * scatter(rows) * noise, _MOST_MARGIN * (threshold - noise))
    # The noise in a single number has either sign, so its step may go on until the worst case is no better.
    return max(0.0, 2 * noise - 1) if rows == 1 and count <= _FEW_EQUATIONS else noise
