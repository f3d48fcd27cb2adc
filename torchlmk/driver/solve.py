"""Runs a method on a system of equations until it stops."""

import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from torch import Tensor
from tqdm import tqdm

from torchlmk.driver import storage
from torchlmk.driver.implicit.newton import check_is_differentiable
from torchlmk.driver.inference import outside_inference
from torchlmk.driver.result import Result
from torchlmk.driver.resuming import Checkpoints
from torchlmk.driver.session import Session
from torchlmk.driver.starts import start_at
from torchlmk.driver.system import Model, System
from torchlmk.driver.unknowns import Unknowns
from torchlmk.objective.losses import LOSSES
from torchlmk.optim.base import KaczmarzOptimizer
from torchlmk.optim.emk import EMKOptimizer
from torchlmk.optim.irgnk import IRGNKOptimizer
from torchlmk.optim.lk import LKOptimizer
from torchlmk.optim.lmk import LMKOptimizer
from torchlmk.optim.options import number, whole_number, word
from torchlmk.optim.sdk import SDKOptimizer
from torchlmk.priors.base import Prior
from torchlmk.rules.record import Outcome
from torchlmk.rules.status import Status

#: An option for each of several unknowns, by their names or in the order of a tuple.
ByName = Mapping[str, Any] | tuple[Any, ...]
METHODS = {kind.method: kind for kind in (LMKOptimizer, LKOptimizer, SDKOptimizer, IRGNKOptimizer, EMKOptimizer)}


def solve(
    models: Iterable[Model],
    data: Any,
    x0: Any,
    *,
    noise_std: float | Sequence[Any] | Tensor | np.ndarray | None = None,
    delta: float | Sequence[float] | Tensor | Literal["auto"] | None = None,
    prior: Prior | list[Prior] | ByName | None = None,
    bounds: Sequence[Any] | ByName | None = None,
    metric: float | Tensor | np.ndarray | Callable[[Tensor], Tensor] | Literal["auto"] | ByName | None = None,
    tau: float | None = None,
    start: Any = None,
    method: str = "lmk",
    loss: str | Sequence[str] = "squares",
    noise_cov: Any = None,
    missing: str = "raise",
    differentiable: bool = False,
    max_cycles: int = 1000,
    max_seconds: float | None = None,
    progress: bool | None = None,
    callback: Callable[[KaczmarzOptimizer], Any] | None = None,
    checkpoint: storage.PathLike | None = None,
    checkpoint_every: int = 1,
    resume: bool = False,
    **optimizer_options: Any,
) -> Result:
    """Solve `models[i](x) = data[i]` for x, from `x0`. Neither `data` nor `x0` is changed.

    By default, loping sweeps come near the noise level, and a finish on all equations together then finds the best
    estimate. With a number for `tau` or `alpha`, or another method, there are only the sweeps. An exception that ends
    the run has the best answer so far as its attribute `result`.

    Args:
        models: Modules or callables, one for each equation. Their outputs may differ in shape.
        data: One tensor, array, list or number for each model, shaped like its output.
        x0: The initial guess: a tensor, an array or a list. Or dicts and tuples of them, in any nesting; or a module,
            whose parameters that require a gradient are the unknowns. The models get a copy. `bounds`, `metric` and
            `prior` may then be dicts with some of the names, such as "layer.weight".
        noise_std: The standard deviation of the noise in one entry: a number, or for each equation a number or an array
            shaped like its data. With no level and no prior, the answer is the least-squares solution. A 0 among
            others makes its equation a constraint.
        delta: In its place, the norm of each equation's noise. 0 means exact data. "auto" estimates the level from the
            data; a `noise_std` beside it then gives only the ratios.
        prior: What is known about the unknown: one of `torchlmk.priors`, or a list of them for their sum. None
            penalizes the distance from `x0` where the problem is ill-posed.
        bounds: `(low, high)`: numbers, tensors or None. `x0` must lie within them.
        metric: The inner product of that distance: positive weights w for Σ w·u·v; a callable that applies the inverse
            Gram matrix; or "auto", which measures each tensor relative to its initial size.
        tau: A number ends the run once every ‖r‖ is below tau·δ, with no finish.
        start: Where to begin, if not at `x0`, which stays the centre of the priors: a value in its form, or an earlier
            `Result`. A search for the weight then begins near that result's.
        method: "lmk", "lk", "sdk", "irgnk" or "emk".
        loss: "squares"; "huber" or "cauchy", which discount outliers beyond one standard deviation of the noise; or
            "poisson", where the data are counts and the models give their expectation. A list has one for each
            equation; `noise_std` then has None for those of counts.
        noise_cov: For each equation, the covariance matrix of its noise, or a callable that whitens its residual.
        missing: "omit" leaves out the entries whose data or errors are NaN or masked.
        differentiable: Go on to the very minimum, and let `result.x` carry gradients to the data, their errors, `x0`, a
            prior's weight and all that the models use.
        max_cycles: The run ends as `MAX_CYCLES` after this many cycles, those of the finish included.
        max_seconds: The same at the first step that would begin after this time.
        progress: Whether to show a progress bar; None shows one on a terminal.
        callback: Called with the optimizer after each cycle; its `estimate()` has the best answer so far.
            Returning True ends the run.
        checkpoint: A file to which the run is saved, atomically.
        checkpoint_every: The cycles between two checkpoints. One is also written at the end.
        resume: Continue from `checkpoint` if that file exists. The call must be the same, `x0` included. Without
            this, an existing file is an error.
        **optimizer_options: The other options of the method's optimizer, such as `alpha`, `order`, `lr` and `route`.
    """
    system = System(models, data, missing, loss)
    count = len(system.models)
    max_cycles = whole_number("max_cycles", max_cycles, 0)
    checkpoint_every = whole_number("checkpoint_every", checkpoint_every, 1)
    if optimizer_options.setdefault("num_equations", count) != count:
        raise ValueError(
            f"num_equations={optimizer_options['num_equations']!r}, but there are {count} models. Leave it out."
        )
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable or None, got {callback!r}.")
    deadline = time.perf_counter() + (math.inf if max_seconds is None else number("max_seconds", max_seconds, 0))
    with outside_inference():
        unknowns = Unknowns(x0, system.models, system.device)
        optimizer_options |= {"delta": delta, "prior": prior, "bounds": bounds, "metric": metric, "tau": tau}
        optimizer_options["noise_std"] = system.take_noise(noise_std, noise_cov, delta)
        if any(map(LOSSES.get, system.losses)):
            optimizer_options["robust"] = [one if LOSSES.get(one) else None for one in system.losses]
        alpha = optimizer_options.get("alpha", "auto")
        if method == "lmk" and tau is None and isinstance(alpha, str) and alpha == "auto":
            optimizer_options.setdefault("finish", True)
        groups = unknowns.groups(optimizer_options)
        optimizer = METHODS[word("method", method, METHODS)](groups, **optimizer_options)
        if differentiable:
            check_is_differentiable(optimizer, optimizer_options.get("process_group"))
        if start is not None:
            start_at(start, optimizer, unknowns)
        session = Session(system, unknowns, optimizer, optimizer_options.get("process_group"))
        ranks, checkpoints = session.ranks, Checkpoints(session, checkpoint)
        ranks.together(lambda: checkpoints.load(resume))
        if len(set(ranks.each(optimizer.cycle))) > 1:
            raise ValueError(f"The ranks read different states from {checkpoint}. Put it where all of them can see it.")
        try:
            is_cut_short = _run(session, checkpoints, max_cycles, deadline, progress, callback, checkpoint_every)
            status, message = _outcome(optimizer, is_cut_short, max_cycles, max_seconds)
            return session.result(status, message, is_differentiable=differentiable)
        except BaseException as error:
            cause = str(error) or f"{type(error).__name__} ended the run."
            vars(error)["result"] = session.result(Status.RUNNING, cause)
            raise


