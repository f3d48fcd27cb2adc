"""The cheapest step of `alpha="auto"`: one forward and one backward pass, and no trial.

For a linear model, a solution z has ⟨A* r, x − z⟩ ≈ ‖r‖² − δ². That is the Levenberg-Marquardt step for the scalar
equation ‖r‖ = δ. It is added to the recent cuts, and x is projected onto all of them.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchlmk.derivatives.operator import without
from torchlmk.optim.auto.cuts import Cuts, capacity
from torchlmk.optim.visit import Visit
from torchlmk.space.vectors import norm

#: A cut goes this share of the way, which leaves room for nonlinearity.
RELAXATION = 0.8
#: Unknowns that the gradients keep neglecting take longer steps, by the root of their neglect, up to this floor.
BALANCE, _FLOOR = 0.5, 0.03
#: The balance sets in over this many cycles, so that short runs keep the Euclidean metric,
_ONSET = 8
#: and remembers the gradients of about this many.
_MEMORY = 10
#: The metric changes once in a cycle, but at most once in this many steps.
_RENEWAL = 4


class Projections(NamedTuple):
    cuts: Cuts
    squares: Tensor | None = None  # the running sum of the gradients' squares, each of unit length
    units: Tensor | None = None


def project(visit: Visit, former: Projections | None, count: int) -> Projections | None:
    """Take the step. None if the cuts have no point in common."""
    assert visit.noise is not None
    space, size = visit.space, visit.equation.norm
    state = former or Projections(Cuts.none(visit.origin, capacity(space, count)))
    descent = without(visit.jacobian.gradient, visit.held).neg()
    if space.euclidean and BALANCE and not space.has_penalties:
        state = _balanced(visit, state, descent, count)
        space = space.in_units(state.units)
    depth = RELAXATION * (size - visit.noise) * (1 + visit.noise / size)
    cuts = state.cuts.with_cut(descent, space.inverse_gram(descent, visit.held), visit.origin, depth)
    move = None if cuts is state.cuts else cuts.projection(space, visit.held)
    if move is None or not math.isfinite(norm(move)):
        return None
    visit.move_to(space.clamp(space.scale_by_lr(move).add_(visit.origin)))
    return state._replace(cuts=cuts)


def _balanced(visit: Visit, state: Projections, descent: Tensor, count: int) -> Projections:
    squares = (descent / (visit.gradient_norm or 1.0)).square_()
    if state.squares is not None:
        squares.add_(state.squares, alpha=1 - 1 / (_MEMORY * count + _RENEWAL))
    added = state.cuts.added
    if not added or added % max(count, _RENEWAL):
        return state._replace(squares=squares)
    power = BALANCE * min(1.0, added / count / _ONSET)
    units = torch.pow(squares / squares.mean() + _FLOOR, -power / 2)
    return Projections(state.cuts.in_metric(visit.space.in_units(units)), squares, units)
