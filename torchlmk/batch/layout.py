"""The unknowns of all problems as the rows of one real matrix."""

import math
from collections.abc import Sequence
from numbers import Number
from typing import Any

import torch
from torch import Tensor

from torchlmk.devices import alike, moved, widest_dtype, with_doubles
from torchlmk.driver.tensors import as_tensor
from torchlmk.driver.unknowns import Unknowns, leaves, rebuilt
from torchlmk.space.groups import checked_bounds, with_infinities
from torchlmk.space.vectors import as_real


def by_problem(value: Any, count: int, name: str) -> Tensor:
    """With a leading axis of `count`, which may be a view. A tensor keeps its graph and its dtype."""
    tensor = value if isinstance(value, Tensor) else as_tensor(value, name)
    if _serves_all(value) or not tensor.ndim:
        tensor = tensor[None]
    if len(tensor) not in (1, count):
        raise ValueError(
            f"{name} has the shape {tuple(tensor.shape)}, but there are {count} problems. Give it a leading axis of "
            f"{count}, or of 1 to serve them all, as by [None]."
        )
    return tensor.expand(count, *tensor.shape[1:])


def _serves_all(value: Any) -> bool:
    return isinstance(value, Number) or (isinstance(value, list | tuple) and all(isinstance(v, Number) for v in value))


class Layout:
    """`start`, `low` and `high` have a row for each problem. Plain numbers in `x0` are made `like` the data.

    The models run on the `device`. The rows lie where the algebra is done, which needs double precision.
    """

    def __init__(self, x0: Any, bounds: Any, count: int, like: Tensor) -> None:
        if isinstance(x0, torch.nn.Module):
            raise TypeError("A module has no axis of problems. Pass its parameters as a dict, each with such an axis.")
        given = dict(leaves(x0))
        parts = [by_problem(value, count, f"x0[{name!r}]" if name else "x0").detach() for name, value in given.items()]
        typed = [part for part, value in zip(parts, given.values(), strict=True) if not _serves_all(value)]
        floats = (part.dtype.to_real() for part in (*typed, like) if part.is_floating_point() or part.is_complex())
        self.device = (*typed, like)[0].device
        dtype, home = next(floats, widest_dtype(self.device)), with_doubles(self.device)
        self._form, self._parts = x0, [(part.shape[1:], part.is_complex()) for part in parts]
        self.start = torch.cat([moved(as_real(part).reshape(count, -1), home, dtype) for part in parts], 1)
        # A stand-in of one problem resolves the names.
        options = {"bounds": bounds}
        groups = Unknowns(rebuilt(x0, iter([torch.zeros(())] * len(parts))), [None]).groups(options)
        pairs = [checked_bounds(group.get("bounds") or options.get("bounds")) for group in groups]
        self.low, self.high = (
            self._joined([pair[side] for pair in pairs], absent) for side, absent in enumerate((-math.inf, math.inf))
        )
        self.is_feasible = ((self.low <= self.high) & ~(self.start < self.low) & ~(self.start > self.high)).all(1)
        if not self.is_feasible.any():
            raise ValueError("x0 must lie within bounds=(low, high). Clamp the initial guess, or widen the bounds.")

    def shaped(self, entries: Tensor, *, as_sizes: bool = False) -> Any:
        """From the last axis to the form of x0. `as_sizes` gives a complex entry the length of its two parts."""
        pieces = entries.split([shape.numel() * (1 + is_complex) for shape, is_complex in self._parts], -1)
        values = []
        for piece, (shape, is_complex) in zip(pieces, self._parts, strict=True):
            if is_complex:
                piece = (torch.hypot if as_sizes else torch.complex)(piece[..., ::2], piece[..., 1::2])
            values.append(piece.reshape(entries.shape[:-1] + shape))
        return rebuilt(self._form, iter(values))

    def _joined(self, bounds: Sequence[Any], absent: float) -> Tensor:
        count, pieces = len(self.start), []
        for bound, (shape, is_complex) in zip(bounds, self._parts, strict=True):
            limit = alike(as_tensor(absent if bound is None else with_infinities(bound, absent), "bounds"), self.start)
            rows = count if limit.ndim > len(shape) else 1
            try:
                pieces.append(limit.expand(rows, *shape).reshape(rows, -1).repeat_interleave(1 + is_complex, 1))
            except RuntimeError:
                raise ValueError(
                    f"A bound has the shape {tuple(limit.shape)}, which fits neither one problem's unknown of the "
                    f"shape {tuple(shape)}, nor {count} of them."
                ) from None
        rows = max(map(len, pieces))
        return torch.cat([piece.expand(rows, -1) for piece in pieces], 1).expand(count, -1)
