"""The caller's arrays, lists and numbers as tensors."""

from collections.abc import Mapping
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlmk.devices import on_host, widest_dtype
from torchlmk.space.vectors import as_real


def as_tensor(value: Any, name: str, *, keeps_graph: bool = False) -> Tensor:
    """A floating-point tensor. Python numbers and integers become float64, so that no digit is lost."""
    try:
        if isinstance(value, list | tuple) and value and all(isinstance(item, Tensor) for item in value):
            value = torch.stack(list(value))
        if _has_mask(value):
            raise ValueError('it has masked entries; pass missing="omit"')
        if not isinstance(value, Tensor):
            array = np.asarray(value)
            value = torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"{name} must be a tensor, an array or a list of numbers, got {value!r:.200} ({error})."
        ) from None
    value = value if keeps_graph else value.detach()
    return value if value.is_floating_point() or value.is_complex() else value.to(widest_dtype(value.device))


def device_of(value: Any) -> torch.device | None:
    """Of the first tensor in any nesting of lists and dicts."""
    if isinstance(value, Mapping | list | tuple):
        return next(filter(None, map(device_of, value.values() if isinstance(value, Mapping) else value)), None)
    return value.device if isinstance(value, Tensor) else None


def _has_mask(value: Any) -> bool:
    return any(map(_has_mask, value)) if isinstance(value, list | tuple) else np.ma.is_masked(value)


def filled(value: Any) -> Any:
    """With NaN for the masked entries of a NumPy array."""
    if not _has_mask(value):
        return value
    if isinstance(value, list | tuple):
        return list(map(filled, value))
    return value.astype(value.dtype if value.dtype.kind in "fc" else np.float64).filled(np.nan)


def all_entries(value: Any, name: str) -> Tensor:
    """The real numbers in any nesting of tensors, arrays and lists, as one vector in double precision."""
    if isinstance(value, Mapping):
        value = [value[key] for key in sorted(value, key=str)]
    if isinstance(value, list | tuple) and not all(isinstance(item, Number) for item in value):
        return torch.cat([all_entries(item, name) for item in value])
    return on_host(as_real(as_tensor(filled(value), name))).reshape(-1)
