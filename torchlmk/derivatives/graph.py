"""Reading an autograd graph."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlmk import private

_NODE_BYTES = 1000


def edges(tensor: Tensor) -> Iterator[tuple[Any, int, Any]]:
    """Each edge behind `tensor` once, as (node, which of its inputs, the node that made that input)."""
    pending = [] if tensor.grad_fn is None else [tensor.grad_fn]
    seen = set(pending)
    while pending:
        node = pending.pop()
        for position, (source, _) in enumerate(node.next_functions):
            if source is not None:
                yield node, position, source
                if source not in seen:
                    seen.add(source)
                    pending.append(source)


def leaves(tensor: Tensor) -> list[Tensor]:
    """The tensors into which `tensor.backward()` would accumulate."""
    found = {id(source.variable): source.variable for _, _, source in edges(tensor) if hasattr(source, "variable")}
    return list(found.values())


def graph_bytes(tensor: Tensor) -> int:
    """About the memory that the graph behind `tensor` keeps alive, without the constants of built-in operations."""
    sizes: dict[int, int] = {}
    for node in {node for node, _, _ in edges(tensor)}:
        names = private.saved_names(node.__class__)
        is_custom = hasattr(node, "saved_tensors")
        kept = [node.saved_tensors, vars(node)] if is_custom else [private.saved(node, name) for name in names]
        for value in _arrays_in(kept, depth=5):
            if isinstance(value, np.ndarray):
                sizes[id(value)] = value.nbytes
            elif value.layout == torch.strided and (is_custom or value.requires_grad):
                sizes[value.untyped_storage().data_ptr()] = value.untyped_storage().nbytes()
        sizes[id(node)] = _NODE_BYTES
    return sum(sizes.values())


def _arrays_in(value: Any, depth: int) -> Iterator[Any]:
    if isinstance(value, Tensor | np.ndarray):
        yield value
    elif depth and not callable(value):
        inner = getattr(value, "__dict__", value)
        for item in inner.values() if isinstance(inner, dict) else inner if isinstance(inner, list | tuple) else ():
            yield from _arrays_in(item, depth - 1)


def has_own_backward(tensor: Tensor) -> bool:
    """Whether a backward pass behind `tensor` was written by hand, so that its own derivative may be incomplete."""
    return any(isinstance(node, torch.autograd.function.BackwardCFunction) for node, _, _ in edges(tensor))
