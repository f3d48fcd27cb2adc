"""A compact record of every step."""

import struct
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple, overload

import numpy as np
import torch
from torch import Tensor


class Outcome(IntEnum):
    """What a step did."""

    LOPED = 0
    MOVED = 1
    KEPT = 2  # tried, but the iterate stayed
    IDLE = 3  # every lr was 0


class Finding(IntEnum):
    """What an inspection of the derivative showed. Steps are inspected once the run has all but stopped."""

    NONE = 0
    EXACT = 1  # the residual is rounding noise
    NEARLY_EXACT = 2  # as small as an ill-conditioned iteration can make it
    SETTLED = 3  # even the undamped step predicts no decrease above rounding
    STATIONARY = 4  # the gradient is small beside the derivative
    FLAT = 5  # the derivative itself vanishes
    UNFIT = 6


class Step(NamedTuple):
    """One entry of a `History`.

    Attributes:
        equation: The index of the equation visited.
        residual: ‖r‖ before the step.
        threshold: τ·δ for that equation; NaN if the noise level is unknown.
        alpha: The damping used; NaN for a loped step and for methods without one.
        inner_steps: Krylov steps; 0 for a direct solve.
        forward_passes: Evaluations of the model.
        derivative_passes: Products with A or A*.
    """

    equation: int
    residual: float
    threshold: float
    alpha: float = float("nan")
    inner_steps: int = 0
    forward_passes: int = 1
    derivative_passes: int = 0
    outcome: int = Outcome.LOPED
    finding: int = Finding.NONE

    @property
    def loped(self) -> bool:
        """Whether the step was skipped, because its equation already fitted."""
        return self.outcome == Outcome.LOPED


_RECORD = struct.Struct("<idddiiibb")
_COLUMNS = np.dtype([(name, "<" + code) for name, code in zip(Step._fields, _RECORD.format[1:], strict=True)])


class History(Sequence[Step]):
    """The steps of a run, in order, at 42 bytes each. `history[k]` is a `Step`."""

    def __init__(self, num_equations: int, records: bytes = b"") -> None:
        self.num_equations = num_equations
        self._records = bytearray(records)

    def __len__(self) -> int:
        return len(self._records) // _RECORD.size

    @overload
    def __getitem__(self, index: int) -> Step: ...

    @overload
    def __getitem__(self, index: slice) -> list[Step]: ...

    def __getitem__(self, index: int | slice) -> Step | list[Step]:
        positions = range(len(self))[index]
        if isinstance(positions, range):
            return [Step._make(_RECORD.unpack_from(self._records, k * _RECORD.size)) for k in positions]
        return Step._make(_RECORD.unpack_from(self._records, positions * _RECORD.size))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, History) and vars(self) == vars(other)

    def __repr__(self) -> str:
        return f"History({len(self)} steps, {self.num_equations} to a cycle)"

    def column(self, name: str) -> np.ndarray:
        """One attribute of `Step`, such as "residual" or "loped", for all steps."""
        if name == "loped":
            return self.column("outcome") == Outcome.LOPED
        if name not in Step._fields:
            raise ValueError(f"name must be 'loped' or one of {Step._fields}, got {name!r}.")
        return np.frombuffer(bytes(self._records), _COLUMNS)[name].copy()

    def by_cycle(self, name: str) -> np.ndarray:
        """`column(name)` with a row for each whole cycle and a column for each equation."""
        whole = len(self) - len(self) % self.num_equations
        values, equations = (self.column(key)[:whole].reshape(-1, self.num_equations) for key in (name, "equation"))
        return np.take_along_axis(values, equations.argsort(axis=1), axis=1)

    @property
    def active_steps(self) -> list[int]:
        """The number of steps that were not loped, for each whole cycle."""
        return (~self.by_cycle("loped")).sum(axis=1).tolist()

    def _append(self, step: Step) -> None:
        self._records += _RECORD.pack(*step)

    def _truncate(self, length: int) -> None:
        del self._records[length * _RECORD.size :]

    def _to_tensor(self) -> Tensor:
        return torch.from_numpy(np.frombuffer(bytes(self._records), np.uint8).copy())

    @classmethod
    def _from_tensor(cls, num_equations: int, records: Tensor) -> "History":
        if records.dtype != torch.uint8 or records.numel() % _RECORD.size:
            raise ValueError("The stored history is damaged. Use another copy of the file.")
        return cls(num_equations, records.cpu().numpy().tobytes())
