"""The cheapest step of `alpha="auto"`: one forward and one backward pass, and no trial.

For a linear model, a solution z has ⟨A* r, x − z⟩ ≈ ‖r‖² − δ². That is the Levenberg-Marquardt step for the scalar
equation ‖r‖ = δ. It is added to the recent cuts, and x is projected onto all of them.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlmk.optim.auto.cuts import Cuts, capacity, lifetime
from torchlmk.optim.visit import Visit
from torchlmk.rules.noise import scatter
from torchlmk.rules.record import unit_of
from torchlmk.rules.units import are_unlike
from torchlmk.space.vectors import without

#: A model whose ‖r‖² misses a parabola by the first share is wholly nonlinear; by the second share of that, linear.
_NONLINEAR, _LINEAR = 0.1, 0.1
#: Unknowns that the gradients keep neglecting take longer steps, by the root of their neglect, up to this floor.
BALANCE, _FLOOR = 0.5, 0.03
#: The balance sets in over this many renewals. It spoils a linear model's Krylov space, so there it waits for need.
_ONSET, _LINEAR_ONSET = 2, 24
#: A run that takes longer may be held back by its units, so the floor then sinks, but stays clear of rounding noise.
SINKING, _LEAST_FLOOR = 0.7, 1e-6
#: It remembers the gradients of about this many cycles.
_MEMORY = 10
#: The metric changes once in a cycle, but at most once in this many steps.
_RENEWAL = 4
#: A balance of less than this power would change next to nothing.
_LEAST_POWER = 0.02


class Sighting(NamedTuple):
    """One equation at one point. Its next visit shows how far from linear the model is."""

    equation: int
    point: Tensor
    size: float  # ‖r‖
    gradient: Tensor  # of ‖r‖

    def nonlinearity(self, visit: Visit) -> float:
        """From 0 to 1. The trapezoidal rule gives the change in ‖r‖² exactly if the model is linear."""
        step, ratio = visit.origin - self.point, visit.equation.norm / self.size
        slopes = torch.stack([self.gradient @ step, visit.jacobian.gradient @ step]).tolist()
        before, after = slopes[0] / self.size, ratio * slopes[1] / self.size
        error, limit = abs((ratio - 1) * (ratio + 1) - before - after), _NONLINEAR * abs(after - before)
        return error / limit if error < limit else 1.0


class Projections(NamedTuple):
    cuts: Cuts
    first_size: float = 0.0  # the largest ‖r‖ of the first cycle, over its threshold
    sighting: Sighting | None = None
    nonlinearity: float | None = None  # the most so far
    squares: Tensor | None = None  # the running sum of the gradients' squares, each of unit length
    units: Tensor | None = None
    is_uneven: bool = False  # whether they differ so widely that the unknowns seem to have unlike units

    @property
    def is_plain(self) -> bool:
        """Whether the model has shown itself linear, and needs no balance."""
        return self.nonlinearity is not None and self.nonlinearity < _LINEAR and not self.is_uneven


def project(visit: Visit, former: Projections | None, count: int) -> Projections | None:
    """Take the step, for a gradient that is not zero. None if the cuts have no point in common."""
    assert visit.noise is not None
    space, size = visit.space, visit.equation.norm
    state = _watched(visit, former or Projections(Cuts.none(visit.origin, capacity(space))), count)
    slope = visit.jacobian.gradient_norm
    descent = visit.jacobian.gradient / -slope
    without(descent, visit.held, out=descent)
    if space.euclidean and BALANCE and not space.has_penalties:
        state = _balanced(visit, state, descent, count)
        space = space.in_units(state.units)
    # An equation with more noise than δ would cut the solution off.
    aim = visit.noise and min(visit.noise * (1 + scatter(visit.entries)), (visit.noise + visit.threshold) / 2)
    nonlinearity = 1.0 if state.nonlinearity is None else state.nonlinearity
    depth = (size - aim) * (1 + aim / size) / slope
    # The error of a linearization falls faster than the residual does.
    doubt = min(1.0, size / unit_of(visit.threshold) / state.first_size)
    direction = space.inverse_gram(descent, None if space.diagonal else visit.held)
    cuts = state.cuts.with_cut(descent, direction, visit.origin, depth, doubt, (visit.noise / size) ** 2)
    weights = None if cuts is state.cuts else cuts.weights(nonlinearity)
    if weights is None:
        return None
    move = space.inverse_gram(cuts.combined(weights), visit.held)
    visit.move_to(space.clamp(space.scale_by_lr(move).add_(visit.origin)))
    return state._replace(cuts=cuts.pruned(weights, lifetime(count, nonlinearity)))


def _watched(visit: Visit, state: Projections, count: int) -> Projections:
    size, sighting = visit.equation.norm, state.sighting
    if state.cuts.added < count:
        state = state._replace(first_size=max(state.first_size, size / unit_of(visit.threshold)))
    if state.nonlinearity == 1 or (sighting is not None and sighting.equation != visit.index):
        return state
    if sighting is not None:
        state = state._replace(nonlinearity=max(state.nonlinearity or 0.0, sighting.nonlinearity(visit)))
        if count > 1:
            # The equations may be of different kinds, so they take turns.
            return state._replace(sighting=None)
    return state._replace(sighting=Sighting(visit.index, visit.origin, size, visit.jacobian.gradient))


def _balanced(visit: Visit, state: Projections, descent: Tensor, count: int) -> Projections:
    squares = descent * descent
    if state.squares is not None:
        squares.add_(state.squares, alpha=1 - 1 / (_MEMORY * count + _RENEWAL))
    added = state.cuts.added
    if not added or added % max(count, _RENEWAL):
        return state._replace(squares=squares)
    renewals = added / max(count, _RENEWAL)
    is_uneven = state.nonlinearity != 1 and are_unlike(without(squares, visit.held).sqrt())
    state = state._replace(squares=squares, is_uneven=is_uneven)
    late = (renewals / _LINEAR_ONSET) ** 2 if is_uneven else 0.0
    power = BALANCE * min(1.0, max((state.nonlinearity or 0.0) * renewals / _ONSET, late))
    if power < _LEAST_POWER:
        return state
    floor = max(_LEAST_FLOOR, _FLOOR * SINKING ** max(0.0, renewals - _LINEAR_ONSET))
    units = torch.pow(squares / squares.mean() + floor, -power / 2)
    return state._replace(cuts=state.cuts.in_metric(visit.space.in_units(units)), units=units)
