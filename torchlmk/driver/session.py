"""A run of `solve`, cycle by cycle: the sweeps, and then the finish."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchlmk.derivatives.equation import Equation
from torchlmk.derivatives.stack import OutOfTimeError, Source, Stack
from torchlmk.driver.attempts import Attempts, Ending
from torchlmk.driver.finish.proximal import ProximalFinish
from torchlmk.driver.finish.stage import Finish
from torchlmk.driver.finish.state import Aim, first_state
from torchlmk.driver.finish.verdicts import noise_levels
from torchlmk.driver.result import Result
from torchlmk.driver.system import System
from torchlmk.driver.uncertainty.posterior import posterior
from torchlmk.driver.uncertainty.spread import Uncertainty
from torchlmk.driver.unknowns import Unknowns
from torchlmk.optim import checkpoint
from torchlmk.optim.base import KaczmarzOptimizer
from torchlmk.optim.forms.autocast import outside_autocast
from torchlmk.optim.stateful import Run
from torchlmk.rules.record import Outcome, Step, unit_of
from torchlmk.rules.status import Status
from torchlmk.rules.stopping import FITS_AT_START, Verdict


class Session:
    """The optimizer holds the iterate, the history and the verdict of both stages, so that a callback sees them."""

    def __init__(self, system: System, unknowns: Unknowns, optimizer: KaczmarzOptimizer) -> None:
        self.system, self.unknowns, self.optimizer = system, unknowns, optimizer
        self.seconds, optimizer._is_lr_meant = 0.0, True
        self.loss = system.loss
        system.scale_loss(optimizer._options, optimizer._ranks.total)
        self._centre = optimizer._current_space().read()
        self._finish: Finish | ProximalFinish | None = None
        self._handover: Tensor | None = None  # where the sweeps ended, once they have
        self._attempts = Attempts()
        self._evaluators: dict[int, Callable[[bool], Tensor]] = {}
        self._connect()

    def cycle(self, deadline: float) -> None:
        """A cycle of the finish is given up if `time.perf_counter` passes the `deadline` within it."""
        started, self._source.deadline = time.perf_counter(), deadline if self.optimizer._ranks.size == 1 else math.inf
        try:
            with suppress(OutOfTimeError):
                self._sweep() if self._handover is None else self._finish_cycle()
        finally:
            self.seconds, self._source.deadline = self.seconds + time.perf_counter() - started, math.inf

    def result(self, status: Status, message: str) -> Result:
        optimizer, ending, best = self.optimizer, self._ending(Verdict(status, message)), self._attempts.best
        if best is not None and (status is Status.STALLED or best.misfit < ending.misfit):
            ending = best
            self._source.space.write(best.point)
        found = optimizer._found_levels() or []
        noise = found if ending.finish is None and len(found) == len(self.system.models) else None
        noise = noise if ending.finish is None else noise_levels(ending.finish)
        priors = self.unknowns.shaped(self._finish.priors() if self._finish else [None] * len(self.unknowns.tensors))
        if self._finish is not None:
            self._finish.close()
        outcome = status, message, optimizer.history, optimizer.method, self.seconds, ending.weight, noise
        return Result(self.unknowns.copy(), *outcome, optimizer.routes, priors, partial(self._uncertainty, ending))

    def state_dict(self) -> dict[str, Any]:
        own = {"centre": self._centre, "handover": self._handover, "attempts": self._attempts}
        finish = checkpoint.storable(
            own | {"working": self._finish and self._finish.state, "keep": self._source.can_keep}
        )
        return {
            "x": self.unknowns.copy(),
            "seconds": self.seconds,
            "finish": finish,
            "optimizer": self.optimizer.state_dict(),
        }

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        if (list(stored["x"]) if isinstance(stored["x"], dict) else None) != self.unknowns.names:
            raise ValueError("The checkpoint does not fit: its unknowns have other names. Pass x0 as for that run.")
        self.optimizer.load_state_dict(stored["optimizer"])
        self.unknowns.assign(stored["x"])
        self.seconds, device = stored["seconds"], self._centre.device
        finish = checkpoint.on_device(stored.get("finish"), device)
        if finish is not None:
            self._centre, self._handover = finish["centre"], finish["handover"]
            self._attempts = checkpoint.working(Attempts, finish["attempts"], device) or Attempts()
        self._connect()
        if finish is not None:
            self._source.can_keep = finish["keep"]
            if (state := checkpoint.working(self._kind.kind_of_state, finish["working"], device)) is not None:
                self._finish = self._kind(self._source, self._centre, state)

    def _connect(self) -> None:
        optimizer, options = self.optimizer, self.optimizer._options
        optimizer._has_finish, optimizer._starts_careful = options["tau"] is None, self._attempts.tactic.is_careful
        space = optimizer._current_space()
        self._source = Source(self._read, len(self.system.models), space, optimizer._traits, options["route"])
        self._kind: Any = ProximalFinish if space.has_penalties else Finish

    def _sweep(self) -> None:
        optimizer, options, space = self.optimizer, self.optimizer._options, self._source.space
        # Far from the solution every entry is an outlier, and Cauchy's loss would forgive them all.
        self.system.loss = "huber" if self.loss == "cauchy" and optimizer._has_finish else self.loss
        for _ in self.system.models:
            optimizer.step(partial(self.system.residual, optimizer.index, self.unknowns.argument))
        if not optimizer._has_finish or optimizer.status is Status.RUNNING:
            return
        if optimizer._run.verdict == FITS_AT_START and self._leaves_nothing():
            return
        # Without noise to stop at, converged sweeps leave nothing to do, and those on one equation were joint steps.
        is_regularized = optimizer._leaves_level_to_finish() or any(options["delta"] or options["noise_std"] or ())
        if is_regularized or not (optimizer.converged or len(self.system.models) == 1 or space.has_priors):
            self._handover = space.read()
            # The borders that the sweeps have formed are what is known of a level set.
            self._centre = space.with_level_sets_of(self._handover, self._centre)
            self._judge(Verdict())

    def _leaves_nothing(self) -> bool:
        """Whether even a perfect fit would lie within a tenth of a standard error of the iterate."""
        options, ranks, squares = self.optimizer._options, self.optimizer._ranks, 0.0
        for step in self.optimizer.history[-len(self.system.models) :]:
            level = (options["noise_std"] or options["delta"])[step.equation]
            entries = 1 if options["noise_std"] else ranks.total(self.system.sizes[step.equation])
            squares += entries * (step.residual / level) ** 2
        return squares <= 0.1**2 and not self._source.space.has_priors

    def _finish_cycle(self) -> None:
        optimizer, source, options = self.optimizer, self._source, self.optimizer._options
        before, may_be_trapped = source.space.read(), self._attempts.ended > 0
        with self._finishing():
            if self._finish is None:
                state = first_state(source, options["delta"], options["noise_std"], self.loss)
                self._finish = self._kind.start(source, self._centre, state)
            finish = self._finish
            assert finish is not None and self._handover is not None
            finish.cycle()
            source.deadline = math.inf
            if finish.verdict.status is Status.STALLED and isinstance(finish, Finish) and not source.space.level_sets:
                may_be_trapped = may_be_trapped or any(map(finish.is_nonlinear, (self._centre, self._handover)))
        thresholds = {step.equation: step.threshold for step in optimizer.history[-source.count :]}
        # Only the last cycle counts as loped, so that every cycle that `max_cycles` allows is one of `Result.cycles`.
        is_idle = finish.verdict != Verdict() and torch.equal(before, source.space.read())
        outcome = Outcome.CHECKED if is_idle else Outcome.FINISH
        for index, size in enumerate(finish.norms):
            work = finish.inner_steps, source.forward_passes[index], source.derivative_passes[index]
            optimizer.history._append(Step(index, size, thresholds.get(index, math.nan), finish.weight, *work, outcome))
            source.forward_passes[index] = source.derivative_passes[index] = 0
        self._judge(finish.verdict)
        optimizer._note_failure(finish.any_failure)
        if finish.verdict.status is Status.STALLED and may_be_trapped:
            self._try_again(finish.verdict)

    @contextmanager
    def _finishing(self) -> Iterator[None]:
        self.system.loss = self.loss
        try:
            with outside_autocast(self._centre.device) as self._as_called, torch.enable_grad():
                yield
        except FloatingPointError as error:
            raise FloatingPointError(
                f"{error}, cycle {self.optimizer.cycle}. Check that equation's data and model, and keep the unknown in "
                "the model's domain with bounds."
            ) from error

    def _try_again(self, verdict: Verdict) -> None:
        """A nonlinear run that stalls may sit in a local minimum, which another tactic may pass by."""
        optimizer, space = self.optimizer, self._source.space
        assert isinstance(self._finish, Finish)
        is_noise = self._finish.leaves_noise()
        attempts = self._attempts.after(self._ending(verdict), is_noise)
        while not (attempts.is_over or self._finish.is_defined_at(start := space.clamp(attempts.start(self._centre)))):
            attempts = attempts.skipped()
        self._attempts = attempts
        assert attempts.best is not None
        self._finish.close()
        if attempts.is_over:
            space.write(attempts.best.point)
            self._judge(attempts.best.verdict)
            return
        space.write(start)
        optimizer._run, optimizer._starts_careful = Run({}, layout=optimizer._run.layout), attempts.tactic.is_careful
        self._finish, self._handover = None, self._centre if attempts.tactic.is_joint else None

    def _ending(self, verdict: Verdict) -> Ending:
        steps = self.optimizer.history[-len(self.system.models) :]
        misfit = math.hypot(*(step.residual / unit_of(step.threshold) for step in steps))
        ending = Ending(self._source.space.read(), misfit, verdict)
        return (
            ending if self._finish is None else ending._replace(weight=self._finish.weight, finish=self._finish.shared)
        )

    def _uncertainty(self, ending: Ending) -> Uncertainty:
        if ending.verdict.status in (Status.RUNNING, Status.MAX_CYCLES):
            raise ValueError(
                f"Error bars belong to the end of a run, and this one was cut short: {ending.verdict.message}"
            )
        source, options = self._source, self.optimizer._options
        with self._finishing():
            state = ending.finish or first_state(source, options["delta"], options["noise_std"], self.loss)
            space = state.space(source.space)
            found = posterior(Stack(source, state.scales), space, state, ending.finish is not None)
        unit = 1.0 if state.aim is Aim.GIVEN else state.scales[0] ** 2
        return Uncertainty(found, space, self.unknowns, unit)

    def _judge(self, verdict: Verdict) -> None:
        self.optimizer._run = self.optimizer._run._replace(verdict=verdict, adaptation=None, memory={})

    def _read(self, index: int) -> Equation:
        """All later evaluations replay the first, so that a random model is one function throughout the finish."""
        if index in self._evaluators:
            evaluate = self._evaluators[index]
            return Equation(evaluate(True), self.optimizer._ranks, evaluate)
        closure = self._as_called(partial(self.system.residual, index, self.unknowns.argument))
        equation = self.optimizer._read(closure, index)[0]
        assert equation.evaluate is not None
        self._evaluators[index] = equation.evaluate
        return equation
