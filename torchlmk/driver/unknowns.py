"""The unknown of `solve`: one tensor, or several by name, each with options of its own."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlmk.driver.tensors import as_tensor

_BY_NAME = ("bounds", "metric", "prior")


def as_unknown(x0: Any, models: Sequence[Any], name: str = "x0") -> Tensor:
    """A copy of `x0`. Plain lists have no dtype of their own, and take that of the modules' tensors."""
    unknown = as_tensor(x0, name).clone()
    if not unknown.isfinite().all():
        raise ValueError(f"{name} holds NaN or infinity. Give a finite initial guess.")
    if not isinstance(x0, Tensor | np.ndarray) and not unknown.is_complex() and isinstance(models[0], torch.nn.Module):
        own = [tensor for tensor in (*models[0].parameters(), *models[0].buffers()) if tensor.is_floating_point()]
        unknown = unknown.to(own[0]) if own else unknown
    return unknown.requires_grad_()


class Unknowns:
    """`names` is None for a single tensor."""

    def __init__(self, x0: Any, models: Sequence[Any]) -> None:
        self.names = list(x0) if isinstance(x0, Mapping) else None
        if self.names is None:
            self.tensors = [as_unknown(x0, models)]
            return
        if not self.names or not all(isinstance(name, str) for name in self.names):
            raise ValueError(f"A dict as x0 needs at least one entry, and strings as names; got {self.names!r}.")
        tensors = {name: as_unknown(x0[name], models, f"x0[{name!r}]") for name in self.names}
        # A plain number beside a tensor takes its precision and device.
        typed = [tensors[name] for name in self.names if isinstance(x0[name], Tensor | np.ndarray)]
        for name in (name for name in self.names if typed and not isinstance(x0[name], Tensor | np.ndarray)):
            dtype = typed[0].dtype.to_complex() if tensors[name].is_complex() else typed[0].dtype.to_real()
            tensors[name] = tensors[name].detach().to(typed[0].device, dtype).requires_grad_()
        self.tensors = list(tensors.values())

    @property
    def argument(self) -> Any:
        """What a model gets."""
        return self.shaped(self.tensors)

    def shaped(self, values: Sequence[Any]) -> Any:
        """One value for each tensor, in the form of x0."""
        return values[0] if self.names is None else dict(zip(self.names, values, strict=True))

    def copy(self) -> Any:
        return self.shaped([tensor.detach().clone() for tensor in self.tensors])

    def assign(self, values: Any) -> None:
        for name, tensor in zip(self.names or [None], self.tensors, strict=True):
            tensor.detach().copy_(values if name is None else values[name])

    def groups(self, options: dict[str, Any]) -> list[dict[str, Any]]:
        """The optimizer's parameter groups. The options that are given by name are taken out of `options`."""
        groups: list[dict[str, Any]] = [{"params": [tensor]} for tensor in self.tensors]
        for key in (key for key in _BY_NAME if isinstance(options.get(key), Mapping)):
            by_name = options.pop(key)
            if strangers := [name for name in by_name if name not in (self.names or ())]:
                known = f"x0 has {self.names}" if self.names else "x0 is no dict"
                raise ValueError(f"{key} names {strangers[0]!r}, but {known}. Use the names of x0.")
            for name, group in zip(self.names or (), groups, strict=False):
                group[key] = by_name.get(name)
        for name, group in zip(self.names or (), groups, strict=False):
            group["unknown"] = name
        return groups
