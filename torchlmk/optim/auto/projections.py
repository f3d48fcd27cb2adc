"""Sweeps by projections, the cheapest step: one forward and one backward pass, and no trial.

For a linear model, a solution z has ⟨A* r, x − z⟩ ≈ ‖r‖² − δ². That is the Levenberg-Marquardt step for the scalar
equation ‖r‖ = δ. It is added to the recent cuts, and x is projected onto all of them.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlmk.inner.choice import Policy
from torchlmk.objective.discrepancy import scatter
from torchlmk.optim.auto.cuts import Cuts, capacity, lifetime
from torchlmk.optim.auto.trust_region import TrustRegion
from torchlmk.optim.visit import Visit
from torchlmk.rules.record import unit_of
from torchlmk.space.vectors import without

#: The relative error of the trapezoidal rule for ‖r‖² at which a model's nonlinearity is 1, the most. Empirical.
_NONLINEAR = 0.1
#: The nonlinearity below which it counts as linear. Empirical.
_LINEAR = 0.04
#: A nonlinear model's steps are scaled as in AdaGrad (Duchi, Hazan and Singer, 2011). This is its ε, as a share of the
#: mean square. Empirical.
_ADAGRAD_EPS = 0.03
#: The cycles whose gradients it remembers. Empirical.
_MEMORY = 10
#: It is renewed once in a cycle, but at most once in this many steps. Empirical.
_RENEWAL = 4


def can_project(visit: Visit, options: dict[str, Any]) -> bool:
    """Projections need a noise level to aim at. One number, or a network, has a direct solve that is as cheap."""
    has_aim = visit.noise or (visit.noise is not None and math.isnan(visit.threshold))
    if not has_aim or visit.equation.rows == 1 or options["cg_steps"] or options["cg_tol"]:
        return False
    return bool(capacity(visit.space)) and not Policy(1).may_be_layered(visit.jacobian)


class Secant(NamedTuple):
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
    cuts: Cuts | None = None
    first_size: float = 0.0  # the largest ‖r‖ of the first cycle, over its threshold
    secant: Secant | None = None
    nonlinearity: float | None = None  # the most so far
    squares: Tensor | None = None  # the running sum of the gradients' squares, each of unit length
    adagrad: Tensor | None = None  # the scaling that they give
    trust_region: TrustRegion = TrustRegion()  # for the equations that cannot be projected on

    @property
    def has_shown_linearity(self) -> bool:
        return self.nonlinearity is not None and self.nonlinearity < _LINEAR

    def visit(self, visit: Visit, count: int, is_metric_open: bool) -> "Projections | None":
        """Take the step, for a gradient that is not zero. None if the cuts have no point in common."""
        assert visit.noise is not None
        space, size = visit.space, visit.equation.norm
        former = self.cuts or Cuts.none(visit.origin, capacity(space))
        state = self._with_secant(visit, count)
        if former.added < count:
            state = state._replace(first_size=max(state.first_size, size / unit_of(visit.threshold)))
        slope = visit.jacobian.gradient_norm
        descent = visit.jacobian.gradient / -slope
        without(descent, visit.active, out=descent)
        if is_metric_open:
            state = state._replace(cuts=former)._with_adagrad(visit, descent, count)
            space, former = space.scaled(state.adagrad), state.cuts or former
        # An equation with more noise than δ would cut the solution off.
        aim = visit.noise and min(visit.noise * (1 + scatter(visit.entries)), (visit.noise + visit.threshold) / 2)
        nonlinearity = 1.0 if state.nonlinearity is None else state.nonlinearity
        depth = (size - aim) * (1 + aim / size) / slope
        # The error of a linearization falls faster than the residual does.
        doubt = min(1.0, size / unit_of(visit.threshold) / state.first_size)
        direction = space.inverse_gram(descent, None if space.diagonal else visit.active)
        cuts = former.with_cut(descent, direction, visit.origin, depth, doubt, (visit.noise / size) ** 2)
        weights = None if cuts is former else cuts.weights(nonlinearity)
        if weights is None:
            return None
        move = space.inverse_gram(cuts.combined(weights), visit.active)
        visit.move_to(space.clamp(space.scale_by_lr(move).add_(visit.origin)))
        return state._replace(cuts=cuts.pruned(weights, lifetime(count, nonlinearity)))

    def _with_adagrad(self, visit: Visit, descent: Tensor, count: int) -> "Projections":
        assert self.cuts is not None
        squares = descent * descent
        if self.squares is not None:
            squares.add_(self.squares, alpha=1 - 1 / (_MEMORY * count + _RENEWAL))
        renewals, rest = divmod(self.cuts.added, max(count, _RENEWAL))
        # It sets in gently, and never on a linear model, whose Krylov space it would spoil.
        power = min(1.0, (self.nonlinearity or 0.0) * renewals / 2)
        if rest or power < _LINEAR:
            return self._replace(squares=squares)
        adagrad = torch.pow(squares / squares.mean() + _ADAGRAD_EPS, -power / 4)
        return self._replace(cuts=self.cuts.in_metric(visit.space.scaled(adagrad)), squares=squares, adagrad=adagrad)

    def _with_secant(self, visit: Visit, count: int) -> "Projections":
        state, secant = self, self.secant
        if self.nonlinearity == 1 or (secant is not None and secant.equation != visit.index):
            return state
        if secant is not None:
            state = state._replace(nonlinearity=max(self.nonlinearity or 0.0, secant.nonlinearity(visit)))
            if count > 1:
                # The equations may be of different kinds, so they take turns.
                return state._replace(secant=None)
        return state._replace(secant=Secant(visit.index, visit.origin, visit.equation.norm, visit.jacobian.gradient))
