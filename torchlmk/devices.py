"""The one place that knows what a device can do, and moves values between it, the host and a precision."""

import time
from functools import cache

import numpy as np
import torch
from torch import Tensor

#: The bytes that one inner solve may spend on a Krylov basis or on an explicit matrix; on an accelerator, the share.
#: Matrices that are factorized on the host go by the first.
MEMORY_BUDGET, _MEMORY_SHARE = 512 * 2**20, 1 / 24


@cache
def memory_budget(device: torch.device) -> int:
    """By all of the device's memory, since what is free differs from run to run and from rank to rank."""
    module = torch.get_device_module(device)
    if hasattr(module, "mem_get_info"):
        return int(_MEMORY_SHARE * module.mem_get_info(device)[1])
    if hasattr(module, "recommended_max_memory"):
        return int(_MEMORY_SHARE * module.recommended_max_memory())
    return MEMORY_BUDGET


def clock(device: torch.device) -> float:
    """In seconds, once the device has done what it was given, which reading a number from it waits for."""
    if device.type != "cpu":
        torch.zeros((), device=device).item()
    return time.perf_counter()


def widest_dtype(device: torch.device) -> torch.dtype:
    """By trying, since some devices have no double precision."""
    try:
        return torch.float64 if device.type == "cpu" else torch.empty(1, dtype=torch.float64, device=device).dtype
    except (TypeError, RuntimeError):
        return torch.float32


def with_doubles(device: torch.device) -> torch.device:
    """This device, or the host if it has no double precision."""
    return device if widest_dtype(device) == torch.float64 else torch.device("cpu")


def moved(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """The precision changes on the host's side. On MPS, a copy that also widens may fail, or silently write nothing."""
    if tensor.device == device:
        return tensor.to(dtype)
    return tensor.to(device).to(dtype) if device.type == "cpu" else tensor.to(dtype).to(device)


def alike(tensor: Tensor, like: Tensor) -> Tensor:
    """On the device of `like`, and with its dtype."""
    return moved(tensor, like.device, like.dtype)


def on_host(tensor: Tensor) -> Tensor:
    """In double precision, real or complex."""
    return moved(tensor, torch.device("cpu"), torch.promote_types(tensor.dtype, torch.float64))


def as_array(tensor: Tensor) -> np.ndarray:
    """The same for NumPy."""
    return on_host(tensor.detach()).numpy(force=True)


def is_out_of_memory(error: BaseException) -> bool:
    """Only CUDA has a class for it."""
    words = "out of memory", "can't allocate memory"
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or any(one in str(error) for one in words)
