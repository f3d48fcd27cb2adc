"""Calling a closure again with no lasting side effects."""

import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.nn.modules.module import register_module_forward_pre_hook

#: Running statistics are small. Larger buffers are constants, such as a system matrix, and are not copied.
_LARGEST_STATISTIC = 2**14
_HOOK_WARNING = r"Using `torch\.compile\(module\)` when there are global hooks"


@contextmanager
def without_trace(parameters: Sequence[Tensor]) -> Iterator[None]:
    """Afterwards, put back each `.grad`, and the buffers of the modules that this thread has called."""
    gradients, thread = take_gradients(parameters), threading.get_ident()
    seen: set[int] = set()
    buffers: list[tuple[torch.nn.Module, str, Tensor, Tensor]] = []

    def remember_buffers(called: torch.nn.Module, inputs: Any) -> None:
        if torch.compiler.is_compiling() or id(called) in seen or threading.get_ident() != thread:
            return
        for module in called.modules():
            if id(module) not in seen and module.training:
                for name, buffer in module.named_buffers(recurse=False):
                    if buffer.layout == torch.strided and buffer.numel() <= _LARGEST_STATISTIC:
                        buffers.append((module, name, buffer, buffer.detach().clone()))
            seen.add(id(module))

    # A lasting filter, since saving and restoring the filters would undo other threads' changes to them.
    if not (warnings.filters and getattr(warnings.filters[0][1], "pattern", None) == _HOOK_WARNING):
        warnings.filterwarnings("ignore", _HOOK_WARNING)
    # The optimizer is given parameters, not modules, so the modules are found as the closure calls them.
    handle = register_module_forward_pre_hook(remember_buffers)
    try:
        yield
    finally:
        handle.remove()
        for module, name, buffer, value in reversed(buffers):
            if getattr(module, name) is not buffer:
                setattr(module, name, buffer)
            if buffer.shape == value.shape and not torch.equal(buffer, value):
                buffer.data.copy_(value)
        for parameter, gradient in zip(parameters, gradients, strict=True):
            parameter.grad = gradient


def take_gradients(parameters: Sequence[Tensor]) -> list[Tensor | None]:
    """Remove each `.grad`, and return them."""
    gradients = [parameter.grad for parameter in parameters]
    for parameter, gradient in zip(parameters, gradients, strict=True):
        if gradient is not None:
            parameter.grad = None
    return gradients
