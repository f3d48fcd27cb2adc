"""A run of `solve`, cycle by cycle: the sweeps, and then the finish."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchlmk.derivatives.equation import Equation
from torchlmk.derivatives.stack import Source
from torchlmk.driver.attempts import Attempts, Ending
from torchlmk.driver.finish.stage import Finish
from torchlmk.driver.finish.state import State
from torchlmk.driver.finish.verdicts import noise_levels
from torchlmk.driver.result import Result
from torchlmk.driver.system import System
from torchlmk.optim import checkpoint
from torchlmk.optim.base import KaczmarzOptimizer
from torchlmk.optim.forms.autocast import outside_autocast
from torchlmk.optim.stateful import Run
from torchlmk.rules.record import Outcome, Step, unit_of
from torchlmk.rules.status import Status
from torchlmk.rules.stopping import FITS_AT_START, Verdict


class Session:
    """The optimizer holds the iterate, the history and the verdict of both stages, so that a callback sees them."""

    def __init__(self, system: System, unknown: Tensor, optimizer: KaczmarzOptimizer) -> None:
        self.system, self.unknown, self.optimizer = system, unknown, optimizer
        self.seconds, optimizer._is_lr_meant = 0.0, True
        self._centre = optimizer._current_space().read()
        self._finish: Finish | None = None
        self._is_finishing = False
        self._attempts = Attempts()
        self._evaluators: dict[int, Callable[[bool], Tensor]] = {}
        self._source = self._new_source()
        self.optimizer._has_finish = self.optimizer._options["tau"] is None

    def cycle(self) -> None:
        started = time.perf_counter()
        try:
            if self._is_finishing:
                self._finish_cycle()
            else:
                self._sweep()
        finally:
            self.seconds += time.perf_counter() - started

    def result(self, status: Status, message: str) -> Result:
        optimizer, ending = self.optimizer, self._ending(Verdict(status, message))
        found = optimizer._found_levels() or []
        if self._finish is None and len(found) == len(self.system.models):
            ending = ending._replace(noise_std=found)
        best = self._attempts.best
        if best is not None and (status is Status.STALLED or best.misfit < ending.misfit):
            ending = best
        x = optimizer._current_space().unpack(ending.point)[0].clone()
        outcome = status, message, optimizer.history, optimizer.method, self.seconds
        return Result(x, *outcome, ending.weight, ending.noise_std)

    def state_dict(self) -> dict[str, Any]:
        finish = {
            "centre": self._centre,
            "has_begun": self._is_finishing,
            "attempts": checkpoint.storable(self._attempts),
        }
        if self._finish is not None:
            finish["working"] = checkpoint.storable((self._finish.state, self._source.can_keep))
        own = {"x": self.unknown.detach(), "seconds": self.seconds, "finish": finish}
        return own | {"optimizer": self.optimizer.state_dict()}

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        self.optimizer.load_state_dict(stored["optimizer"])
        self.unknown.detach().copy_(stored["x"])
        self.seconds, self._source, self._is_finishing = stored["seconds"], self._new_source(), False
        if (finish := stored.get("finish")) is not None:
            self._centre, self._is_finishing = finish["centre"].to(self._centre), finish["has_begun"]
            self._attempts = checkpoint.working(Attempts, finish["attempts"], self._centre.device) or Attempts()
            state, self._source.can_keep = finish.get("working", (None, self._source.can_keep))
            if (state := checkpoint.working(State, state, self._centre.device)) is not None:
                self._finish = Finish(self._source, self._centre, state)
        self.optimizer._has_finish = self.optimizer._options["tau"] is None
        self.optimizer._starts_careful = self._attempts.ended > 0

    def _sweep(self) -> None:
        optimizer, options = self.optimizer, self.optimizer._options
        for _ in self.system.models:
            optimizer.step(partial(self.system.residual, optimizer.index, self.unknown))
        if not optimizer._has_finish or optimizer.status is Status.RUNNING:
            return
        # Without noise to stop at, converged sweeps leave nothing to do, and those on one equation were joint steps.
        is_noisy = options["delta"] == "auto" or any(options["delta"] or options["noise_std"] or ())
        if optimizer._run.verdict == FITS_AT_START and self._leaves_nothing():
            return
        if is_noisy or not (optimizer.converged or len(self.system.models) == 1):
            self._is_finishing = True
            self._judge(Verdict())

    def _leaves_nothing(self) -> bool:
        """Whether even a perfect fit would lie within a tenth of a standard error of the iterate."""
        options, ranks, squares = self.optimizer._options, self.optimizer._ranks, 0.0
        for step in self.optimizer.history[-len(self.system.models) :]:
            level = (options["noise_std"] or options["delta"])[step.equation]
            entries = 1 if options["noise_std"] else ranks.total(self.system.sizes[step.equation])
            squares += entries * (step.residual / level) ** 2
        return squares <= 0.1**2

    def _finish_cycle(self) -> None:
        optimizer, source, options = self.optimizer, self._source, self.optimizer._options
        before = self.unknown.detach().clone()
        try:
            with outside_autocast(self.unknown.device) as self._as_called, torch.enable_grad():
                if self._finish is None:
                    self._finish = Finish.start(source, self._centre, options["delta"], options["noise_std"])
                self._finish.cycle()
                is_doubtful = self._finish.verdict.status is Status.STALLED and not self._attempts.ended
                may_be_trapped = self._attempts.ended > 0 or (is_doubtful and self._finish.is_nonlinear())
        except FloatingPointError as error:
            raise FloatingPointError(
                f"{error}, cycle {optimizer.cycle}. Check that equation's data and model, and keep the unknown in the "
                "model's domain with bounds."
            ) from error
        finish, last = self._finish, optimizer.history[-source.count :]
        thresholds = {step.equation: step.threshold for step in last}
        # Only the last cycle counts as loped, so that every cycle that `max_cycles` allows is one of `Result.cycles`.
        is_idle = finish.verdict != Verdict() and torch.equal(before, self.unknown)
        outcome, weight = (
            Outcome.CHECKED if is_idle else Outcome.FINISH,
            finish.state.weight / finish.state.unit_variance,
        )
        for index, size in enumerate(finish.norms):
            work = finish.inner_steps, source.forward_passes[index], source.derivative_passes[index]
            optimizer.history._append(Step(index, size, thresholds.get(index, math.nan), weight, *work, outcome))
            source.forward_passes[index] = source.derivative_passes[index] = 0
        self._judge(finish.verdict)
        optimizer._note_failure(finish.any_failure)
        if finish.verdict.status is Status.STALLED and may_be_trapped:
            self._try_again(finish.verdict)

    def _try_again(self, verdict: Verdict) -> None:
        """A nonlinear run that stalls may sit in a local minimum, and more careful steps from x0 may pass it by."""
        optimizer, space = self.optimizer, self._source.space
        self._attempts = attempts = self._attempts.after(self._ending(verdict))
        assert attempts.best is not None
        if attempts.is_over:
            space.write(attempts.best.point)
            self._judge(attempts.best.verdict)
            return
        space.write(self._centre)
        optimizer._run = Run({}, layout=optimizer._run.layout)
        self._finish, self._is_finishing = None, attempts.is_joint
        optimizer._starts_careful = True

    def _ending(self, verdict: Verdict) -> Ending:
        steps = self.optimizer.history[-len(self.system.models) :]
        misfit = math.hypot(*(step.residual / unit_of(step.threshold) for step in steps))
        ending = Ending(self._source.space.read(), misfit, verdict)
        if self._finish is None:
            return ending
        state = self._finish.state
        return ending._replace(weight=state.weight / state.unit_variance, noise_std=noise_levels(state))

    def _judge(self, verdict: Verdict) -> None:
        self.optimizer._run = self.optimizer._run._replace(verdict=verdict, adaptation=None)

    def _new_source(self) -> Source:
        optimizer, count = self.optimizer, len(self.system.models)
        return Source(self._read, count, optimizer._current_space(), optimizer._traits, optimizer._options["route"])

    def _read(self, index: int) -> Equation:
        """All later evaluations replay the first, so that a random model is one function throughout the finish."""
        if index in self._evaluators:
            evaluate = self._evaluators[index]
            return Equation(evaluate(True), self.optimizer._ranks, evaluate)
        closure = self._as_called(partial(self.system.residual, index, self.unknown))
        equation = self.optimizer._read(closure, index)[0]
        assert equation.evaluate is not None
        self._evaluators[index] = equation.evaluate
        return equation
