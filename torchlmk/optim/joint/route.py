"""Which joint solver comes first, and which follows when one has ended.

| Problem                             | Route                                                           |
|-------------------------------------|-----------------------------------------------------------------|
| Small                               | Dense                                                           |
| Large, never regularized            | LeastSquares                                                    |
| Large, with a weight given          | Settle                                                          |
| Large, with a prior                 | Ladder, for each length of `Smooth`; then Settle                |
| Large, without a prior              | Shortcut; if its iterates lie too far apart, Ladder and Settle  |

Without a prior and with more numbers than unknowns, LeastSquares is also tried: before a walk that has to start at x0,
and after one that seems to have fitted everything.
"""

from typing import NamedTuple

from torch import Tensor

from torchlmk.optim.joint.dense import Dense, can_afford_matrix
from torchlmk.optim.joint.ladder import Ladder
from torchlmk.optim.joint.least_squares import LeastSquares, Why
from torchlmk.optim.joint.proximal import Proximal
from torchlmk.optim.joint.sample import MOST_STEPS, Closing, Sample, Task
from torchlmk.optim.joint.secants import Secants
from torchlmk.optim.joint.settle import Settle
from torchlmk.optim.joint.shortcut import Shortcut
from torchlmk.optim.joint.trail import FAINT, Chosen
from torchlmk.priors.smooth import LENGTHS, has_open_length
from torchlmk.rules.noise import LEAST_ROWS, Level
from torchlmk.rules.path import Station, is_significant
from torchlmk.rules.summary import Aim, Summary
from torchlmk.rules.units import has_numbers_beside_fields, is_metric_open
from torchlmk.rules.verdicts import Reached
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.vectors import dot, norm

Solver = Dense | Shortcut | Ladder | Settle | LeastSquares | Closing
#: A walk is repeated so many times at most, until its signs are in scale with the noise.
_MOST_WALKS = 4
#: Least squares is tried for so many steps, and after a shortcut for the second number more than that has taken.
_TRIED_STEPS, _EXTRA_STEPS = MOST_STEPS // 5, 15
#: Each length takes a walk. The two longest give much the same answer, and the longer one the more cautious band.
_LENGTHS = LENGTHS[3], LENGTHS[1], LENGTHS[0]
#: Cauchy's loss for an entry that it forgives. With more penalty for each entry, it would pay to forgive them all.
_FORGIVEN = 3.0


