"""Every private name of torch that the package uses. Each has a fallback, so a missing one costs only a fast path."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any

import torch
from torch import Tensor


def _find(module: str, *path: str) -> Any:
    try:
        found = import_module(module)
        for name in path:
            found = getattr(found, name)
    except (ImportError, AttributeError):
        return None
    return found


_GLOBAL_HOOKS = [_find("torch.optim.optimizer", f"_global_optimizer_{when}_hooks") for when in ("pre", "post")]
_is_profiling = _find("torch.autograd", "_profiler_enabled")
_next_node_number = _find("torch.autograd", "_get_sequence_nr")
_will_execute = _find("torch", "_C", "_will_engine_execute_node")
_queue_callback = _find("torch.autograd", "Variable", "_execution_engine", "queue_callback")
#: The base of modes that see every operation of their own thread, or None.
DispatchMode = _find("torch.utils._python_dispatch", "TorchDispatchMode")


def is_observed(optimizer: torch.optim.Optimizer) -> bool:
    """Whether a hook or the profiler may be waiting for a step."""
    own = [getattr(optimizer, f"_optimizer_step_{when}_hooks", None) for when in ("pre", "post")]
    return any(hooks is None or hooks for hooks in (*own, *_GLOBAL_HOOKS)) or not _is_profiling or _is_profiling()


def adopt_steps(kind: Any) -> None:
    """Tell torch that `step` calls the hooks itself, and a GradScaler that it takes the scale and the overflow flag."""
    kind.step.hooked = kind._step_supports_amp_scaling = True


@contextmanager
def hooks_taken(optimizer: torch.optim.Optimizer, event: str) -> Iterator[list[Callable[..., Any]]]:
    """The hooks of an `event` such as "state_dict_post", which torch itself does not call meanwhile."""
    name = f"_optimizer_{event}_hooks"
    hooks = getattr(optimizer, name, {})
    setattr(optimizer, name, type(hooks)())
    try:
        yield list(hooks.values())
    finally:
        setattr(optimizer, name, hooks)


def is_shard(parameter: Tensor) -> bool:
    """Whether FSDP, in either version, or tensor parallelism has spread it over the ranks."""
    return any(hasattr(parameter, mark) for mark in ("device_mesh", "_is_flat_param", "_fsdp_flattened"))


def after_backward(callback: Callable[[], None]) -> None:
    if _queue_callback is None:
        raise NotImplementedError("optimizer.loss does not work with this torch. Return the residual from a closure.")
    _queue_callback(callback)


def will_execute(node: Any) -> bool:
    """Whether the running backward pass needs the gradient that flows into `node`."""
    try:
        return _will_execute is None or _will_execute(node)
    except RuntimeError:
        return True


def next_node_number() -> int:
    return 0 if _next_node_number is None else _next_node_number()


def is_older(node: Any, number: int) -> bool:
    return hasattr(node, "_sequence_nr") and node._sequence_nr() < number


def version(tensor: Tensor) -> Any:
    """Changes when the tensor is edited in place."""
    return tensor._version if hasattr(tensor, "_version") else object()


def output_shape(node: Any, slot: int = 0) -> tuple[int, ...] | None:
    """Of the tensor that the operation behind `node` returned."""
    return tuple(node._input_metadata[slot].shape) if hasattr(node, "_input_metadata") else None


def saved(node: Any, name: str) -> Any:
    """What a built-in operation has saved for its backward pass, or None."""
    return getattr(node, f"_saved_{name}", None)


@cache
def saved_names(kind: Any) -> list[str]:
    """The tensors that a kind of node saves."""
    return [name.removeprefix("_raw_saved_") for name in dir(kind) if name.startswith("_raw_saved_")]
