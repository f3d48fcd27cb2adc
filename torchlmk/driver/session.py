"""A run of `solve`: a loop over the optimizer's public methods."""

import math
import time
from functools import partial
from typing import Any

import torch

from torchlmk.devices import clock
from torchlmk.driver.implicit.newton import minimum_of
from torchlmk.driver.migration import with_finish_in_optimizer
from torchlmk.driver.result import Result
from torchlmk.driver.review import Review
from torchlmk.driver.system import System
from torchlmk.driver.uncertainty.answer import Answer
from torchlmk.driver.unknowns import Unknowns
from torchlmk.objective.counts import Floors
from torchlmk.objective.noise import stated_losses
from torchlmk.optim.base import KaczmarzOptimizer
from torchlmk.optim.full_batch.levenberg_marquardt import can_afford_jacobian
from torchlmk.rules.status import Status
from torchlmk.space.ranks import join_ranks


class Session:
    def __init__(self, system: System, unknowns: Unknowns, optimizer: KaczmarzOptimizer, process_group: Any) -> None:
        self.system, self.unknowns, self.optimizer = system, unknowns, optimizer
        self.device = unknowns.tensors[0].device
        self.ranks = join_ranks(process_group, self.device)
        self.seconds, self._last_start = 0.0, unknowns.values()
        optimizer.param_groups[0]["is_lr_meant"] = True

    @property
    def options(self) -> dict[str, Any]:
        return self.optimizer.options

    @property
    def loss(self) -> str | list[str]:
        """A list only if the equations differ."""
        pairs = zip(self.system.are_counts, stated_losses(self.options), strict=True)
        losses = ["poisson" if is_counts else loss for is_counts, loss in pairs]
        return losses if len(set(losses)) > 1 else losses[0]

    def cycle(self, deadline: float = math.inf) -> bool:
        """Step to the end of the present cycle. Says whether that was reached before the `deadline`."""
        optimizer, started, cycle = self.optimizer, clock(self.device), self.optimizer.cycle
        self._last_start = self.unknowns.values()
        try:
            while optimizer.cycle == cycle:
                if deadline < math.inf and not self.ranks.agree(time.perf_counter() < deadline):
                    return False
                optimizer.step(partial(self.system.residual, optimizer.index, self.unknowns.argument))
            if self._has_lowered_floors():
                optimizer._start_again()
            return True
        finally:
            self.seconds += clock(self.device) - started

    def _has_lowered_floors(self) -> bool:
        """Of counts. A finish ends with a cycle at its answer, whose expectations show whether that is needed."""
        optimizer = self.optimizer
        if optimizer.status is Status.RUNNING or not any(self.system.are_counts) or not self.options["finish"]:
            return False
        # Each zero then acts as a bound, and a large regularized problem has too many for steps without the Jacobian.
        summary, regularizer = optimizer._run.summary, optimizer._current_regularizer()
        is_able = summary is None or not summary.weight or can_afford_jacobian(regularizer, summary.entries)
        return self.system.lower_floors(self.ranks, with_zeros=is_able)

    def result(self, status: Status, message: str, *, is_differentiable: bool = False) -> Result:
        optimizer, unknowns, estimate = self.optimizer, self.unknowns, self.optimizer.estimate()
        unknowns.assign(estimate.x)
        priors = unknowns.nested(estimate.priors or [None] * len(unknowns.tensors))
        refusal = message if status in (Status.RUNNING, Status.MAX_CYCLES) else None
        answer = Answer(self.system, unknowns, optimizer, self.ranks, estimate.summary, refusal)
        x, passes = unknowns.answer(), 0
        if is_differentiable:
            if refusal is not None:
                raise ValueError(f"differentiable=True needs a minimum, and the run was cut short: {refusal}")
            started = clock(self.device)
            answer, x, passes = minimum_of(answer)
            self.seconds += clock(self.device) - started
        outcome = status, message, optimizer.history, optimizer.method, self.seconds, estimate.weight
        review = Review(answer, are_latest=refusal is None and not is_differentiable and self._has_rested())
        return Result(x, *outcome, estimate.noise_std, optimizer.routes, priors, answer.spread, review, None, passes)

    def _has_rested(self) -> bool:
        """Whether the last cycle has evaluated the models at the answer, and nowhere else."""
        steps = self.optimizer.history[-len(self.system.models) :]
        is_same = all(map(torch.equal, self._last_start, self.unknowns.tensors))
        return is_same and all(step.forward_passes == 1 for step in steps)

    def state_dict(self) -> dict[str, Any]:
        own = {"x": self.unknowns.flat(), "seconds": self.seconds, "floors": list(self.system.floors)}
        return own | {"optimizer": self.optimizer.state_dict()}

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        if (list(stored["x"]) if isinstance(stored["x"], dict) else None) != self.unknowns.names:
            raise ValueError("The checkpoint does not fit: its unknowns have other names. Pass x0 as for that run.")
        self.optimizer.load_state_dict(with_finish_in_optimizer(stored))
        self.optimizer.param_groups[0]["is_lr_meant"] = True
        self.unknowns.assign(stored["x"])
        self.seconds, self.system.floors = stored["seconds"], Floors(*stored.get("floors", ()))
