"""The cheapest path of a large problem: the iterates of unregularized steps, each of which stands for a weight."""

import math
from itertools import pairwise
from typing import NamedTuple

from torch import Tensor

from torchlmk.optim.joint.sample import MOST_STEPS, Closing, Needs, Sample, Task
from torchlmk.optim.joint.secants import Objective, Secants
from torchlmk.optim.joint.trail import FAINT, PATIENCE, Chosen, Trail
from torchlmk.rules.level import AMBIGUOUS
from torchlmk.rules.noise import most_misfit
from torchlmk.rules.path import Station
from torchlmk.rules.stopping import FIT_ACCURACY
from torchlmk.rules.summary import Summary
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.vectors import dot, norm

#: Faint signs count only many degrees of freedom. There are that many if the trace of A*A is this many times its norm.
_MANY = 15.0
#: With fewer, the iterates are close enough if they are so many, and their weight falls by less than this factor.
_LONG, _FINE = 12, 2.0
#: The walk ends when this last share of the run has gained less than the second share of the degrees of freedom.
_RECENT, _WORTHWHILE = 0.2, 0.05


class Shortcut(NamedTuple):
    """A station's `least` is the number of its step."""

    trail: Trail
    point: Tensor  # to be evaluated next
    stepper: Secants
    head_start: int = 0  # the cycles of the sweeps that it goes on from
    trace: float | None = None  # of A*A

    @classmethod
    def start(cls, summary: Summary, point: Tensor, head_start: int = 0, balance: Tensor | None = None) -> "Shortcut":
        """From x0; or after a `head_start` of sweeps that saw the signs, whose steps had the units of `balance`."""
        return cls(Trail.start(summary, FAINT), point, Secants(units=balance), head_start)

    @property
    def summary(self) -> Summary:
        return self.trail.summary

    @property
    def needs(self) -> Needs:
        return self.stepper.needs(self.trail.disturbance)._replace(probe=self.trace is None)

    @property
    def safe(self) -> Tensor | None:
        return self.trail.safe

    def told(self, sample: Sample | None, task: Task) -> "Shortcut":
        """`sample` is None if the model has failed at the point."""
        objective, stations = Objective(task, self.summary, 0.0, self.trail.disturbance), self.trail.stations
        walk = self._replace(stepper=self.stepper.told(sample, objective))
        if sample is not None and sample.probe is not None:
            walk = walk._replace(trace=dot(sample.probe, objective.space.inverse_gram(sample.probe)))
        # A long walk keeps a station for each tenth of its steps.
        if not stations or walk.stepper.steps > 1.1 * stations[-1].least:
            walk = walk._with_station(task)
        # The first step aims at the level, and must not leap to one that is only assumed.
        stepper, point = walk.stepper.proposal(objective._replace(summary=walk.summary))
        return walk._replace(stepper=stepper, point=point)

    def ending(self, task: Task) -> Chosen | None:
        """Once the best iterate lies behind."""
        trail, stations, last = self.trail, self.trail.stations, self.trail.stations[-1]
        variance, rows = self.summary.level.variance, self.summary.rows
        if last.least < MOST_STEPS and not self.stepper.has_gained_less_than(FIT_ACCURACY * last.misfit / rows):
            # The ladder that follows a coarse walk reads the level itself.
            reads_level = not self.is_coarse(stations[trail.best], task)
            recent = self._recent(last) * (PATIENCE if reads_level and trail.is_unsure else 1)
            earlier = sum(one.least <= last.least - recent for one in stations)
            # Each degree of freedom takes about σ² off the misfit, which is a steadier measure than their count.
            fitted = min(stations[0].misfit, most_misfit(rows) * variance) - last.misfit
            enough = _WORTHWHILE * min(max(fitted, 0.0), variance * task.space.size)
            if not trail.has_passed(earlier, task, enough=enough, reads_level=reads_level):
                return None
        return trail.choosing(trail.calm(trail.best, task))

    def is_coarse(self, station: Station, task: Task) -> bool:
        """Whether a walk that ends at this `station` is no match for a ladder of weights."""
        top, steps = self.stepper.top, station.least + self.head_start
        is_sparse = task.space.has_gram and (self.trace or 0.0) < _MANY * top
        return is_sparse and (steps < _LONG or station.weight < top * _FINE**-steps)

    def closing(self, chosen: Chosen, task: Task) -> Closing:
        stations, best = self.trail.stations, self.trail.best
        index = self.trail.calm(best, task) if chosen.summary.is_held_back else self._last_as_good(best)
        summary, station, _ = self.trail.choosing(index)
        if len(around := stations[max(index - 2, 0) : index + 2]) > 1:
            weight = _slope(self._mark(around[0]), self._mark(around[-1]), task.centre, summary.space(task.space))
            summary = summary._replace(weight=weight)
        return Closing(summary, station.point, station.misfit, station.dof * self.trail.disturbance)

    def _with_station(self, task: Task) -> "Shortcut":
        base, stations = self.stepper.base, self.trail.stations
        assert base is not None
        earlier = self._mark(stations[-2:][0]) if stations else (task.centre, task.first_misfit)
        # The judge needs only ratios of weights, for which a callable metric is not worth inverting.
        metric = self.summary.space(task.space) if task.space.has_gram else None
        weight = _slope(earlier, (base.point, base.disturbed(self.trail.disturbance)), task.centre, metric)
        weight = min([weight, *(one.weight for one in stations[-1:])])
        is_deep = task.space.has_priors or weight <= AMBIGUOUS * self.stepper.top
        return self._replace(trail=self.trail.with_station(base, weight, self.stepper.steps, task, is_deep=is_deep))

    def _mark(self, station: Station) -> tuple[Tensor, float]:
        """Its point, and its misfit to the disturbed data."""
        return station.point, station.misfit - 2 * self.trail.disturbance**2 * station.dof

    def _recent(self, station: Station) -> float:
        return max(2, _RECENT * (station.least + self.head_start))

    def _last_as_good(self, best: int) -> int:
        """Weak directions gain x more than they gain the prediction, so a later station wins unless x speeds up."""
        stations = self.trail.stations
        reach = stations[best].least + self._recent(stations[best]) + 1
        pairs = pairwise(one for one in stations if one.least <= reach)
        speeds = [norm(later.point - earlier.point) / (later.least - earlier.least) for earlier, later in pairs]
        usual = max(speeds[max(best - 3, 0) : best], default=0.0)
        return next((index for index in range(best, len(speeds)) if speeds[index] > 1.5 * usual), len(speeds))


def _slope(
    earlier: tuple[Tensor, float], later: tuple[Tensor, float], centre: Tensor, space: ParameterSpace | None
) -> float:
    """The weight that two points and their misfits stand for. On Tikhonov's path, d‖r‖² = −weight·d‖x − x0‖²."""
    step = later[0] - earlier[0]
    covector = step if space is None else space.gram(step)
    growth = max(dot(covector, later[0] + earlier[0] - 2 * centre), dot(covector, step))
    return max(earlier[1] - later[1], 1e-9 * abs(later[1])) / growth if growth > 0 else math.inf
