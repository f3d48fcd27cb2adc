"""Checkpoints of `solve`, and the check that a call which resumes one is the call that wrote it."""

import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchlmk.driver import storage
from torchlmk.driver.migration import with_finish_in_optimizer
from torchlmk.driver.session import Session
from torchlmk.objective.discrepancy import PAPER_TAU
from torchlmk.optim.checkpoint import checksum, storable
from torchlmk.optim.forms.randomness import restore_states, stored_states
from torchlmk.space.parameters import ParameterSpace


class Checkpoints:
    def __init__(self, session: Session, path: storage.PathLike | None) -> None:
        self._session, self._path = session, path
        self._fingerprint = [] if path is None else _fingerprint(session)
        # Format 1 holds the τ that was the default then, whether or not its call named it.
        self._has_former_default = False

    def save(self) -> None:
        if self._path is not None:
            self._session.ranks.together(self._write)

    def _write(self) -> None:
        if self._path is not None and self._session.ranks.rank == 0:
            own = stored_states(self._session.device) | {
                "loss": self._session.loss,
                "data": self._fingerprint,
                "has_former_default": self._has_former_default,
            }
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
        stored, asked = storage.read("checkpoint", path), _settings(session) | {"loss": session.loss}
        start = session.optimizer._run.centre
        start = ParameterSpace(session.optimizer.param_groups).read() if start is None else start
        session.load_state_dict(stored)
        self._has_former_default = stored.get("has_former_default", True)
        if self._has_former_default and asked["tau"] is None:
            asked |= {"tau": PAPER_TAU, "finish": False}
        del asked["is_tau_given"], asked["robust"]
        for key, value in (_settings(session) | {"loss": stored.get("loss", "squares")}).items():
            if key in asked and not _same(value, asked[key]):
                raise ValueError(
                    f"The checkpoint {path} was written with {key}={value!r:.200}, but this call has "
                    f"{asked[key]!r:.200}. Pass the same options, or start a new run from its iterate."
                )
        if "data" in stored and not _same_data(stored["data"], self._fingerprint):
            raise ValueError(
                f"The checkpoint {path} was written for other data. Pass the same data, to the last bit, or give this "
                "run a file of its own."
            )
        if (centre := _stored_centre(stored, session)) is not None and not _same(centre, start):
            raise ValueError(
                f"The checkpoint {path} was written for another x0, which is the centre of the penalty. Pass the same "
                "x0, or give this run a file of its own."
            )
        restore_states(stored, session.device)


def _stored_centre(stored: dict[str, Any], session: Session) -> Tensor | None:
    """The x0 of a run that regularizes towards it: one with a finish, or of the method "irgnk"."""
    run = with_finish_in_optimizer(stored)["run"]
    return run.get("centre") if session.options["finish"] else run["memory"].get("anchor")


def _fingerprint(session: Session) -> list[dict[str, Any]]:
    """For each equation: each rank's checksum, and sums that do not depend on how the ranks share the rows."""
    ranks, prints = session.ranks, []
    for values in ranks.together(session.system.flat_data):
        known = values.nan_to_num(0.0, 0.0, 0.0)
        sums = len(values), known.clamp(min=0).sum().item(), known.abs().sum().item(), known.square().sum().item()
        checksums, *totals = ranks.table(checksum(values) % 2**24, *sums)
        prints.append({"checksums": checksums, "sums": [float(sum(total)) for total in totals]})
    return prints


def _same_data(left: list[dict[str, Any]], right: list[dict[str, Any]]) -> bool:
    return all(
        _same(one["sums"], other["sums"])
        and (one["checksums"] == other["checksums"] or len(one["checksums"]) != len(other["checksums"]))
        for one, other in zip(left, right, strict=True)
    )


def _settings(session: Session) -> dict[str, Any]:
    groups = session.optimizer.param_groups
    by_group = {key: [group[key] for group in groups] for key in ("lr", "bounds", "metric")}
    return storable(session.options | {k: v[0] if len(v) == 1 else v for k, v in by_group.items()})


def _same(left: Any, right: Any) -> bool:
    """Equal up to rounding, since a noise level may be summed differently by another number of ranks."""
    if isinstance(left, list | tuple) and isinstance(right, list | tuple):
        return len(left) == len(right) and all(map(_same, left, right))
    if isinstance(left, Tensor) and isinstance(right, Tensor):
        return left.shape == right.shape and torch.allclose(left.to(right), right, rtol=1e-6, atol=0)
    if isinstance(left, float) and isinstance(right, float):
        return math.isclose(left, right, rel_tol=1e-6)
    return not isinstance(left, Tensor) and not isinstance(right, Tensor) and left == right
