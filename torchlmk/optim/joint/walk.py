"""The path of a problem that is too large for its matrix, judged as it is walked.

The steps fit the data plus some of the random signs b. How much of b an iterate has fitted is the number of degrees of
freedom that it spends, at no pass (data fission: Leiner, Duan, Wasserman and Ramdas).
"""

import math
from itertools import pairwise
from typing import NamedTuple

from torch import Tensor

from torchlmk.optim.auto.cuts import capacity
from torchlmk.optim.joint.proximal import Proximal
from torchlmk.optim.joint.sample import Closing, Needs, Sample, Task
from torchlmk.optim.joint.secants import Objective, Secants
from torchlmk.optim.joint.settle import MOST_STEPS, Settle
from torchlmk.priors.smooth import LENGTHS, has_open_length
from torchlmk.rules.level import AMBIGUOUS, SPAN, Reading, level_along
from torchlmk.rules.noise import LEAST_ROWS, most_misfit
from torchlmk.rules.path import Station, calm_before, gain, is_significant, least_risk
from torchlmk.rules.summary import Aim, Summary
from torchlmk.rules.units import is_metric_open
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.vectors import dot, norm

#: The signs, relative to the noise: where they stay in the answer, and where it is settled without them.
FAINT, _STRONG = 0.2, 0.5
#: Faint signs count only many degrees of freedom. There are that many if the trace of A*A is this many times its norm.
_MANY = 15.0
#: With fewer, a shortcut is good enough if it takes so many steps, in which its weight falls by less than this factor.
_LONG, _FINE = 12, 2.0
#: Else the path is walked from this share of the largest eigenvalue.
_FIRST = 0.03
#: The walk is repeated, so many times at most, if the signs prove out of scale by this factor.
_MOST_WALKS, _OUT_OF_SCALE = 4, 2.5
#: It ends when this last share of the run has gained less than the second share of the degrees of freedom,
_RECENT, _WORTHWHILE = 0.2, 0.05
#: or goes this many times as far while the noise level is in doubt.
_PATIENCE = 3
#: Penalties cost contrast, so the error in x is least at this share of the weight of least risk.
_CONTRAST = 0.8
#: A count that is lost in its scatter is believed where it exceeds the sure one by so many standard errors.
_BLUR = 1.5
#: From station to station the weight falls by the first factor, and a walk goes on by the second beyond the best one.
_STRIDES = {Secants: (2.5, 6.0), Proximal: (1.3, 2.0)}
#: Stations matter once the misfit is within this factor of the noise's.
_NEAR = 4.0
#: Each length takes a walk. The two longest give much the same answer, and the longer one the more cautious band.
_LENGTHS = LENGTHS[3], LENGTHS[1], LENGTHS[0]


