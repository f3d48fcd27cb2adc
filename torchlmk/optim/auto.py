"""`alpha="auto"` as a whole: what it carries from step to step, and its say at the end of a cycle.

Its memory holds each named tuple as a dict, which is the form that a checkpoint can store.
"""

import math
from typing import Any

from torch import Tensor

from torchlmk.linalg.space import ParameterSpace
from torchlmk.optim import stopping
from torchlmk.optim.best import Best
from torchlmk.optim.brake import Brake
from torchlmk.optim.cuts import Cuts, capacity
from torchlmk.optim.damping import AutoStep
from torchlmk.optim.history import Outcome, Step
from torchlmk.optim.joint import MAX_UNKNOWNS, Joint
from torchlmk.optim.plateau import Plateau
from torchlmk.optim.stateful import Run
from torchlmk.optim.status import Status
from torchlmk.optim.stopping import Progress, Verdict
from torchlmk.optim.visit import Update, Visit

#: Without a noise level, the brake does not wait for the end of a cycle that is longer than this.
_LONG_CYCLE = 16


def auto_update(visit: Visit, memory: dict[str, Any], options: dict[str, Any]) -> Update:
    """Take one step."""
    if memory.get("joint") is not None:
        return Update(memory={"joint": Joint(**memory["joint"]).gather(visit)._asdict()})
    count, brake, unit = options["num_equations"], Brake(**memory.get("brake", {})), _unit(visit.threshold)
    cuts = None
    # Once the brake is on, the equations have no common solution for the cuts to enclose.
    if visit.noise is not None and count > 1 and not brake.alpha and capacity(visit.space):
        cuts = Cuts(**memory["cuts"]) if memory.get("cuts") else Cuts.none(visit.origin)
    units = memory.get("units", count == 1 and not visit.noise)
    step = AutoStep(visit, options["cg_steps"], options["cg_tol"], units, cuts)
    least_alpha = brake.alpha * unit * unit
    if options["delta"] == "auto" and visit.equation.norm <= 1.05 * visit.threshold:
        # The whiteness test may have raised a false alarm, and a sudden fall of α would then amplify pure noise.
        least_alpha = max(least_alpha, memory.get("alpha", 0.0) / 3)
    update = step.take(memory.get("reach"), least_alpha, is_alone=count == 1)
    misfit = _squared(visit.equation.norm / unit)
    if step.decrease > 0:
        brake = brake.after_move(misfit * step.decrease, step.curvature / unit / unit)
    if visit.noise is None and count > _LONG_CYCLE:
        brake = brake.after_steps(1, misfit, patience=0)
    cuts_kept = step.trials.cuts and step.trials.cuts._asdict()
    return update._replace(
        memory={
            "reach": step.reach,
            "units": step.units,
            "brake": brake._asdict(),
            "cuts": cuts_kept,
            "alpha": update.alpha if visit.moved else 0.0,
        }
    )


def auto_review(
    run: Run, steps: list[Step], space: ParameterSpace, start: Tensor, end: Tensor, is_loss: bool
) -> tuple[Run, Tensor]:
    """The run after a cycle of `steps` from `start` to `end`, and the point to go on from."""
    memory, verdict = run.memory, run.verdict
    if verdict.status is Status.CONVERGED:
        return run, end
    if memory.get("joint") is not None:
        return _review_jointly(run, steps, space, end)
    is_unknown, is_aimed = math.isnan(steps[0].threshold), any(step.threshold > 0 for step in steps)
    scaled = [step.residual / _unit(step.threshold) for step in steps]
    misfit = sum(map(_squared, scaled))
    excess = sum(_squared(r - (step.threshold > 0)) for r, step in zip(scaled, steps, strict=True) if not step.loped)
    brake, best = Brake(**memory.get("brake", {})), Best(**memory.get("best", {}))
    former_limit = brake.alpha
    if not (is_unknown and len(steps) > _LONG_CYCLE):
        # The cuts do not lower the misfit in every round, so a run that uses them is given more time.
        brake = brake.after_steps(len(steps), misfit, patience=0 if is_unknown else 1)
    if not is_unknown:
        best = best.offered(start, math.sqrt(misfit))
    plateau = Plateau(**memory.get("plateau", {})).after_cycle(misfit, excess)
    # A lone equation that falls steadily towards its least-squares solution may take its time.
    if verdict.status is Status.RUNNING and plateau.is_exhausted(len(steps)) and (is_aimed or len(steps) > 1):
        verdict = stopping.stalled(steps)
    if verdict.status is Status.STALLED:
        plateau = plateau._replace(last_improved=plateau.cycles)
    memory = memory | {"brake": brake._asdict(), "plateau": plateau._asdict(), "best": best._asdict()}
    if verdict.status is Status.RUNNING:
        # Noise that has been fitted stays in the iterate, so the gentler steps start again from before it.
        return run._replace(memory=memory), best.unless_strayed(end) if brake.alpha > former_limit else end
    is_small = len(steps) > 1 and space.size <= MAX_UNKNOWNS and not is_loss
    if is_unknown and is_small and "joint" not in memory and any(step.outcome == Outcome.MOVED for step in steps):
        return run._replace(memory=memory | {"joint": {}}, verdict=Verdict(), progress=Progress()), end
    if best.closest is None or (best.closest is start and all(step.outcome != Outcome.MOVED for step in steps)):
        return run._replace(memory=memory, verdict=verdict), best.unless_strayed(end)
    verdict = verdict._replace(message=f"{verdict.message} The parameters now hold the best iterate.")
    return run._replace(memory=memory, verdict=verdict), best.unless_strayed(best.closest)


def _review_jointly(run: Run, steps: list[Step], space: ParameterSpace, end: Tensor) -> tuple[Run, Tensor]:
    joint, point = Joint(**run.memory["joint"]).advance(space, end, stopping.misfit(steps))
    if joint.has_failed:
        return run._replace(memory=run.memory | {"joint": None}, verdict=stopping.stalled(steps)), point
    verdict = stopping.LEAST_SQUARES if joint.is_settled else Verdict()
    return run._replace(memory=run.memory | {"joint": joint._asdict()}, verdict=verdict, progress=Progress()), point


def _unit(threshold: float) -> float:
    return threshold if threshold > 0 else 1.0


def _squared(value: float) -> float:
    return min(value, 1e150) ** 2
