"""The noise level of the equation at hand: as given, or as its data show it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from torchlmk.derivatives.adjoint import Traits
from torchlmk.derivatives.equation import Equation
from torchlmk.derivatives.jacobian import Jacobian
from torchlmk.inner.ritz import Quadrature
from torchlmk.objective.discrepancy import PAPER_TAU, check_rows, scatter, tau_for
from torchlmk.objective.losses import robustified, winsorized
from torchlmk.objective.noise import given_deltas, loss_scale, stated_losses
from torchlmk.objective.whiteness import Autocorrelation
from torchlmk.rules.variance import level_by_lanczos
from torchlmk.space.vectors import without

#: Nonlinearity passes for noise, so a level is found anew before it lopes a residual that has fallen by this factor.
#: Empirical.
_STALE = 1.5
#: The fall after which an equation that showed no level is examined again. Empirical.
_RETRY = 10.0


class Tolerance(NamedTuple):
    noise: float | None = None  # δ
    threshold: float = math.nan  # τ·δ
    entries: int = 0  # that hold noise, if gaps have been looked for


class FoundLevel(NamedTuple):
    std: float | None  # of one entry
    residual: float  # the root mean square of r when it was found


class FoundLevels(NamedTuple):
    """What `delta="auto"` has found, by equation, with the first iterate as `start`."""

    start: Tensor | None = None
    by_equation: dict[int, FoundLevel] = {}  # noqa: RUF012 (never edited)


def given_level(
    options: dict[str, Any], index: int, equation: Equation, traits: Traits, linearize: Callable[[], Jacobian]
) -> Tolerance:
    tau, count = options["tau"], options["num_equations"]
    if options["noise_std"] is not None:
        entries = noisy_entries(equation, traits, linearize)
        noise = options["noise_std"][index] * math.sqrt(entries)
        return Tolerance(noise, noise * (tau or tau_for(entries, count)), entries)
    if options["delta"] is None:
        return Tolerance()
    # This δ bounds the noise, so no τ beyond the paper's is needed.
    noise = options["delta"][index]
    return Tolerance(noise, noise * (tau or min(PAPER_TAU, tau_for(equation.rows, count))))


def with_loss(equation: Equation, options: dict[str, Any], index: int) -> Equation:
    """The equation whose plain squares are the caller's loss."""
    if options["robust"] is None:
        return equation
    return robustified(equation, stated_losses(options)[index], _loss_scale(equation, options, index))


def without_outliers(equation: Equation, options: dict[str, Any], index: int) -> Equation:
    """For a sweep before a finish, which minimizes the robust loss itself."""
    is_robust = stated_losses(options)[index] != "squares"
    return winsorized(equation, _loss_scale(equation, options, index)) if is_robust else equation


def _loss_scale(equation: Equation, options: dict[str, Any], index: int) -> float:
    return loss_scale(options["noise_std"], given_deltas(options), index, equation.rows)


def found_level(
    options: dict[str, Any], index: int, jacobian: Jacobian, found_levels: FoundLevels
) -> tuple[Tolerance, FoundLevels]:
    equation = jacobian.equation
    check_rows([equation.rows], "in each equation")
    entries = noisy_entries(equation, jacobian.traits, lambda: jacobian)
    tau = min(options["tau"] or math.inf, tau_for(entries, options["num_equations"]))
    tau = options["tau"] if options["is_tau_given"] else tau
    size, former = equation.norm / math.sqrt(entries), found_levels.by_equation.get(index)
    start = jacobian.space.read() if found_levels.start is None else found_levels.start
    if former is None or (
        size < former.residual / _RETRY
        if former.std is None
        else size < min(tau * former.std, former.residual / _STALE)
    ):
        former = FoundLevel(_find_std(jacobian, start), size)
        found_levels = FoundLevels(start, found_levels.by_equation | {index: former})
    if former.std is None:
        return Tolerance(0.0), found_levels
    noise = former.std * math.sqrt(entries)
    if equation.norm < tau * noise and (
        share := Autocorrelation().including(jacobian.ranks.stack(jacobian.unit)).share()
    ):
        # Only the part that is not correlated can be noise.
        noise = equation.norm * math.sqrt(1 - min(share, 1 - jacobian.eps))
        return Tolerance(noise, noise, entries), found_levels
    return Tolerance(noise, tau * noise, entries), found_levels


def _find_std(jacobian: Jacobian, start: Tensor) -> float | None:
    """By the linear model's residual at the `start`, in which no step has removed any noise."""
    jacobian.prepare_products()
    point = jacobian.space.read()
    active = jacobian.space.active_bounds(point, jacobian.gradient, with_frozen_groups=True)
    residual = jacobian.unit - jacobian.jvp(without(point - start, active)) / jacobian.equation.norm
    signs = without(jacobian.signs().sign(), jacobian.gaps())
    found = level_by_lanczos(Quadrature(jacobian, active, residual), Quadrature(jacobian, active, signs)).found
    return found and jacobian.equation.norm * math.sqrt(found)


def noisy_entries(equation: Equation, traits: Traits, linearize: Callable[[], Jacobian]) -> int:
    """The rows that are not gaps. Zeros are examined only if their number has changed by more than noise scatters."""
    zeros = equation.zeros()
    if abs(zeros - traits.gaps) <= equation.rows * scatter(equation.rows) or zeros == equation.rows:
        return equation.rows - min(zeros, traits.gaps, equation.rows - 1)
    jacobian = linearize()
    jacobian.traits = jacobian.traits._replace(gaps=int(jacobian.ranks.total(int(jacobian.gaps().sum()))))
    return equation.rows - jacobian.traits.gaps
