"""A solve needs autograd, also where its caller has switched it off for good, as Lightning's validation does."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


class _OrdinaryCopies(TorchFunctionMode):
    """A graph cannot hold a tensor that was made in inference mode, and a model may refer to any."""

    def __init__(self) -> None:
        super().__init__()
        self._copies: dict[int, tuple[Tensor, Tensor]] = {}

    def _ordinary(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._ordinary, value))
        if not (isinstance(value, Tensor) and value.is_inference()):
            return value
        if id(value) not in self._copies:
            self._copies[id(value)] = value, value.detach().clone().requires_grad_(value.requires_grad)
        return self._copies[id(value)][1]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return func(*self._ordinary(args), **{key: self._ordinary(value) for key, value in (kwargs or {}).items()})


@contextmanager
def outside_inference(was_inside: bool = False) -> Iterator[None]:
    """Turns inference mode into `no_grad`. `was_inside` says that the tensors stem from it, though it is over."""
    if not (was_inside or torch.is_inference_mode_enabled()):
        yield
        return
    with torch.inference_mode(False), torch.no_grad(), _OrdinaryCopies():
        yield
