"""A model keeps the lower precision of autocast, but the linear algebra must not inherit it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch


@contextmanager
def outside_autocast(device: torch.device) -> Iterator[Callable[[Any], Any]]:
    """Switch autocast off. Yields a decorator with which a function runs as it would have."""
    if not torch.is_autocast_enabled(device.type):
        yield lambda function: function
        return
    as_called = torch.autocast(device.type, torch.get_autocast_dtype(device.type))
    with torch.autocast(device.type, enabled=False):
        yield as_called
