"""A run of `solve`: a loop over the optimizer's public methods."""

import time
from functools import partial
from typing import Any

from torchlmk.driver.migration import with_finish_in_optimizer
from torchlmk.driver.result import Result
from torchlmk.driver.system import System
from torchlmk.driver.uncertainty.answer import uncertainty_of
from torchlmk.driver.unknowns import Unknowns
from torchlmk.optim.base import KaczmarzOptimizer
from torchlmk.rules.status import Status
from torchlmk.space.ranks import join_ranks


class Session:
    def __init__(self, system: System, unknowns: Unknowns, optimizer: KaczmarzOptimizer, process_group: Any) -> None:
        self.system, self.unknowns, self.optimizer = system, unknowns, optimizer
        self.ranks = join_ranks(process_group, unknowns.tensors[0].device)
        self.seconds = 0.0
        optimizer.param_groups[0]["is_lr_meant"] = True

    @property
    def options(self) -> dict[str, Any]:
        return self.optimizer.options

    def cycle(self) -> None:
        optimizer, started = self.optimizer, time.perf_counter()
        try:
            for _ in self.system.models:
                optimizer.step(partial(self.system.residual, optimizer.index, self.unknowns.argument))
        finally:
            self.seconds += time.perf_counter() - started

    def result(self, status: Status, message: str) -> Result:
        optimizer, estimate = self.optimizer, self.optimizer.estimate()
        priors = self.unknowns.shaped(estimate.priors or [None] * len(self.unknowns.tensors))
        refusal = message if status in (Status.RUNNING, Status.MAX_CYCLES) else None
        uncertainty = partial(
            uncertainty_of, self.system, self.unknowns, optimizer, self.ranks, estimate.summary, refusal
        )
        outcome = status, message, optimizer.history, optimizer.method, self.seconds
        return Result(estimate.x, *outcome, estimate.weight, estimate.noise_std, optimizer.routes, priors, uncertainty)

    def state_dict(self) -> dict[str, Any]:
        return {"x": self.unknowns.copy(), "seconds": self.seconds, "optimizer": self.optimizer.state_dict()}

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        if (list(stored["x"]) if isinstance(stored["x"], dict) else None) != self.unknowns.names:
            raise ValueError("The checkpoint does not fit: its unknowns have other names. Pass x0 as for that run.")
        self.optimizer.load_state_dict(with_finish_in_optimizer(stored))
        self.optimizer.param_groups[0]["is_lr_meant"] = True
        self.unknowns.assign(stored["x"])
        self.seconds = stored["seconds"]