class Route(NamedTuple):
    solver: Solver
    otherwise: Shortcut | Settle | Closing | None = None  # where least squares is only being tried
    walks: int = 1
    rival: Chosen | None = None  # the best of a longer length

    @classmethod
    def start(
        cls, summary: Summary, point: Tensor, task: Task, *, is_near: bool, shortcut: Shortcut | None = None
    ) -> "Route":
        """`is_near` says that sweeps have reached the level at `point`. If they saw the signs, a `shortcut` goes on."""
        space = task.space
        if can_afford_matrix(space, summary.entries):
            # Damping would hold back a field, and leave its part to the single numbers beside it.
            return cls(Dense(summary, point, 0.0 if is_near or has_numbers_beside_fields(space) else None))
        if space.is_flat or not (summary.is_regularized or space.has_penalties):
            return cls(LeastSquares(summary, point))
        stepper = Proximal() if space.has_penalties else Secants()
        if space.has_priors and space.has_given_weights and summary.aim is not Aim.FOUND:
            return cls(Settle(summary._replace(weight=summary.given_weight(space) or 1.0), point, stepper))
        if space.has_priors and (space.has_gram or space.has_penalties):
            summary = summary._replace(length=_LENGTHS[0]) if _chooses_length(space) else summary
            return cls(Ladder.start(summary, point, stepper))
        # No weight takes out the noise that sweeps have fitted, so it must have been counted.
        walk = shortcut or Shortcut.start(summary, task.centre)
        if shortcut is not None or not is_metric_open(space) or summary.rows < space.size + LEAST_ROWS:
            return cls(walk)
        return cls(LeastSquares(summary._replace(dof=space.size), task.centre, Why.UNITS, _TRIED_STEPS), walk)

    @property
    def safe(self) -> Tensor | None:
        """The best point so far."""
        return self.otherwise.point if isinstance(self.otherwise, Settle | Closing) else self.solver.safe

    @property
    def has_begun(self) -> bool:
        """Whether the solver has a point of its own to go back to."""
        solver = self.solver
        return (
            not isinstance(solver, Closing)
            and (solver if isinstance(solver, Dense) else solver.stepper).base is not None
        )

    def told(self, sample: Sample | None, task: Task) -> "Route":
        """`sample` is None if the model has failed at the point."""
        assert not isinstance(self.solver, Closing)
        solver = self.solver.told(sample, task)
        if isinstance(solver, Shortcut | Ladder) and (chosen := solver.ending(task)) is not None:
            return self._after_walk(solver, chosen, task)
        if not isinstance(solver, Closing):
            return self._replace(solver=solver)
        if solver.reached is not Reached.OUT_OF_REACH:
            return Route(solver)
        summary = self.solver.summary._replace(aim=Aim.RESORT, level=Level(solver.misfit / solver.summary.rows))
        return Route(self.otherwise or Shortcut.start(summary, task.centre))

    def forgiving_more(self, former: Solver, task: Task) -> "Route":
        """Cauchy's loss has false minima, so it starts from the answer and the weight that Huber's has found."""
        solver, space = self.solver, task.space
        summary = solver.summary._replace(loss="cauchy")
        if summary.weight and not (space.has_priors and space.has_given_weights):
            offset = solver.point - task.centre
            size = 0.0 if space.has_penalties else dot(offset, summary.space(space).gram(offset))
            # That loss pulls half as hard, and the penalty must stay below what forgiving every entry would cost.
            summary = summary._replace(weight=summary.weight / max(2, summary.weight * size / _FORGIVEN / summary.rows))
        if isinstance(former, Dense):
            return Route(former.without_choosing(summary, solver.point))
        if space.has_penalties:
            return Route(Settle(summary, solver.point, Proximal()))
        return Route(
            Settle(summary, solver.point, Secants()) if summary.weight else LeastSquares(summary, solver.point)
        )

    def _after_walk(self, walk: Shortcut | Ladder, chosen: Chosen, task: Task) -> "Route":
        space, summary = task.space, chosen.summary
        if isinstance(walk, Shortcut) and walk.is_coarse(chosen.station, task):
            return self._replace(solver=Ladder.after(walk.trail, walk.stepper.top, task))
        # Where x has run away before the data showed a level, a variance that falls with the misfit is no new scale.
        is_rescaled = chosen.is_out_of_scale and (summary.level.found or not summary.is_held_back)
        if is_rescaled and self.walks < _MOST_WALKS:
            return self._replace(solver=_again(walk, summary, chosen, task), walks=self.walks + 1)
        if isinstance(walk, Ladder) and space.has_priors:
            return self._after_length(walk, chosen, task)
        stations, stepper = walk.trail.stations, walk.stepper.for_other_data()
        if isinstance(walk, Shortcut):
            answer: Settle | Closing = walk.closing(chosen, task)
            last, most_steps = stations[-1], _EXTRA_STEPS + walk.head_start + int(stations[-1].least)
        else:
            answer, last, most_steps = Settle(summary, chosen.station.point, stepper), chosen.station, _TRIED_STEPS
        if space.has_priors or summary.is_held_back or summary.aim is Aim.RESORT or not _may_be_fit(walk, last, task):
            return Route(answer)
        assert isinstance(stepper, Secants)
        fit = summary._replace(weight=0.0, dof=space.size)
        return Route(LeastSquares(fit, stations[-1].point, Why.COUNT, most_steps, stepper), answer)

    def _after_length(self, walk: Ladder, chosen: Chosen, task: Task) -> "Route":
        """Shorter lengths are tried for as long as they gain."""
        if (rival := self.rival) is not None:
            variance, new, old = chosen.summary.level.variance, chosen.station, rival.station
            fall = old.misfit - new.misfit + 2 * variance * (old.dof - new.dof)
            chosen = chosen if is_significant(fall, chosen.summary.dof, variance) else rival
        space, summary = task.space, chosen.summary
        if _chooses_length(space) and _LENGTHS[-1] < summary.length == walk.summary.length:
            shorter = summary._replace(length=next(length for length in _LENGTHS if length < summary.length))
            return Route(_again(walk, shorter, chosen, task), rival=chosen, walks=self.walks)
        summary = summary._replace(weight=summary.given_weight(space) or summary.weight)
        # A proximal chain goes on where it is; but at the last weights, a forgiving loss has begun to fit outliers.
        point = walk.point if space.has_penalties and summary.loss == "squares" else chosen.station.point
        # Pairs hold only for their own length.
        return Route(Settle(summary, point, walk.stepper.for_other_data() if rival is None else Secants()))


def _may_be_fit(walk: Shortcut | Ladder, last: Station, task: Task) -> bool:
    """By the count at the `last` station; or, where that is too uncertain, by steps that have shrunk fast."""
    stations, size = walk.trail.stations, task.space.size
    middle, early = (next(one for one in stations if one.least >= share * last.least) for share in (2 / 3, 1 / 3))
    is_shrinking = norm(last.point - middle.point) <= norm(middle.point - early.point) / 4
    doubt = (2 + is_shrinking) * walk.trail.doubt_at(last.misfit)
    return min(walk.summary.rows, last.dof + doubt) >= size and (is_shrinking or doubt <= size)


def _again(walk: Shortcut | Ladder, summary: Summary, chosen: Chosen, task: Task) -> Shortcut | Ladder:
    if isinstance(walk, Shortcut) or not task.space.has_priors:
        return Shortcut(walk.trail.afresh(summary, FAINT, summary.level.variance), task.centre, Secants())
    stepper = walk.stepper.for_other_data() if task.space.has_penalties else Secants()
    return Ladder(walk.trail.afresh(summary, walk.trail.share, summary.level.variance), chosen.station.point, stepper)


def _chooses_length(space: ParameterSpace) -> bool:
    return has_open_length(block.prior for block in space.blocks) and not space.has_penalties
