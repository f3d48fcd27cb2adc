"""Calling a closure again as if for the first time: the same random numbers, and no lasting side effects."""

import random
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.modules.module import register_module_forward_pre_hook

#: Running statistics are small. Larger buffers are constants, such as a system matrix, and are not copied.
_LARGEST_STATISTIC = 2**14


class RandomState:
    """The state of torch's generators and, with `host`, of NumPy's and Python's, which is slow to read."""

    def __init__(self, device: torch.device, host: bool) -> None:
        self.device = device
        self._cpu = torch.get_rng_state()
        self._accelerator = None if device.type == "cpu" else torch.get_device_module(device).get_rng_state(device)
        self.host: Any = (random.getstate(), np.random.get_state()) if host else None

    def restore(self) -> None:
        torch.set_rng_state(self._cpu)
        if self._accelerator is not None:
            torch.get_device_module(self.device).set_rng_state(self._accelerator, self.device)
        if self.host is not None:
            random.setstate(self.host[0])
            np.random.set_state(self.host[1])

    def host_has_advanced(self) -> bool:
        now: Any = np.random.get_state()
        python_state, then = self.host
        return random.getstate() != python_state or now[2:] != then[2:] or not np.array_equal(now[1], then[1])


@contextmanager
def replayed(start: RandomState, parameters: Sequence[Tensor]) -> Iterator[None]:
    """Rewind the generators to `start`; afterwards put back the generators, module buffers and `.grad`."""
    current = RandomState(start.device, start.host is not None)
    gradients = take_gradients(parameters)
    seen: set[int] = set()
    buffers: list[tuple[torch.nn.Module, str, Tensor, Tensor]] = []

    def remember_buffers(called: torch.nn.Module, inputs: Any) -> None:
        if torch.compiler.is_compiling() or id(called) in seen:
            return
        for module in called.modules():
            if id(module) not in seen and module.training:
                for name, buffer in module._buffers.items():
                    if buffer is not None and buffer.layout == torch.strided and buffer.numel() <= _LARGEST_STATISTIC:
                        buffers.append((module, name, buffer, buffer.detach().clone()))
            seen.add(id(module))

    # The optimizer is given parameters, not modules, so the modules are found as the closure calls them.
    handle = register_module_forward_pre_hook(remember_buffers)
    try:
        start.restore()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"Using `torch\.compile\(module\)` when there are global hooks")
            yield
    finally:
        handle.remove()
        for module, name, buffer, value in reversed(buffers):
            module._buffers[name] = buffer
            if buffer.shape == value.shape and not torch.equal(buffer, value):
                buffer.data.copy_(value)
        for parameter, gradient in zip(parameters, gradients, strict=True):
            parameter.grad = gradient
        current.restore()


def take_gradients(parameters: Sequence[Tensor]) -> list[Tensor | None]:
    """Remove each `.grad`, and return them."""
    gradients = [parameter.grad for parameter in parameters]
    for parameter, gradient in zip(parameters, gradients, strict=True):
        if gradient is not None:
            parameter.grad = None
    return gradients
