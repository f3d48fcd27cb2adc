"""`alpha="auto"` as a whole: what it carries from step to step, and its say at the end of a cycle.

Its memory holds each named tuple as a dict, which is the form that a checkpoint can store.
"""

import math
from typing import Any

from torch import Tensor

from torchlmk.optim.auto.best import FEW_UNKNOWNS, Best
from torchlmk.optim.auto.brake import Brake
from torchlmk.optim.auto.cuts import Cuts, capacity
from torchlmk.optim.auto.damping import AutoStep
from torchlmk.optim.auto.joint import MAX_UNKNOWNS, Joint
from torchlmk.optim.auto.plateau import Plateau
from torchlmk.optim.stateful import Run
from torchlmk.optim.visit import Update, Visit
from torchlmk.rules import stopping
from torchlmk.rules.record import Finding, Step
from torchlmk.rules.status import Status
from torchlmk.rules.stopping import Progress, Verdict
from torchlmk.space.parameters import ParameterSpace

#: Without a noise level, the brake does not wait for the end of a cycle that is longer than this.
_LONG_CYCLE = 16
#: A small system that has not converged in this many cycles goes on with joint steps.
_SLOW_CYCLES = 20


def is_gathering(memory: dict[str, Any]) -> bool:
    """Whether this cycle collects all equations for a joint step, those that fit included."""
    return memory.get("joint") is not None


def auto_update(visit: Visit, memory: dict[str, Any], options: dict[str, Any]) -> Update:
    """Take one step."""
    count, unit = options["num_equations"], _unit(visit.threshold)
    if is_gathering(memory):
        return Update(memory={"joint": Joint(**memory["joint"]).gather(visit, unit)._asdict()})
    brake, cuts = Brake(**memory.get("brake", {})), None
    # Once the brake is on, the equations have no common solution for the cuts to enclose.
    if visit.noise is not None and count > 1 and not brake.alpha and capacity(visit.space):
        cuts = Cuts(**memory["cuts"]) if memory.get("cuts") else Cuts.none(visit.origin)
    step = AutoStep(visit, options, memory.get("units", count == 1 and not visit.noise), cuts)
    least_alpha = brake.alpha * unit * unit
    if options["delta"] == "auto" and visit.equation.norm <= 1.05 * visit.threshold:
        # The whiteness test may have raised a false alarm, and a sudden fall of α would then amplify pure noise.
        least_alpha = max(least_alpha, memory.get("alpha", 0.0) / 3)
    update = step.take(memory.get("reach"), least_alpha)
    misfit = _squared(visit.equation.norm / unit)
    if step.decrease > 0:
        brake = brake.after_move(misfit * step.decrease, step.curvature / unit / unit)
    if visit.noise is None and count > _LONG_CYCLE:
        brake = brake.after_steps(1, misfit, is_noise_known=False)
    learned = {"reach": step.reach, "units": step.units, "alpha": update.alpha if visit.moved else 0.0}
    return update._replace(
        memory=learned | {"brake": brake._asdict(), "cuts": step.trials.cuts and step.trials.cuts._asdict()}
    )


def auto_review(
    run: Run, steps: list[Step], space: ParameterSpace, start: Tensor, end: Tensor, is_loss: bool
) -> tuple[Run, Tensor]:
    """The run after a cycle of `steps` from `start` to `end`, and the point to go on from."""
    memory, verdict = run.memory, run.verdict
    if verdict.status is Status.CONVERGED:
        return run, end
    is_unknown = all(math.isnan(step.threshold) for step in steps)
    is_aimed = any(step.threshold > 0 for step in steps)
    scaled = [step.residual / _unit(step.threshold) for step in steps]
    misfit, best = sum(map(_squared, scaled)), Best(**memory.get("best", {}))
    if not is_unknown:
        best = best.offered(start, math.hypot(*scaled))
    memory = memory | {"best": best._asdict()}
    if is_gathering(memory):
        return _review_jointly(run._replace(memory=memory), steps, space, end, math.hypot(*scaled), is_unknown)
    brake = former_brake = Brake(**memory.get("brake", {}))
    if not (is_unknown and len(steps) > _LONG_CYCLE):
        brake = brake.after_steps(len(steps), misfit, is_noise_known=not is_unknown)
    excess = sum(_squared(r - (step.threshold > 0)) for r, step in zip(scaled, steps, strict=True) if not step.loped)
    pace = min(1.0, max(float(block.group["lr"]) for block in space.blocks))
    plateau = Plateau(**memory.get("plateau", {})).after_cycle(misfit, excess, pace)
    run = run._replace(memory=memory | {"brake": brake._asdict(), "plateau": plateau._asdict()})
    # A lone equation that falls steadily towards its least-squares solution may take its time.
    if verdict.status is Status.RUNNING and plateau.is_exhausted(len(steps)) and (is_aimed or len(steps) > 1):
        verdict = stopping.stalled(steps)
    # Joint steps would fit the noise with many unknowns, and would slow down a network that is still learning.
    is_small = len(steps) > 1 and space.size <= (FEW_UNKNOWNS if is_aimed else MAX_UNKNOWNS) and not is_loss
    is_slow = plateau.cycles >= _SLOW_CYCLES and all(parameter.ndim < 2 for parameter in space.parameters)
    can_move = any(step.finding != Finding.FLAT for step in steps if not step.loped)
    if is_small and can_move and "joint" not in memory and (is_slow or verdict.status is Status.STALLED):
        return run._replace(memory=run.memory | {"joint": {}}, verdict=Verdict(), progress=Progress()), end
    if verdict.status is Status.STALLED:
        return _stall(run, verdict, end)
    # Noise that has been fitted stays in the iterate, so the gentler steps start again from before it.
    return run, best.unless_strayed(end) if brake.alpha > former_brake.alpha else end


def _review_jointly(
    run: Run, steps: list[Step], space: ParameterSpace, end: Tensor, misfit: float, is_unknown: bool
) -> tuple[Run, Tensor]:
    run = run._replace(verdict=Verdict(), progress=Progress(largest_size=run.progress.largest_size, inspecting=True))
    over = run._replace(memory=run.memory | {"joint": None})
    if all(step.residual < step.threshold or (step.finding == Finding.EXACT and not step.threshold) for step in steps):
        return over, end
    joint, point = Joint(**run.memory["joint"]).advance(space, end, misfit)
    if joint.is_settled and is_unknown:
        return over._replace(verdict=stopping.LEAST_SQUARES), point
    if joint.is_settled or joint.has_failed:
        verdict = stopping.judge(steps, Progress(resting_cycles=stopping.RESTING_CYCLES))
        return (
            _stall(over, verdict, point)
            if verdict.status is Status.STALLED
            else (over._replace(verdict=verdict), point)
        )
    return run._replace(memory=run.memory | {"joint": joint._asdict()}), point


def _stall(run: Run, verdict: Verdict, end: Tensor) -> tuple[Run, Tensor]:
    """End at the best iterate. Should the caller go on, that part of the run is judged on its own."""
    best = Best(**run.memory["best"])
    run = run._replace(memory=run.memory | {"best": {}, "plateau": {}}, verdict=verdict)
    if best.closest is None:
        return run, end
    verdict = verdict._replace(message=f"{verdict.message} The parameters hold the best iterate.")
    return run._replace(verdict=verdict), best.unless_strayed(best.closest)


def _unit(threshold: float) -> float:
    return threshold if threshold > 0 else 1.0


def _squared(value: float) -> float:
    return min(value, 1e150) ** 2
