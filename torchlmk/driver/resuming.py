"""Checkpoints of `solve`, and the check that a call which resumes one is the call that wrote it."""

import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchlmk.driver import storage
from torchlmk.driver.session import Session
from torchlmk.optim.base import KaczmarzOptimizer
from torchlmk.rules.noise import PAPER_TAU


class Checkpoints:
    def __init__(self, session: Session, path: storage.PathLike | None) -> None:
        self._session, self._path = session, path
        # Format 1 holds the τ that was the default then, whether or not its call named it.
        self._has_former_default = False

    def save(self) -> None:
        if self._path is not None and self._session.optimizer._ranks.rank == 0:
            own = {"random_state": torch.get_rng_state(), "has_former_default": self._has_former_default}
            storage.write(self._session.state_dict() | own, "checkpoint", self._path)

    def load(self, resume: bool) -> None:
        """Continue from the file, if there is one."""
        path, session = self._path, self._session
        if resume and path is None:
            raise ValueError("resume=True needs the path of the file, as checkpoint=...")
        if path is None or not Path(path).exists():
            return
        if not resume:
            raise FileExistsError(f"The checkpoint {path} exists. Pass resume=True to continue it, or remove it.")
        stored, asked = storage.read("checkpoint", path), _settings(session.optimizer)
        session.load_state_dict(stored)
        self._has_former_default = stored.get("has_former_default", True)
        if self._has_former_default and asked["tau"] is None:
            asked["tau"] = PAPER_TAU
        for key, value in _settings(session.optimizer).items():
            if key in asked and not _same(value, asked[key]):
                raise ValueError(
                    f"The checkpoint {path} was written with {key}={value!r}, but this call has {asked[key]!r}. Pass "
                    "the same options, or start a new run from its iterate."
                )
        torch.set_rng_state(stored["random_state"])


def _settings(optimizer: KaczmarzOptimizer) -> dict[str, Any]:
    state = optimizer.state_dict()
    return state["options"] | {key: state["param_groups"][0][key] for key in ("lr", "bounds", "metric")}


def _same(left: Any, right: Any) -> bool:
    """Equal up to rounding, since a noise level may be summed differently by another number of ranks."""
    if isinstance(left, list | tuple) and isinstance(right, list | tuple):
        return len(left) == len(right) and all(map(_same, left, right))
    if isinstance(left, Tensor) and isinstance(right, Tensor):
        return left.shape == right.shape and torch.allclose(left.to(right), right, rtol=1e-6, atol=0)
    if isinstance(left, float) and isinstance(right, float):
        return math.isclose(left, right, rel_tol=1e-6)
    return not isinstance(left, Tensor) and not isinstance(right, Tensor) and left == right
