"""One step of `alpha="auto"`, as docs/method.md describes it."""

import math
from typing import Any

from torchlmk.inner.choice import Plan
from torchlmk.optim.auto.cuts import MOST, USUAL, Cuts, capacity
from torchlmk.optim.auto.projection import project
from torchlmk.optim.auto.state import Adaptation
from torchlmk.optim.auto.step import CheckedStep
from torchlmk.optim.inspection import neglects_an_unknown
from torchlmk.optim.visit import Update, Visit
from torchlmk.rules.brake import LONG_CYCLE
from torchlmk.rules.patience import BRIEF
from torchlmk.rules.record import squared, unit_of
from torchlmk.rules.units import (
    effects_of_blocks,
    following,
    has_unlike_blocks,
    may_take_columns,
    units_from_columns,
    units_from_sizes,
    units_of_blocks,
)
from torchlmk.space.vectors import MEMORY_BUDGET

#: A step that takes less than this share off its own ‖r‖² may be held back by the units.
_STUCK = 0.01
#: Named unknowns are balanced anew in so many cycles, whenever the effect of one has grown by the second factor.
_BALANCING_CYCLES, _OUTDATED = 3, 3.0


def is_projecting(visit: Visit, state: Adaptation, options: dict[str, Any]) -> bool:
    """Projections need a noise level to aim at. One number, or a network, has a direct solve that is as cheap."""
    has_aim = visit.noise or (visit.noise is not None and math.isnan(visit.threshold))
    if state.is_careful or not has_aim or visit.equation.rows == 1 or options["cg_steps"] or options["cg_tol"]:
        return False
    return bool(capacity(visit.space)) and not Plan(1).may_be_layered(visit.jacobian)


def auto_update(visit: Visit, state: Adaptation, options: dict[str, Any]) -> tuple[Update, Adaptation]:
    if state.is_new:
        # With fewer numbers than unknowns, the metric decides which solution is found.
        is_free, is_tall = _has_free_units(visit), visit.entries * options["num_equations"] >= visit.space.size
        units = units_from_sizes(visit.origin, lambda: visit.jacobian.columns) if is_free and is_tall else None
        state = state._replace(units=units, may_rescale=is_free, is_new=False)
    if state.may_rescale:
        state = state._replace(entries=state.entries + visit.entries)
    if state.columns is not None:
        state = state._replace(columns=state.columns.hypot(visit.jacobian.columns / unit_of(visit.threshold)))
    if (
        has_unlike_blocks(visit.space)
        and not state.has_column_units
        and state.balanced < _BALANCING_CYCLES * max(options["num_equations"], 2)
    ):
        state = _balance_blocks(visit, state)
    is_euclidean = visit.space.euclidean and not visit.space.has_priors
    visit.use_units(state.units)
    if state.joint is not None:
        return Update(), state._replace(joint=state.joint.gather(visit, unit_of(visit.threshold)))
    if state.conjugate is not None:
        return Update(), state._replace(conjugate=state.conjugate.gather(visit, unit_of(visit.threshold)))
    if is_projecting(visit, state, options):
        projections = project(visit, state.projections, options["num_equations"])
        if projections is not None:
            state = state.leaving(visit.origin)._replace(projections=projections)
            if _do_cuts_overflow(visit, projections.cuts, options["num_equations"]):
                # With no level to aim at, the finish is next.
                state = state.careful()._replace(has_projected=not visit.noise)
            return Update(), state
        state = state.careful()
    step = CheckedStep(visit, options, _cuts(visit, state, options["num_equations"]))
    may_rescale = is_euclidean and not state.has_column_units and visit.space.size > 1
    alpha = step.choose(state.reach, state.brake.alpha * unit_of(visit.threshold) ** 2)
    is_stuck = step.is_settled or (state.patience.idle >= BRIEF.cycles and step.possible() < _STUCK)
    is_neglecting = is_stuck and neglects_an_unknown(visit, step.possible())
    excess = visit.equation.norm / visit.threshold if visit.threshold > 0 else math.inf
    if is_neglecting and may_rescale and may_take_columns(excess, visit.entries, visit.space.size):
        units = units_from_columns(visit.jacobian.columns, visit.equation.norm)
        return auto_update(visit, state.in_column_units(units, is_careful=True), options)
    update = step.take(alpha)._replace(settled=step.is_settled and not is_neglecting)
    return update, _after(step, visit, state, options["num_equations"])


def _do_cuts_overflow(visit: Visit, cuts: Cuts, count: int) -> bool:
    """A lone equation's cuts span its Krylov space. Once they overflow, Krylov steps do better, except on bounds."""
    return count == 1 and len(cuts.rows) >= MOST and (visit.held is None or not visit.held.any())


def _has_free_units(visit: Visit) -> bool:
    is_free = visit.space.euclidean and not (visit.space.has_priors or has_unlike_blocks(visit.space))
    return is_free and not Plan(1).may_be_layered(visit.jacobian)


def _balance_blocks(visit: Visit, state: Adaptation) -> Adaptation:
    """An unknown may have no effect at first, or on some equations, so each one's largest effect so far counts."""
    effects = effects_of_blocks(visit.space, [visit.jacobian.probe])
    effects = list(map(max, effects, state.effects or effects))
    state = state._replace(balanced=state.balanced + 1)
    if state.effects and all(new <= _OUTDATED * old for new, old in zip(effects, state.effects, strict=True)):
        return state
    units = units_of_blocks(visit.space, effects)
    return state._replace(effects=effects, units=units, projections=None, conjugate=None, cuts=None, reach=None)


def _cuts(visit: Visit, state: Adaptation, count: int) -> Cuts | None:
    # The Krylov basis needs most of the memory. Once the brake is on, there is no common solution to enclose.
    kept = min(capacity(visit.space, MEMORY_BUDGET // 8), USUAL)
    if visit.noise is None or count == 1 or state.brake.alpha or not kept:
        return None
    return state.cuts or Cuts.none(visit.origin, kept)


def _after(step: CheckedStep, visit: Visit, state: Adaptation, count: int) -> Adaptation:
    brake, unit, units = state.brake, unit_of(visit.threshold), state.units
    misfit = squared(visit.equation.norm / unit)
    if step.decrease > 0:
        brake = brake.after_move(misfit * step.decrease, step.curvature / unit / unit)
    if math.isnan(visit.threshold) and count > LONG_CYCLE:
        brake = brake.after_steps(1, misfit, is_noise_known=False)
    if units is not None and count == 1 and not (state.has_column_units or state.effects):
        units = following(units, visit.space.read())
    promises = state.promises.after_step(misfit * step.decrease) if step.trials.is_unchecked else state.promises
    state = state.leaving(visit.origin) if count > 1 else state._replace(fallbacks=None)
    return state._replace(reach=step.reach, promises=promises, cuts=step.trials.cuts, brake=brake, units=units)
