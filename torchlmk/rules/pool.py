"""The residuals of a whole cycle, taken together.

The noise in a small equation scatters widely, so its τ is generous. But all equations seldom have much noise at once:
if each is just below its threshold, together they still hold signal.
"""

import math
from typing import NamedTuple

from torchlmk.rules.noise import FALSE_ALARM, tau_for

#: A finish takes out whatever noise the sweeps have fitted, so before one they may mistake noise for signal this often.
_BEFORE_FINISH = 0.3
#: Sweeps press on until so many cycles in a row have failed to lower the least misfit to this share.
_PATIENCE, _PROGRESS = 3, 0.97


class Pool(NamedTuple):
    squares: float = 0.0  # of the present cycle's entries, each in units of its noise
    entries: int = 0
    least: float = math.inf  # their root mean square, over the former cycles
    idle: int = 0  # the cycles since it has fallen
    tau: float = math.inf  # for the present cycle, if the last one has held signal

    def joined_by(self, excess: float, entries: int) -> "Pool":
        """With one more equation, whose ‖r‖ is `excess` times its δ."""
        return self._replace(squares=self.squares + entries * excess * excess, entries=self.entries + entries)

    def for_next_cycle(self, has_finish: bool) -> "Pool":
        if not self.entries:
            return Pool()
        misfit = math.sqrt(self.squares / self.entries)
        tau = tau_for(self.entries, 1, _BEFORE_FINISH if has_finish else FALSE_ALARM)
        least, idle = (misfit, 0) if misfit < _PROGRESS * self.least else (self.least, self.idle + 1)
        return Pool(least=least, idle=idle, tau=tau if tau < misfit and idle < _PATIENCE else math.inf)
