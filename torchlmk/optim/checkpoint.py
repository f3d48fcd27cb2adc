"""The stored form of an optimizer: plain values and tensors only, so that `weights_only=True` loads it."""

import io
import pickle
import zipfile
import zlib
from enum import Enum
from types import NoneType, UnionType
from typing import Any, BinaryIO, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np
import torch
from torch import Tensor

from torchlmk.devices import widest_dtype
from torchlmk.inner.normal import Factorizer
from torchlmk.objective.regularizer import Regularizer
from torchlmk.priors.base import Prior
from torchlmk.space.vectors import as_real

FORMAT_VERSION = 3
T = TypeVar("T")
#: Stands for a callable metric, which is code and stays with the optimizer.
_CALLABLE = "callable"
_PACKED = "torchlmk_run"
_UNREADABLE = (
    zipfile.BadZipFile,
    zlib.error,
    pickle.UnpicklingError,
    RuntimeError,
    EOFError,
    OSError,
    LookupError,
    ValueError,
)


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
    if isinstance(value, Regularizer | Factorizer):
        return None
    if isinstance(value, Prior):
        return repr(value)
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, dict):
        return {key: storable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(storable, value))
    if isinstance(value, np.ndarray | np.generic):
        return torch.tensor(value, device="cpu") if value.ndim else value.item()
    return _CALLABLE if callable(value) else value


def checksum(value: Any, start: int = 0) -> int:
    """Of tensors, by their bytes, and of plain values, in any nesting."""
    value = storable(value)
    if isinstance(value, Tensor):
        entries = as_real(value.detach()).cpu().contiguous().reshape(-1)
        return zlib.crc32(entries.view(torch.uint8).numpy().data, start)
    if isinstance(value, dict | list | tuple):
        for item in value.items() if isinstance(value, dict) else value:
            start = checksum(item, start)
        return start
    return zlib.crc32(repr(value).encode(), start)


def assembled(of_torch: dict[str, Any], own: dict[str, Any], working: Any) -> dict[str, Any]:
    """An optimizer's `state_dict`. Tools that keep only torch's two entries keep the run too, in the first group."""
    own, packed = storable({"format_version": FORMAT_VERSION} | own), io.BytesIO()
    torch.save(own | {"working": storable(working)}, packed)
    of_torch["param_groups"][0][_PACKED] = packed.getvalue()
    return of_torch | own


def opened(state: Any) -> dict[str, Any]:
    """What `assembled` has made, in any format so far, with all entries at the top."""
    groups = state.get("param_groups") if isinstance(state, dict) else None
    packed = groups[0].get(_PACKED) if groups else None
    if packed is not None:
        groups = [{key: value for key, value in group.items() if key != _PACKED} for group in groups or ()]
        state = load(io.BytesIO(packed), "The checkpoint is damaged.") | state | {"param_groups": groups}
    version = state.get("format_version") if isinstance(state, dict) else None
    check_version(version, "a checkpoint of a torchlmk optimizer")
    if version == 1 and state["method"] == "lmk":
        # Its memory held the adaptation of α, which restarts.
        state = state | {"run": state["run"] | {"memory": {}}}
    return {"working": None} | state | {"run": {"centre": None, "summary": None} | state["run"]}


def load(file: BinaryIO, complaint: str) -> Any:
    """`torch.load`, which runs no code; but only after the archive's checksums, which it would ignore, have matched."""
    try:
        with zipfile.ZipFile(file) as archive:
            has_checksums = any(member.CRC for member in archive.infolist())
            if has_checksums and (name := archive.testzip()) is not None:
                raise zipfile.BadZipFile(f"wrong checksum of {name}")
        file.seek(0)
        return torch.load(file, map_location="cpu", weights_only=True)
    except _UNREADABLE as error:
        raise ValueError(f"{complaint} Use another copy of it.") from error


class _OutdatedError(Exception):
    """Working state was written by a release that had other fields."""


def working(kind: Any, stored: Any, device: torch.device, regularizer: Regularizer) -> Any:
    """What `storable` has written of a value of this `kind`, with the optimizer's own `regularizer` put back.

    None if a named tuple in it has other fields by now, so that it must be learned again.
    """

    def restored(kind: Any, stored: Any) -> Any:
        if get_origin(kind) in (UnionType, Union):
            return None if stored is None else restored(_option_for(kind, stored), stored)
        if get_origin(kind) is tuple:
            kinds = get_args(kind)[:1] * len(stored) if Ellipsis in get_args(kind) else get_args(kind)
            return tuple(restored(*pair) for pair in zip(kinds, stored, strict=True))
        if get_origin(kind) is dict:
            return {key: restored(get_args(kind)[1], item) for key, item in stored.items()}
        if hasattr(kind, "_fields"):
            hints = get_type_hints(kind)
            if set(stored) != set(hints):
                raise _OutdatedError
            return kind(**{name: restored(hint, stored[name]) for name, hint in hints.items()})
        if kind is Factorizer:
            return Factorizer()
        if kind is np.ndarray:
            return stored.cpu().numpy()
        if get_origin(kind) is None and isinstance(kind, type) and issubclass(kind, Enum):
            return kind(stored)
        return regularizer if kind is Regularizer else on_device(stored, device)

    try:
        return None if stored is None else restored(kind, stored)
    except _OutdatedError:
        return None


def _option_for(union: Any, stored: Any) -> Any:
    """Records that can stand in each other's place differ in their fields."""
    options = [option for option in get_args(union) if option is not NoneType]
    fitting = (one for one in options if isinstance(stored, dict) and set(getattr(one, "_fields", ())) == set(stored))
    return next(fitting, options[0])


def on_device(value: Any, device: torch.device) -> Any:
    if isinstance(value, dict):
        return {key: on_device(item, device) for key, item in value.items()}
    if isinstance(value, list):
        return [on_device(item, device) for item in value]
    # What is in double precision beside parameters that cannot be was on the CPU, and stays there.
    is_movable = isinstance(value, Tensor) and value.element_size() <= widest_dtype(device).itemsize
    return value.to(device) if is_movable else value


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
        if saved.get("prior") != storable(group["prior"]):
            raise ValueError(
                f"The checkpoint does not fit: group {position} has the prior {saved.get('prior')}, but here it has "
                f"{group['prior']}. A prior is not stored, so pass it to the constructor again."
            )
        groups.append({**saved, "metric": None} if was_callable else saved)
    return groups
