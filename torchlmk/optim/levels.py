"""The noise level of the equation at hand: as given, or as its data show it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from torchlmk.derivatives.adjoint import Traits
from torchlmk.derivatives.equation import Equation
from torchlmk.derivatives.jacobian import Jacobian
from torchlmk.derivatives.operator import View
from torchlmk.optim.audit import Audit, Reading
from torchlmk.rules.noise import LEAST_ROWS, PAPER_TAU, TOO_LOW, check_rows, correlated_share, scatter, tau_for
from torchlmk.rules.pool import Pool
from torchlmk.rules.units import units_from_columns
from torchlmk.rules.weight import Weighing, weigh
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.vectors import without

#: Nonlinearity passes for noise, so a level is found anew before it lopes a residual that has fallen by this factor,
_STALE = 1.5
#: and an equation that showed none is asked again after this one.
_RETRY = 10.0
#: Sweeps add what a restart lacks, but take no noise out of it, so it has this many times the best weight.
_CAUTION = 10.0


class Level(NamedTuple):
    noise: float | None = None  # δ
    threshold: float = math.nan  # τ·δ
    entries: int = 0  # that hold noise, if gaps have been looked for


class Finding(NamedTuple):
    std: float | None  # of one entry
    residual: float  # the root mean square of r when it was found


class Findings(NamedTuple):
    """What `delta="auto"` has found, by equation, with the first iterate as `start`; or the tests of a given level."""

    start: Tensor | None = None
    by_equation: dict[int, Finding] = {}  # noqa: RUF012 (never edited)
    audit: Audit | None = None
    pool: Pool = Pool()


def given_level(
    options: dict[str, Any], index: int, equation: Equation, traits: Traits, linearize: Callable[[], Jacobian]
) -> Level:
    tau, count = options["tau"], options["num_equations"]
    if options["noise_std"] is not None:
        entries = _noisy_entries(equation, traits, linearize)
        noise = options["noise_std"][index] * math.sqrt(entries)
        return Level(noise, noise * (tau or tau_for(entries, count)), entries)
    if options["delta"] is None:
        return Level()
    # This δ bounds the noise, so no τ beyond the paper's is needed.
    noise = options["delta"][index]
    return Level(noise, noise * (tau or min(PAPER_TAU, tau_for(equation.rows, count))))


def audited_level(level: Level, index: int, audit: Audit, linearize: Callable[[], Jacobian]) -> tuple[Level, Audit]:
    if audit.factors is None:
        reading = audit.readings.get(index) or _read_level(linearize(), level.noise or 0.0, audit.start)
        if audit.restart is None and reading.ratio > TOO_LOW:
            audit = audit._replace(restart=_regularized(linearize(), reading, audit.start))
        return level, audit._replace(readings=audit.readings | {index: reading})
    factor = audit.factors.get(index, 1.0)
    return Level(level.noise and factor * level.noise, factor * level.threshold, level.entries), audit


def found_level(options: dict[str, Any], index: int, jacobian: Jacobian, findings: Findings) -> tuple[Level, Findings]:
    equation = jacobian.equation
    check_rows([equation.rows], "in each equation")
    entries = _noisy_entries(equation, jacobian.traits, lambda: jacobian)
    tau = min(options["tau"] or math.inf, tau_for(entries, options["num_equations"]))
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
        return Level(0.0), findings
    noise = former.std * math.sqrt(entries)
    if equation.norm < tau * noise and (share := correlated_share([jacobian.ranks.stack(jacobian.unit)])):
        # Only the part that is not correlated can be noise.
        noise = equation.norm * math.sqrt(1 - min(share, 1 - jacobian.eps))
        return Level(noise, noise, entries), findings
    return Level(noise, tau * noise, entries), findings


def _find_std(jacobian: Jacobian, start: Tensor) -> float | None:
    noise = _weigh_from(start, jacobian.space, jacobian)[0].noise
    return jacobian.equation.norm * math.sqrt(noise.variance) if noise.is_known else None


def _read_level(jacobian: Jacobian, delta: float, start: Tensor) -> Reading:
    equation = jacobian.equation
    entries = equation.rows - jacobian.traits.gaps
    reading = Reading(delta / math.sqrt(entries))
    if entries < LEAST_ROWS or not (delta and equation.norm):
        return reading
    # The signal of an unknown whose units make its column small would pass for noise.
    space = jacobian.space.in_units(units_from_columns(jacobian.columns, 1.0) if jacobian.space.euclidean else None)
    choice, residual, held = _weigh_from(start, space, jacobian)
    residual = residual + jacobian.push(space.inverse_gram(choice.data.covector(choice.weight), held))
    # What a local minimum leaves is out of the model's reach too, but it is no noise.
    if not choice.noise.is_known or correlated_share([jacobian.ranks.stack(residual)], choice.dof / entries):
        return reading
    found = equation.norm * math.sqrt(choice.noise.variance)
    return reading._replace(found=found, spare=round(entries - choice.dof))


def _regularized(jacobian: Jacobian, reading: Reading, start: Tensor) -> Tensor:
    """The linear model's solution at the level found. A penalty needs its dual point, which only the `start` has."""
    space, size = jacobian.space, jacobian.equation.norm
    if space.has_penalties:
        return start
    choice, _, held = _weigh_from(start, space, jacobian, ((reading.found or 0.0) / size) ** 2)
    point, step = space.read(), space.inverse_gram(choice.data.covector(_CAUTION * choice.weight), held)
    return space.clamp(point + without(start - point + size * step, held))


def _weigh_from(
    start: Tensor, space: ParameterSpace, jacobian: Jacobian, variance: float | None = None
) -> tuple[Weighing, Tensor, Tensor | None]:
    """By the linear model's residual at the `start`, in which no step has removed any noise; it is returned too."""
    jacobian.prepare_products()
    point = space.read()
    held = space.held(point, jacobian.gradient, with_idle_groups=True)
    residual = jacobian.unit - jacobian.push(without(point - start, held)) / jacobian.equation.norm
    probe = without(jacobian.signs().sign(), jacobian.gaps())
    choice = weigh(View(jacobian, space), held, residual, probe, variance, is_trusted=True, confirms=variance is None)
    return choice, residual, held


def _noisy_entries(equation: Equation, traits: Traits, linearize: Callable[[], Jacobian]) -> int:
    """The rows that are not gaps. Zeros are examined only if their number has changed by more than noise scatters."""
    zeros = equation.zeros()
    if abs(zeros - traits.gaps) <= equation.rows * scatter(equation.rows) or zeros == equation.rows:
        return equation.rows - min(zeros, traits.gaps, equation.rows - 1)
    jacobian = linearize()
    jacobian.traits = jacobian.traits._replace(gaps=int(jacobian.ranks.total(int(jacobian.gaps().sum()))))
    return equation.rows - jacobian.traits.gaps
