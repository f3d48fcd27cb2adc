"""The residuals of the equations that have lately been within their thresholds, taken together.

The noise in a small equation scatters widely, so its τ is generous. But all equations seldom have much noise at once:
if each is just below its threshold, together they still hold signal.
"""

import math
from typing import NamedTuple

from torchlmk.rules.noise import FALSE_ALARM, scatter, tau_for

#: A finish takes out whatever noise the sweeps have fitted, so before one they may mistake noise for signal this often.
_BEFORE_FINISH = 0.3
#: Without one, the excess must be this many times the scatter of a single equation's noise, since a step fits both.
_DEVIATIONS = 2
#: Signal yields to the first steps. Later ones would fit noise to a level that is a little too low, so there are only
#: so many for each equation: without a finish, and with one.
STEPS, STEPS_BEFORE_FINISH = 1, 8


class Pool(NamedTuple):
    squares: float = 0.0  # of the entries, each in units of its noise
    entries: float = 0.0
    steps: int = 0  # that the run has taken below the thresholds

    def emptied(self) -> "Pool":
        return Pool(steps=self.steps)

    def is_spent(self, count: int, has_finish: bool) -> bool:
        return self.steps >= count * (STEPS_BEFORE_FINISH if has_finish else STEPS)

    def joined_by(self, excess: float, entries: int, count: int) -> "Pool":
        """With one more of `count` equations, whose ‖r‖ is `excess` times its δ. It remembers about a cycle."""
        kept = 1 - 1 / count
        return Pool(kept * self.squares + entries * excess * excess, kept * self.entries + entries, self.steps)

    def tau(self, entries: int, has_finish: bool) -> float:
        """For an equation of so many `entries`: a τ that the pool exceeds, or infinity if it may be mere noise."""
        tau = tau_for(round(self.entries), 1, _BEFORE_FINISH if has_finish else FALSE_ALARM)
        if not has_finish:
            tau = max(tau, 1 + _DEVIATIONS * scatter(entries))
        return tau if self.squares > tau * tau * self.entries else math.inf