class Walk(NamedTuple):
    """The weight falls from station to station. On a shortcut it stays 0, and the iterates themselves are the path."""

    summary: Summary
    point: Tensor  # to be evaluated next
    stepper: Secants | Proximal
    disturbance: float
    is_shortcut: bool = False
    head_start: int = 0  # the cycles of the sweeps that a shortcut goes on from
    trace: float = math.inf  # of A*A
    weight: float = 0.0
    stations: tuple[Station, ...] = ()
    walks: int = 1
    rival: tuple[Summary, Station] | None = None  # the best of a longer length

    @classmethod
    def start(
        cls, summary: Summary, point: Tensor, task: Task, head_start: int = 0, balance: Tensor | None = None
    ) -> "Walk":
        """After sweeps. With a `head_start` they saw the faint signs, and `balance` has the units of their steps."""
        space, size = task.space, math.sqrt(summary.level.variance)
        if not (space.has_priors and (space.has_gram or space.has_penalties)):
            # No weight takes out the noise that sweeps have fitted, so it must have been counted.
            start = point if head_start else task.centre
            return cls(summary, start, Secants(units=balance), FAINT * size, True, head_start)
        summary = summary._replace(length=_LENGTHS[0]) if _chooses_length(space) else summary
        return cls(summary, point, Proximal() if space.has_penalties else Secants(), _STRONG * size)

    @property
    def needs(self) -> Needs:
        needs = self.stepper.needs(self.disturbance)
        return needs._replace(probe=True) if self.trace == math.inf else needs

    @property
    def safe(self) -> Tensor | None:
        if self.stations:
            return self.stations[least_risk(self.stations, self.summary.level.variance)].point
        return self.stepper.safe

    @property
    def has_begun(self) -> bool:
        return self.stepper.base is not None

    def told(self, sample: Sample | None, task: Task) -> "Walk | Settle | Closing":
        """`sample` is None if the model has failed at the point."""
        stepper = self.stepper.told(sample, self._objective(task))
        walk = self._replace(stepper=stepper, summary=stepper.with_own_units(self.summary))
        if sample is not None and sample.probe is not None:
            walk = walk._replace(trace=dot(sample.probe, self.summary.space(task.space).inverse_gram(sample.probe)))
        if stepper.is_ready:
            walk = walk._stepping(task) if self.is_shortcut else walk._lowering(task)
            if walk.stations and (stepper.is_stuck or walk.stations is not self.stations) and walk._has_passed(task):
                return walk._ended(task)
        stepper, point = walk.stepper.proposal(walk._objective(task))
        return walk._replace(stepper=stepper, point=point)

    def _objective(self, task: Task) -> Objective:
        return Objective(task, self.summary, self.weight, self.disturbance)

    def _is_coarse(self, station: Station, task: Task) -> bool:
        """Whether a shortcut that ends at this `station` is no match for the path of weights."""
        if not (self.is_shortcut and isinstance(self.stepper, Secants) and task.space.has_gram):
            return False
        top, steps = self.stepper.top, station.least + self.head_start
        return self.trace < _MANY * top and (steps < _LONG or station.weight < top * _FINE**-steps)

    def _metric(self, task: Task) -> ParameterSpace | None:
        """The judge needs only ratios of weights, for which a callable metric is not worth inverting."""
        return self.summary.space(task.space) if task.space.has_gram else None

    def _stepping(self, task: Task) -> "Walk":
        base, steps = self.stepper.base, self.stepper.steps
        assert base is not None
        # A long walk keeps a station for each tenth of its steps.
        if self.stations and steps <= 1.1 * self.stations[-1].least:
            return self
        earlier = self._mark(self.stations[-2:][0]) if self.stations else (task.centre, task.first_misfit)
        weight = _slope(earlier, (base.point, base.disturbed(self.disturbance)), task.centre, self._metric(task))
        return self._with_station(base, min([weight, *(one.weight for one in self.stations[-1:])]), steps, task)

    def _lowering(self, task: Task) -> "Walk":
        stepper, base = self.stepper, self.stepper.base
        assert base is not None
        if not self.weight:
            if isinstance(stepper, Proximal):
                return self._replace(weight=stepper.first_weight(self._objective(task)))
            weight, stride = stepper.first_weight(self._objective(task), self.trace), _STRIDES[Secants][0]
            if self.trace > 0:
                # On a ladder that does not depend on where the sweeps have ended.
                weight = self.trace * stride ** round(math.log(weight / self.trace, stride))
            return self._replace(weight=weight)
        # It takes longer to forget the sweeps, and to converge where the data decide too few directions to count.
        is_slow = not self.stations or (
            task.space.has_penalties
            and not self.stations[-1].reading.doubt
            and base.misfit < _NEAR * self.summary.rows * self.summary.level.variance
        )
        if not stepper.is_near(self.summary.level.variance, is_slow=is_slow):
            return self
        if len(self.stations) == 1 and base.misfit > self.stations[0].misfit and not base.medians:
            # Without outliers the misfit falls along the path, so the first station still held what the sweeps fitted.
            return self._replace(stations=())._lowering(task)
        least = self.stations[-1].least if self.stations else 0.0
        fall = _STRIDES[type(stepper)][0]
        least += stepper.dof_between(fall * self.weight, self.weight) if isinstance(stepper, Secants) else 1.0
        walk = self._with_station(base, self.weight, least, task)
        return walk._replace(stepper=stepper.for_other_weight(), weight=self.weight / fall)

    def _with_station(self, base: Sample, weight: float, least: float, task: Task) -> "Walk":
        space, rows, stations = task.space, self.summary.rows, list(self.stations)
        counted, doubt = base.overlap / self.disturbance, math.sqrt(base.misfit) / self.disturbance
        # Few degrees of freedom are lost in the scatter of that count.
        dof, doubt = (counted, doubt) if least + 2 * doubt < counted and 4 * doubt < rows else (least + 1, 0.0)
        dof = min(dof, rows, space.size)
        noise = base.typical_misfit(self.summary.loss) - self.disturbance**2 * dof
        is_deep = space.has_priors or (isinstance(self.stepper, Secants) and weight <= AMBIGUOUS * self.stepper.top)
        blur = 0.0 if self.is_shortcut or space.has_penalties or doubt else _BLUR / self.disturbance
        station = Station(
            base.point, weight, base.misfit, counted, Reading(weight, noise, rows - dof, is_deep, doubt), least, blur
        )
        if self.weight and not space.has_penalties:
            offset = base.point - task.centre
            likeliest_at = weight * dot(offset, self._objective(task).pull(offset)) / dof
            station = station._replace(likeliest_at=likeliest_at, is_stated=space.has_priors and not space.level_sets)
        stations.append(station)
        summary = self.summary._replace(
            level=level_along([one.reading for one in stations], is_given=self.summary.aim is Aim.GIVEN)
        )
        if len(stations) > max(capacity(space), 6):
            del stations[1 + (least_risk(stations, summary.level.variance) == 1)]
        return self._replace(summary=summary._replace(dof=dof), stations=tuple(stations))

    def _mark(self, station: Station) -> tuple[Tensor, float]:
        """Its point, and its misfit to the disturbed data."""
        return station.point, station.misfit - 2 * self.disturbance**2 * station.dof

    def _has_passed(self, task: Task) -> bool:
        """Whether the best station lies behind."""
        stations, last, summary, space = self.stations, self.stations[-1], self.summary, task.space
        variance, enough = summary.level.variance, 0.0
        # A floor in less than half of the directions may be signal before a gap in the spectrum.
        is_shown = summary.aim is Aim.GIVEN or (summary.level.found and 2 * last.reading.spare >= summary.rows)
        is_unsure = last.misfit > summary.allowed_misfit or not is_shown
        best, is_refuting = least_risk(stations, variance), summary.level.is_too_low
        if self.is_shortcut:
            if self._is_coarse(stations[best], task):
                is_unsure = is_refuting = False
            if self.stepper.is_stuck or last.least >= MOST_STEPS:
                return True
            recent = self._recent(last) * (_PATIENCE if is_unsure else 1)
            earlier = [one for one in stations if one.least <= last.least - recent]
            # Each degree of freedom takes about σ² off the misfit, which is a steadier measure than their count.
            fitted = min(stations[0].misfit, most_misfit(summary.rows) * variance) - last.misfit
            enough = _WORTHWHILE * min(max(fitted, 0.0), variance * space.size)
        else:
            # A fit that has taken up half of the noise would next gain most by following the outliers.
            is_baited = summary.loss != "squares" and 2 * last.reading.misfit < summary.rows * variance
            if last.weight <= space.eps * stations[0].weight or last.reading.spare < 1 or is_baited:
                return True
            # A sparse spectrum has wide gaps, and a residual above the level may still hold signal.
            is_patient = is_unsure or last.blur or last.misfit > summary.rows * variance
            span = _STRIDES[type(self.stepper)][1] ** (_PATIENCE if is_patient else 1)
            earlier = [one for one in stations if one.weight >= span * last.weight]
        # To show a floor of noise, the weight must fall well beyond the best one. To refute a given level, it must
        # reach the one which that level would call for.
        is_shallow = is_unsure and not (last.reading.is_deep and 2 * SPAN * last.weight <= stations[best].weight)
        is_shallow |= is_refuting and variance * last.weight > stations[best].weight
        if not earlier or is_shallow:
            return bool(earlier) and self._has_run_away(task)
        return best < len(earlier) or gain(earlier[-1], stations[best], variance) < enough or self._has_run_away(task)

    def _has_run_away(self, task: Task) -> bool:
        calm = self.stations[self._calm(len(self.stations) - 1, task)].point
        return norm(self.stations[-1].point - calm) > norm(calm - task.centre) > 0

    def _recent(self, station: Station) -> float:
        return max(2, _RECENT * (station.least + self.head_start))

    def _calm(self, best: int, task: Task) -> int:
        """A penalty sharpens x without spending a degree of freedom, so there its speed says nothing."""
        if task.space.has_penalties:
            return best
        stations, summary = self.stations[: best + 1], self.summary
        first_misfit = max(task.first_misfit, stations[0].misfit)
        return calm_before(stations, task.centre, summary.units, first_misfit, summary.allowed_misfit)

    def _ended(self, task: Task) -> "Walk | Settle | Closing":
        space, summary, stations = task.space, self.summary, self.stations
        best = least_risk(stations, summary.level.variance)
        chosen = self._calm(best, task)
        if isinstance(self.stepper, Secants) and self._is_coarse(stations[chosen], task):
            top, disturbance = self.stepper.top, _STRONG / FAINT * self.disturbance
            return Walk(summary, task.centre, Secants(top=top), disturbance, weight=_FIRST * top, walks=self.walks)
        summary = summary._replace(is_held_back=chosen < best)
        if self.is_shortcut and not summary.is_held_back:
            chosen = self._last_as_good(best)
        station = stations[chosen]
        # Under a penalty there is no sure count to prefer to a doubtful one, which cannot tell less than its own error.
        counted = max(station.dof, math.sqrt(station.misfit) / self.disturbance) * space.has_penalties
        counted = min(counted, summary.rows / 2, space.size / 2)
        summary = summary._replace(weight=station.weight, dof=max(summary.rows - station.reading.spare, counted))
        due = (FAINT if self.is_shortcut else _STRONG) * math.sqrt(summary.level.variance)
        if self.walks < _MOST_WALKS and not 1 / _OUT_OF_SCALE < self.disturbance / due < _OUT_OF_SCALE:
            return self._again(summary, station, task)._replace(walks=self.walks + 1)
        answer = self._closing(summary, chosen, task) if self.is_shortcut else self._settling(summary, station, task)
        if isinstance(answer, Walk) or space.has_priors or summary.rows < space.size:
            return answer
        is_whole = self._may_have_fitted_all(station, space) and not summary.is_held_back
        # Signal in unknowns whose units make their columns small would pass for noise.
        is_suspect = summary.aim is Aim.FOUND or station.misfit > most_misfit(summary.rows)
        is_suspect &= is_metric_open(space) and summary.rows >= space.size + LEAST_ROWS
        if summary.aim is Aim.RESORT or not (is_whole or is_suspect):
            return answer
        most_steps = 15 + self.head_start + int(stations[-1].least) if self.is_shortcut else MOST_STEPS // 5
        fit, stepper = summary._replace(weight=0.0, dof=space.size, is_held_back=False), self.stepper.for_other_data()
        return Settle(fit, stations[-1].point, stepper, answer, is_suspect, is_whole, most_steps)

    def _last_as_good(self, best: int) -> int:
        """Weak directions gain x more than they gain the prediction, so a later station wins unless x speeds up."""
        reach = self.stations[best].least + self._recent(self.stations[best]) + 1
        pairs = pairwise(one for one in self.stations if one.least <= reach)
        speeds = [norm(later.point - earlier.point) / (later.least - earlier.least) for earlier, later in pairs]
        usual = max(speeds[max(best - 3, 0) : best], default=0.0)
        return next((index for index in range(best, len(speeds)) if speeds[index] > 1.5 * usual), len(speeds))

    def _may_have_fitted_all(self, chosen: Station, space: ParameterSpace) -> bool:
        """By the count of the degrees of freedom; or, where that is too uncertain, by steps that have shrunk fast."""
        last = self.stations[-1] if self.is_shortcut else chosen
        middle, early = (next(s for s in self.stations if s.least >= share * last.least) for share in (2 / 3, 1 / 3))
        is_shrinking = norm(last.point - middle.point) <= norm(middle.point - early.point) / 4
        doubt = (2 + is_shrinking) * math.sqrt(last.misfit) / self.disturbance
        return last.dof + doubt >= space.size and (is_shrinking or doubt <= space.size)

    def _again(self, summary: Summary, station: Station, task: Task) -> "Walk":
        walk = Walk.start(summary, station.point, task)
        stepper = self.stepper.for_other_data() if task.space.has_penalties else walk.stepper
        return walk._replace(summary=summary, stepper=stepper, walks=self.walks)

    def _closing(self, summary: Summary, chosen: int, task: Task) -> Closing:
        station, around = self.stations[chosen], self.stations[max(chosen - 2, 0) : chosen + 2]
        if len(around) > 1:
            weight = _slope(self._mark(around[0]), self._mark(around[-1]), task.centre, summary.space(task.space))
            summary = summary._replace(weight=weight)
        return Closing(summary, station.point, station.misfit, station.dof * self.disturbance)

    def _settling(self, summary: Summary, station: Station, task: Task) -> "Walk | Settle":
        """Shorter lengths are tried for as long as they gain."""
        space, variance = task.space, summary.level.variance
        if space.has_penalties:
            # Their weight goes with the noise, of which the signs have added some.
            summary = summary._replace(
                weight=summary.weight * _CONTRAST / math.sqrt(1 + self.disturbance**2 / variance)
            )
        if self.rival is not None:
            fall = self.rival[1].misfit - station.misfit + 2 * variance * (self.rival[1].dof - station.dof)
            summary, station = (summary, station) if is_significant(fall, summary.dof, variance) else self.rival
        if _chooses_length(space) and _LENGTHS[-1] < summary.length == self.summary.length:
            shorter = summary._replace(length=next(length for length in _LENGTHS if length < summary.length))
            return self._again(shorter, station, task)._replace(rival=(summary, station))
        summary = summary._replace(weight=summary.given_weight(space) or summary.weight)
        if space.has_penalties:
            return Settle(summary, self.point, self.stepper.for_other_data())
        return Settle(summary, station.point, self.stepper.for_other_data() if self.rival is None else Secants())


def _chooses_length(space: ParameterSpace) -> bool:
    return has_open_length(block.prior for block in space.blocks) and not space.has_penalties


def _slope(
    earlier: tuple[Tensor, float], later: tuple[Tensor, float], centre: Tensor, space: ParameterSpace | None
) -> float:
    """The weight that two points and their misfits stand for. On Tikhonov's path, d‖r‖² = −weight·d‖x − x0‖²."""
    step = later[0] - earlier[0]
    covector = step if space is None else space.gram(step)
    growth = max(dot(covector, later[0] + earlier[0] - 2 * centre), dot(covector, step))
    return max(earlier[1] - later[1], 1e-9 * abs(later[1])) / growth if growth > 0 else math.inf
