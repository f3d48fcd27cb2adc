"""Reading an autograd graph."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor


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
