"""The noise level of the equation at hand: as given, or as its data show it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from torchlmk.derivatives.adjoint import Traits
from torchlmk.derivatives.equation import Equation
from torchlmk.derivatives.jacobian import Jacobian
from torchlmk.inner.ritz import Quadrature
from torchlmk.rules.level import level_without_matrix
from torchlmk.rules.losses import forgiving
from torchlmk.rules.noise import PAPER_TAU, Likeness, check_rows, scatter, tau_for
from torchlmk.space.vectors import without

#: Nonlinearity passes for noise, so a level is found anew before it lopes a residual that has fallen by this factor,
_STALE = 1.5
#: and an equation that showed none is asked again after this one.
_RETRY = 10.0


class Tolerance(NamedTuple):
    noise: float | None = None  # δ
    threshold: float = math.nan  # τ·δ
    entries: int = 0  # that hold noise, if gaps have been looked for


class Finding(NamedTuple):
    std: float | None  # of one entry
    residual: float  # the root mean square of r when it was found


class Findings(NamedTuple):
    """What `delta="auto"` has found, by equation, with the first iterate as `start`."""

    start: Tensor | None = None
    by_equation: dict[int, Finding] = {}  # noqa: RUF012 (never edited)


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


def with_loss(equation: Equation, options: dict[str, Any], index: int, loss: str | None) -> Equation:
    """The equation whose plain squares are that `loss`."""
    return equation if loss is None else forgiving(equation, loss, loss_scale(options, index, equation.rows))


def loss_scale(options: dict[str, Any], index: int, rows: int) -> float:
    """The standard deviation of an entry's noise, beyond which a loss forgives."""
    return options["noise_std"][index] if options["noise_std"] else options["delta"][index] / math.sqrt(rows)


def found_level(
    options: dict[str, Any], index: int, jacobian: Jacobian, findings: Findings
) -> tuple[Tolerance, Findings]:
    equation = jacobian.equation
    check_rows([equation.rows], "in each equation")
    entries = noisy_entries(equation, jacobian.traits, lambda: jacobian)
    tau = min(options["tau"] or math.inf, tau_for(entries, options["num_equations"]))
    tau = options["tau"] if options["is_tau_given"] else tau
    size, former = equation.norm / math.sqrt(entries), findings.by_equation.get(index)
    start = jacobian.space.read() if findings.start is None else findings.start
    if former is None or (
        size < former.residual / _RETRY
        if former.std is None
        else size < min(tau * former.std, former.residual / _STALE)
    ):
        former = Finding(_find_std(jacobian, start), size)
        findings = Findings(start, findings.by_equation | {index: former})
    if former.std is None:
        return Tolerance(0.0), findings
    noise = former.std * math.sqrt(entries)
    if equation.norm < tau * noise and (share := Likeness().joined_by(jacobian.ranks.stack(jacobian.unit)).share()):
        # Only the part that is not correlated can be noise.
        noise = equation.norm * math.sqrt(1 - min(share, 1 - jacobian.eps))
        return Tolerance(noise, noise, entries), findings
    return Tolerance(noise, tau * noise, entries), findings


def _find_std(jacobian: Jacobian, start: Tensor) -> float | None:
    """By the linear model's residual at the `start`, in which no step has removed any noise."""
    jacobian.prepare_products()
    point = jacobian.space.read()
    held = jacobian.space.held(point, jacobian.gradient, with_idle_groups=True)
    residual = jacobian.unit - jacobian.push(without(point - start, held)) / jacobian.equation.norm
    signs = without(jacobian.signs().sign(), jacobian.gaps())
    found = level_without_matrix(Quadrature(jacobian, held, residual), Quadrature(jacobian, held, signs)).found
    return found and jacobian.equation.norm * math.sqrt(found)


def noisy_entries(equation: Equation, traits: Traits, linearize: Callable[[], Jacobian]) -> int:
    """The rows that are not gaps. Zeros are examined only if their number has changed by more than noise scatters."""
    zeros = equation.zeros()
    if abs(zeros - traits.gaps) <= equation.rows * scatter(equation.rows) or zeros == equation.rows:
        return equation.rows - min(zeros, traits.gaps, equation.rows - 1)
    jacobian = linearize()
    jacobian.traits = jacobian.traits._replace(gaps=int(jacobian.ranks.total(int(jacobian.gaps().sum()))))
    return equation.rows - jacobian.traits.gaps
