"""The stations of a problem that is too large for its matrix, judged as they are passed.

The steps fit the data plus some of the random signs b. How much of b an iterate has fitted is the number of degrees of
freedom that it spends, at no pass (data fission: Leiner, Duan, Wasserman and Ramdas).
"""

import math
from typing import NamedTuple

from torch import Tensor

from torchlmk.optim.auto.cuts import capacity
from torchlmk.optim.joint.sample import Sample, Task
from torchlmk.rules.level import SPAN, Reading, level_along
from torchlmk.rules.path import Station, calm_before, gain, least_risk
from torchlmk.rules.summary import Aim, Summary
from torchlmk.space.vectors import norm

#: The signs of a shortcut, relative to the noise. They stay in the answer.
FAINT = 0.2
#: A walk goes this many times as far beyond its best station while the noise level is in doubt.
PATIENCE = 3
#: It is repeated if the signs prove out of scale by this factor.
_OUT_OF_SCALE = 2.5


class Chosen(NamedTuple):
    """How a walk has ended."""

    summary: Summary  # with the station's weight
    station: Station
    is_out_of_scale: bool  # whether the signs have proved far too strong or too weak for the noise


class Trail(NamedTuple):
    summary: Summary
    share: float  # of the noise, that the signs are meant to have
    disturbance: float  # their size
    stations: tuple[Station, ...] = ()
    ceilings: tuple[Reading, ...] = ()  # from former walks: the level is no higher than these

    @classmethod
    def start(cls, summary: Summary, share: float) -> "Trail":
        return cls(summary, share, share * math.sqrt(summary.level.variance))

    def afresh(self, summary: Summary, share: float, variance: float) -> "Trail":
        """For another walk, with signs of this `share` of noise that has this `variance`."""
        # The true misfit includes the signs that were fitted, so it bounds the level whatever their scale was.
        ceilings = (one.reading._replace(weight=0.0, misfit=one.misfit, is_deep=False) for one in self.stations)
        return Trail(summary, share, share * math.sqrt(variance), ceilings=(*self.ceilings, *ceilings))

    @property
    def best(self) -> int:
        return least_risk(self.stations, self.summary.level.variance)

    @property
    def safe(self) -> Tensor | None:
        return self.stations[self.best].point if self.stations else None

    @property
    def is_unsure(self) -> bool:
        """Whether the last station may still leave signal."""
        summary, last = self.summary, self.stations[-1]
        # A floor in less than half of the directions may be signal before a gap in the spectrum.
        is_shown = summary.aim is Aim.GIVEN or (summary.level.found and 2 * last.reading.spare >= summary.rows)
        return last.misfit > summary.allowed_misfit or not is_shown

    def doubt_at(self, misfit: float) -> float:
        """The standard error of the count."""
        return math.sqrt(misfit) / self.disturbance

    def with_station(
        self, base: Sample, weight: float, least: float, task: Task, *, is_deep: bool, penalty: float | None = None
    ) -> "Trail":
        """At `base`, which spends at `least` so many degrees of freedom. `penalty` is that of a quadratic minimizer."""
        space, summary, rows = task.space, self.summary, self.summary.rows
        counted, doubt = base.overlap / self.disturbance, self.doubt_at(base.misfit)
        # Few degrees of freedom are lost in the scatter of that count.
        dof, doubt = (counted, doubt) if least + 2 * doubt < counted and 4 * doubt < rows else (least + 1, 0.0)
        dof = min(dof, rows, space.size)
        # The misfit holds the signs that were fitted. A quadratic minimizer fits each in part, so fewer are sure.
        noise = base.typical_misfit(summary.loss) - self.disturbance**2 * (dof if penalty is None else dof**2 / rows)
        station = Station(base.point, base.misfit, counted, Reading(weight, noise, rows - dof, is_deep, doubt), least)
        if penalty is not None:
            blur, is_stated = 0.0 if doubt else 1 / self.disturbance, space.has_priors and not space.level_sets
            station = station._replace(blur=blur, likeliest_at=penalty / dof, is_stated=is_stated)
        stations = [*self.stations, station]
        level = level_along([*self.ceilings, *(one.reading for one in stations)], is_given=summary.aim is Aim.GIVEN)
        if len(stations) > max(capacity(space), 6):
            del stations[1 + (least_risk(stations, level.variance) == 1)]
        return self._replace(summary=summary._replace(level=level, dof=dof), stations=tuple(stations))

    def has_passed(self, earlier: int, task: Task, *, enough: float = 0.0, reads_level: bool = True) -> bool:
        """Whether the best station is among the `earlier` ones, or has gained less than `enough` since."""
        level, last, best = self.summary.level, self.stations[-1], self.stations[self.best]
        if not earlier:
            return False
        # To show a floor of noise, the weight must fall well beyond the best one. To refute a given level, it must
        # reach the one which that level would call for.
        is_shallow = self.is_unsure and not (last.reading.is_deep and 2 * SPAN * last.weight <= best.weight)
        is_shallow |= level.is_too_low and level.variance * last.weight > best.weight
        is_behind = self.best < earlier or gain(self.stations[earlier - 1], best, level.variance) < enough
        if is_behind and not (is_shallow and reads_level):
            return True
        calm = self.stations[self.calm(len(self.stations) - 1, task)].point
        return norm(last.point - calm) > norm(calm - task.centre) > 0

    def calm(self, end: int, task: Task) -> int:
        """A penalty sharpens x without spending a degree of freedom, so there its speed says nothing."""
        if task.space.has_penalties:
            return end
        stations, summary = self.stations[: end + 1], self.summary
        if self.share == FAINT:
            # Above the level, the count by such signs is mere scatter, so a speed is taken for each step.
            stations = tuple(one._replace(dof=one.least) for one in stations)
        first_misfit = max(task.first_misfit, stations[0].misfit)
        return calm_before(stations, task.centre, summary.units, first_misfit, summary.allowed_misfit)

    def choosing(self, index: int) -> Chosen:
        station, summary = self.stations[index], self.summary
        dof, scale = summary.rows - station.reading.spare, self.disturbance / self.share / summary.level.variance**0.5
        summary = summary._replace(weight=station.weight, dof=dof, is_held_back=index < self.best)
        return Chosen(summary, station, not 1 / _OUT_OF_SCALE < scale < _OUT_OF_SCALE)
