"""The path of a large problem along ever smaller weights: one chain of steps, which nears the minimizer at each."""

import math
from typing import NamedTuple

from torch import Tensor

from torchlmk.optim.joint.proximal import Proximal
from torchlmk.optim.joint.sample import Needs, Sample, Task
from torchlmk.optim.joint.secants import Objective, Secants
from torchlmk.optim.joint.trail import PATIENCE, Chosen, Trail
from torchlmk.rules.level import AMBIGUOUS
from torchlmk.rules.summary import Summary
from torchlmk.space.vectors import dot

#: The signs, relative to the noise. The answer is settled without them.
_STRONG = 0.5
#: After a shortcut, the first weight is this share of the largest eigenvalue.
_FIRST = 0.03
#: From station to station the weight falls by the first factor, and a walk goes on by the second beyond the best one.
_STRIDES = {Secants: (2.5, 6.0), Proximal: (1.3, 2.0)}
#: Stations matter once the misfit is within this factor of the noise's.
_NEAR = 4.0
#: Penalties cost contrast, so the error in x is least at this share of the weight of least risk.
_CONTRAST = 0.8


class Ladder(NamedTuple):
    trail: Trail
    point: Tensor  # to be evaluated next
    stepper: Secants | Proximal
    weight: float = 0.0  # until the first sample shows where to begin

    @classmethod
    def start(cls, summary: Summary, point: Tensor, stepper: Secants | Proximal) -> "Ladder":
        return cls(Trail.start(summary, _STRONG), point, stepper)

    @classmethod
    def after(cls, trail: Trail, top: float, task: Task) -> "Ladder":
        """From x0, in place of a shortcut that has left this `trail`, and found the largest eigenvalue `top`."""
        # The shortcut may have ended too early to read the level.
        trail = trail.afresh(trail.summary, _STRONG, (trail.disturbance / trail.share) ** 2)
        return cls(trail, task.centre, Secants(top=top), _FIRST * top)

    @property
    def summary(self) -> Summary:
        return self.trail.summary

    @property
    def needs(self) -> Needs:
        needs = self.stepper.needs(self.trail.disturbance)
        return needs._replace(probe=True) if isinstance(self.stepper, Secants) and not self.weight else needs

    @property
    def safe(self) -> Tensor | None:
        return self.trail.safe if self.trail.stations else self.stepper.safe

    def told(self, sample: Sample | None, task: Task) -> "Ladder":
        """`sample` is None if the model has failed at the point."""
        stepper = self.stepper.told(sample, self._objective(task))
        walk = self._replace(stepper=stepper, trail=self.trail._replace(summary=stepper.with_own_units(self.summary)))
        if stepper.is_ready:
            walk = walk._lowering(task) if self.weight else walk._replace(weight=walk._first_weight(task))
        stepper, point = walk.stepper.proposal(walk._objective(task))
        return walk._replace(stepper=stepper, point=point)

    def ending(self, task: Task) -> Chosen | None:
        """Once the best weight lies behind."""
        trail, stations, space = self.trail, self.trail.stations, task.space
        if not stations:
            return None
        last, variance = stations[-1], self.summary.level.variance
        noise = self.summary.rows * variance
        # A fit that has taken up half of the noise would next gain most by following the outliers.
        is_baited = self.summary.loss != "squares" and 2 * last.reading.misfit < noise
        # A sparse spectrum has wide gaps, and a residual above the level may still hold signal.
        is_patient = trail.is_unsure or last.blur or last.misfit > noise
        span = _STRIDES[type(self.stepper)][1] ** (PATIENCE if is_patient else 1)
        is_at_end = last.weight <= space.eps * stations[0].weight or last.reading.spare < 1 or is_baited
        if not (is_at_end or trail.has_passed(sum(one.weight >= span * last.weight for one in stations), task)):
            return None
        summary, station, _ = chosen = trail.choosing(trail.calm(trail.best, task))
        if not space.has_penalties:
            return chosen
        # Proximal steps give no sure count, so the doubtful one is reported, and at least its own standard error.
        counted = min(max(station.dof, trail.doubt_at(station.misfit)), summary.rows / 2, space.size / 2)
        # The weight goes with the noise, of which the signs have added some.
        weight = summary.weight * _CONTRAST / math.sqrt(1 + trail.disturbance**2 / variance)
        return chosen._replace(summary=summary._replace(weight=weight, dof=max(summary.dof, counted)))

    def _objective(self, task: Task) -> Objective:
        return Objective(task, self.summary, self.weight, self.trail.disturbance)

    def _first_weight(self, task: Task) -> float:
        return self.stepper.first_weight(self._objective(task), _STRIDES[type(self.stepper)][0])

    def _lowering(self, task: Task) -> "Ladder":
        """If the iterate is near enough to the minimizer to be a station."""
        stepper, base, stations, variance = (
            self.stepper,
            self.stepper.base,
            self.trail.stations,
            self.summary.level.variance,
        )
        assert base is not None
        # It takes longer to forget the sweeps, and to converge where the data decide too few directions to count.
        is_near_noise = base.misfit < _NEAR * self.summary.rows * variance
        is_slow = not stations or (task.space.has_penalties and is_near_noise and not stations[-1].reading.doubt)
        if not stepper.is_near(variance, is_slow=is_slow):
            return self
        if len(stations) == 1 and base.misfit > stations[0].misfit and not base.medians:
            # Without outliers the misfit falls along the path, so the first station still held what the sweeps fitted.
            return self._replace(trail=self.trail._replace(stations=()))._lowering(task)
        fall, least = _STRIDES[type(stepper)][0], stations[-1].least if stations else 0.0
        if isinstance(stepper, Proximal):
            trail = self.trail.with_station(base, self.weight, least + 1, task, is_deep=True)
        else:
            least += stepper.dof_between(fall * self.weight, self.weight)
            offset, is_deep = base.point - task.centre, task.space.has_priors or self.weight <= AMBIGUOUS * stepper.top
            penalty = self.weight * dot(offset, self._objective(task).pull(offset))
            trail = self.trail.with_station(base, self.weight, least, task, is_deep=is_deep, penalty=penalty)
        return self._replace(trail=trail, stepper=stepper.for_other_weight(), weight=self.weight / fall)
