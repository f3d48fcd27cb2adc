"""The caller's arrays, lists and numbers as tensors."""

from collections.abc import Mapping
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor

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
    return value if value.is_floating_point() or value.is_complex() else value.double()


def as_doubles(tensor: Tensor) -> np.ndarray:
    """Real or complex."""
    return tensor.detach().cpu().to(torch.promote_types(tensor.dtype, torch.float64)).numpy(force=True)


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
    return as_real(as_tensor(filled(value), name)).cpu().double().reshape(-1)
