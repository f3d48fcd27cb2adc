"""The stored form of an optimizer: plain values and tensors only, so that `weights_only=True` loads it."""

from enum import Enum
from types import NoneType, UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import numpy as np
import torch
from torch import Tensor

FORMAT_VERSION = 2
T = TypeVar("T")
#: Stands for a callable metric, which is code and stays with the optimizer.
_CALLABLE = "callable"


def check_version(stored: Any, what: str) -> None:
    if not isinstance(stored, int):
        raise ValueError(f"This is not {what}: it has no format version. Load a file that torchlmk has written.")
    if not 1 <= stored <= FORMAT_VERSION:
        raise ValueError(
            f"This is {what} of format version {stored}, but only versions up to {FORMAT_VERSION} can be read. "
            "Upgrade torchlmk."
        )


def storable(value: Any) -> Any:
    """`value` with its named tuples, arrays and callables replaced by what can be stored."""
    if hasattr(value, "_asdict"):
        return storable((value.stored() if hasattr(value, "stored") else value)._asdict())
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, dict):
        return {key: storable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(storable, value))
    if isinstance(value, np.ndarray | np.generic):
        return torch.tensor(value, device="cpu") if value.ndim else value.item()
    return _CALLABLE if callable(value) else value


def migrated(state: dict[str, Any]) -> dict[str, Any]:
    """An optimizer's state in the present format. Format 1 kept the adaptation of α in `memory`, and it restarts."""
    if state["format_version"] > 1:
        return state
    run = state["run"] | (
        {"memory": {}} if state["options"].get("alpha") == "auto" and state["method"] == "lmk" else {}
    )
    return state | {"run": run, "working": None}


class _OutdatedError(Exception):
    """Working state was written by a release that had other fields."""


def working(kind: type[T], stored: Any, device: torch.device) -> T | None:
    """The named tuple that `storable` has written; None if it has other fields by now, and must be learned again."""
    try:
        return None if stored is None else _restored(kind, stored, device)
    except _OutdatedError:
        return None


def _restored(kind: Any, stored: Any, device: torch.device) -> Any:
    if isinstance(kind, UnionType):
        present = next(option for option in get_args(kind) if option is not NoneType)
        return None if stored is None else _restored(present, stored, device)
    if get_origin(kind) is dict:
        return {key: _restored(get_args(kind)[1], item, device) for key, item in stored.items()}
    if hasattr(kind, "_fields"):
        hints = get_type_hints(kind)
        if set(stored) != set(hints):
            raise _OutdatedError
        return kind(**{name: _restored(hint, stored[name], device) for name, hint in hints.items()})
    if kind is np.ndarray:
        return stored.cpu().numpy()
    if get_origin(kind) is None and isinstance(kind, type) and issubclass(kind, Enum):
        return kind(stored)
    # Sums in double precision are kept on the CPU, since not every device has it.
    is_on_host = isinstance(stored, Tensor) and stored.dtype == torch.float64 and device.type == "mps"
    return stored if is_on_host else on_device(stored, device)


def on_device(value: Any, device: torch.device) -> Any:
    if isinstance(value, dict):
        return {key: on_device(item, device) for key, item in value.items()}
    return value.to(device) if isinstance(value, Tensor) else value


def describe_parameters(groups: list[dict[str, Any]]) -> list[list[str]]:
    return [[f"{tuple(p.shape)} {str(p.dtype).removeprefix('torch.')}" for p in group["params"]] for group in groups]


def check_fit(stored: dict[str, Any], own: dict[str, Any]) -> None:
    """Refuse a checkpoint whose method, equations or parameters are not those of the optimizer."""
    for key, value in own.items():
        if stored[key] != value:
            raise ValueError(
                f"The checkpoint does not fit: it has {key} {stored[key]!r}, but this optimizer has {value!r}. "
                "Build the optimizer as it was built for that run."
            )


def with_own_callables(stored: list[dict[str, Any]], own: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The stored parameter groups, with the optimizer's own callable metrics put back."""
    groups = []
    for position, (saved, group) in enumerate(zip(stored, own, strict=True)):
        was_callable = isinstance(saved["metric"], str) and saved["metric"] == _CALLABLE
        if was_callable != callable(group["metric"]):
            raise ValueError(
                f"The checkpoint does not fit: the metric of group {position} is a callable in only one of the "
                "checkpoint and this optimizer. A callable is not stored, so pass it to the constructor again."
            )
        groups.append({**saved, "metric": None} if was_callable else saved)
    return groups