def _outcome(
    optimizer: KaczmarzOptimizer, is_cut_short: bool, max_cycles: int, max_seconds: float | None
) -> tuple[Status, str]:
    status, message = optimizer.status, optimizer.message
    if status is Status.RUNNING and is_cut_short:
        message = "The callback ended the run."
    elif status is Status.RUNNING:
        status = Status.MAX_CYCLES
        has_level = any(optimizer.options[key] is not None for key in ("delta", "noise_std"))
        remedy = "Raise it." if has_level else "Raise it, or give the noise level."
        limit = f"max_cycles={max_cycles}" if optimizer.cycle >= max_cycles else f"max_seconds={max_seconds:.3g}"
        message = f"The run has not converged in {limit}. {remedy}"
    return status, message


def _run(
    session: Session,
    checkpoints: Checkpoints,
    max_cycles: int,
    deadline: float,
    progress: bool | None,
    callback: Any,
    every: int,
) -> bool:
    """Returns whether the callback ended the run."""
    optimizer, ranks, is_cut_short = session.optimizer, session.ranks, False
    with ProgressBar(progress, ranks.rank, desc=optimizer.method, unit=" cycles", initial=optimizer.cycle) as bar:
        while optimizer.status is Status.RUNNING and optimizer.cycle < max_cycles and not is_cut_short:
            if not session.cycle(deadline):
                checkpoints.save()
                return False
            if not bar.disable:
                _show(bar, optimizer, len(session.system.models))
            if optimizer.cycle % every == 0:
                checkpoints.save()
            if callback is not None:
                answer = ranks.together(lambda: callback(optimizer))
                is_cut_short = not ranks.agree(not _means_stop(answer))
    if optimizer.cycle % every:
        checkpoints.save()
    return is_cut_short


class ProgressBar(tqdm):
    # tqdm would start a thread that outlives the run, even for a hidden bar.
    monitor_interval = 0

    def __init__(self, progress: bool | None, rank: int, **options: Any) -> None:
        """Only rank 0 shows one; for `progress=None`, only on a terminal."""
        super().__init__(disable=True if rank else None if progress is None else not progress, **options)


def _means_stop(answer: Any) -> bool:
    """True, also as a NumPy or torch comparison gives it; not any other value that a lambda happens to return."""
    return bool(answer) if str(getattr(answer, "dtype", "")).endswith("bool") else answer is True


def _show(bar: tqdm, optimizer: KaczmarzOptimizer, count: int) -> None:
    steps = optimizer.history[-count:]
    active, residual = sum(not step.loped for step in steps), math.hypot(*(step.residual for step in steps))
    stage = {"stage": "finish"} if steps[0].outcome >= Outcome.FINISH else {"active": f"{active}/{count}"}
    bar.set_postfix(stage, residual=f"{residual:.3g}", refresh=False)
    bar.update()
