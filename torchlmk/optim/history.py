"""A compact record of every step."""

import struct
from collections.abc import Sequence
from typing import overload

import numpy as np
import torch
from torch import Tensor

from torchlmk.rules.record import Kind, Outcome, Step

_RECORD = struct.Struct("<idddiiibbb")
_COLUMNS = np.dtype([(name, "<" + code) for name, code in zip(Step._fields, _RECORD.format[1:], strict=True)])
_KINDS = list(Kind)


class History(Sequence[Step]):
    """The steps of a run, in order, at 43 bytes each. `history[k]` is a `Step`."""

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
            return list(map(self._step, positions))
        return self._step(positions)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, History) and vars(self) == vars(other)

    def __repr__(self) -> str:
        return f"History({len(self)} steps, {self.num_equations} to a cycle)"

    def column(self, name: str) -> np.ndarray:
        """One attribute of `Step`, such as "residual" or "loped", for all steps."""
        if name == "loped":
            return np.isin(self.column("outcome"), (Outcome.LOPED, Outcome.EVALUATED))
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

    def _step(self, position: int) -> Step:
        *fields, kind = _RECORD.unpack_from(self._records, position * _RECORD.size)
        return Step._make([*fields, _KINDS[kind]])

    def _append(self, step: Step) -> None:
        self._records += _RECORD.pack(*step)

    def _truncate(self, length: int) -> None:
        del self._records[length * _RECORD.size :]

    def _to_tensor(self) -> Tensor:
        return torch.from_numpy(np.frombuffer(bytes(self._records), np.uint8).copy())

    @classmethod
    def _from_tensor(cls, num_equations: int, records: Tensor, format_version: int) -> "History":
        # Before format 3 a record lacked its last byte, the kind of step.
        missing = int(format_version < 3)
        if records.dtype != torch.uint8 or records.numel() % (_RECORD.size - missing):
            raise ValueError("The stored history is damaged. Use another copy of the file.")
        rows = records.cpu().numpy().reshape(-1, _RECORD.size - missing)
        return cls(num_equations, np.pad(rows, ((0, 0), (0, missing))).tobytes())
