"""The unknown of `solve`: one tensor, or several by name, each with options of its own.

A name is the path through dicts, tuples and modules, joined by dots.
"""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchlmk.devices import moved, widest_dtype
from torchlmk.driver.tensors import as_tensor
from torchlmk.space.parameters import ParameterSpace

_BY_NAME = ("bounds", "metric", "prior")
_LAYERS = nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d


def as_unknown(x0: Any, models: Sequence[Any], name: str = "x0") -> Tensor:
    """A copy of `x0`. Plain lists have no dtype of their own, and take that of the modules' tensors."""
    unknown = as_tensor(x0, name).clone()
    if not unknown.isfinite().all():
        raise ValueError(f"{name} holds NaN or infinity. Give a finite initial guess.")
    if not isinstance(x0, Tensor | np.ndarray) and not unknown.is_complex() and isinstance(models[0], nn.Module):
        own = [tensor for tensor in (*models[0].parameters(), *models[0].buffers()) if tensor.is_floating_point()]
        unknown = unknown.to(own[0]) if own else unknown
    return unknown.requires_grad_()


def _children(node: Any) -> dict[Any, Any] | None:
    """None for a leaf. A list, and a tuple of plain numbers, is one tensor."""
    if isinstance(node, nn.Module):
        return {name: parameter for name, parameter in node.named_parameters() if parameter.requires_grad}
    if isinstance(node, Mapping):
        return dict(node)
    if isinstance(node, tuple) and (hasattr(node, "_fields") or any(map(_is_part, node))):
        return dict(zip(getattr(node, "_fields", map(str, range(len(node)))), node, strict=True))
    return None


def _is_part(item: Any) -> bool:
    return isinstance(item, Tensor | np.ndarray) or _children(item) is not None


def _below(path: str, key: Any) -> str:
    return f"{path}.{key}" if path else str(key)


def leaves(node: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """Each with its name, which is empty for a single tensor."""
    if (children := _children(node)) is None:
        yield path, node
    for key, child in (children or {}).items():
        yield from leaves(child, _below(path, key))


def _parts(_: nn.Module, parts: dict[str, Any]) -> Any:
    return parts


def rebuilt(node: Any, values: Iterator[Any], of_module: Callable[[nn.Module, dict[str, Any]], Any] = _parts) -> Any:
    """`node` with `values` for its leaves. By default, a module becomes a dict."""
    if (children := _children(node)) is None:
        return next(values)
    parts = {key: rebuilt(child, values, of_module) for key, child in children.items()}
    if isinstance(node, tuple):
        return type(node)(**parts) if hasattr(node, "_fields") else tuple(parts.values())
    return of_module(node, parts) if isinstance(node, nn.Module) else parts


def _holding(module: nn.Module, values: dict[str, Tensor]) -> nn.Module:
    other = copy.deepcopy(module)
    for name, value in values.items():
        other.get_parameter(name).data = value.detach().clone()
    return other


def _attaching(module: nn.Module, values: dict[str, Tensor]) -> nn.Module:
    """A copy that has the `values` themselves, graphs and all, wherever the module has those parameters."""
    return copy.deepcopy(module, {id(module.get_parameter(name)): value for name, value in values.items()})


def without_modules(x: Any) -> Any:
    """Only plain containers and tensors, which load without running code. A module becomes its `state_dict`."""
    if isinstance(x, nn.Module | dict):
        return {key: without_modules(item) for key, item in (x if isinstance(x, dict) else x.state_dict()).items()}
    return tuple(map(without_modules, x)) if isinstance(x, tuple) else x.detach() if isinstance(x, Tensor) else x


class Unknowns:
    """`names` is None for a single tensor. `argument` is what a model gets."""

    def __init__(self, x0: Any, models: Sequence[Any], device: torch.device | None = None) -> None:
        """An x0 of plain numbers goes to the `device` of the data."""
        _check(x0)
        given = dict(leaves(x0))
        if len(given) < len(list(leaves(x0))):
            raise ValueError("Two unknowns of x0 have the same name, once its levels are joined by dots. Rename one.")
        self.names = None if "" in given and _children(x0) is None else list(given)
        tensors = {name: as_unknown(value, models, f"x0[{name!r}]" if name else "x0") for name, value in given.items()}
        # A plain number beside a tensor takes its precision and device.
        typed = [tensors[name] for name in given if isinstance(given[name], Tensor | np.ndarray)]
        for name in (name for name in given if typed and not isinstance(given[name], Tensor | np.ndarray)):
            dtype = typed[0].dtype.to_complex() if tensors[name].is_complex() else typed[0].dtype.to_real()
            tensors[name] = tensors[name].detach().to(typed[0].device, dtype).requires_grad_()
        if device is not None and device.type != "cpu" and not typed:
            for name in (name for name in given if tensors[name].is_cpu):
                dtype = widest_dtype(device).to_complex() if tensors[name].is_complex() else widest_dtype(device)
                tensors[name] = moved(tensors[name].detach(), device, dtype).requires_grad_()
        self._given = [as_tensor(value, "x0", keeps_graph=True).clone() for value in given.values()]
        self.argument = rebuilt(x0, iter(tensors.values()), _holding)
        self.tensors = [tensor for _, tensor in leaves(self.argument)]
        # Running a module may leave tensors in it that cannot be copied.
        self._form = rebuilt(x0, iter(tensors.values()), _holding)

    def shaped(self, values: Sequence[Tensor]) -> Any:
        """One value for each tensor, in the form of x0."""
        return rebuilt(self._form, iter(values), _holding)

    def attached(self, values: Sequence[Tensor]) -> Any:
        """The same, with the graphs of the `values`."""
        return rebuilt(self._form, iter(values), _attaching)

    def given(self) -> list[Tensor]:
        """The tensors of x0, with their graphs."""
        return [start.to(tensor) for start, tensor in zip(self._given, self.tensors, strict=True)]

    def nested(self, values: Sequence[Any]) -> Any:
        """The same for values of any kind, with a dict in place of a module."""
        return rebuilt(self._form, iter(values))

    def values(self) -> list[Tensor]:
        return [tensor.detach().clone() for tensor in self.tensors]

    def answer(self) -> Any:
        """A copy, but with the very modules that the models have seen."""
        return rebuilt(self.argument, iter(self.values()), lambda module, _: module)

    def flat(self) -> Any:
        """A copy in the form of the optimizer's `x`."""
        return self.values()[0] if self.names is None else dict(zip(self.names, self.values(), strict=True))

    def from_flat(self, x: Any) -> list[Tensor]:
        return [x] if self.names is None else [x[name] for name in self.names]

    def assign(self, x: Any) -> None:
        for tensor, values in zip(self.tensors, self.from_flat(x), strict=True):
            tensor.detach().copy_(values)

    def named(self, space: ParameterSpace, mask: Tensor) -> list[str]:
        """The labels of the entries of `space` that are in the `mask`."""
        names = []
        for name, part, block in zip(self.names or [""], space.split(mask), space.blocks, strict=True):
            if block.level_set is None:
                part = part.any(-1) if block.parameter.is_complex() else part
                names += [label(name, tuple(index)) for index in part.nonzero().tolist()]
        return names

    def groups(self, options: dict[str, Any]) -> list[dict[str, Any]]:
        """The optimizer's parameter groups. The options that are given by name are taken out of `options`."""
        groups: list[dict[str, Any]] = [{"params": [tensor]} for tensor in self.tensors]
        for key in _BY_NAME:
            if "" in (by_name := dict(self._spread(key, options.get(key), ""))):
                continue
            del options[key]
            if strangers := [path for path in by_name if not any(_is_in(name, path) for name in self.names or ())]:
                known = f"x0 has {self.names}" if self.names else "x0 is no dict"
                raise ValueError(f"{key} names {strangers[0]!r}, but {known}. Use the names of x0.")
            for name, group in zip(self.names or (), groups, strict=False):
                group[key] = by_name.get(max((path for path in by_name if _is_in(name, path)), key=len, default=""))
        is_network = isinstance(self._form, nn.Module) and any(isinstance(m, _LAYERS) for m in self._form.modules())
        for name, group in zip(self.names or (), groups, strict=False):
            group.update({"unknown": name, "is_layer": True} if is_network else {"unknown": name})
        return groups

    def _spread(self, key: str, option: Any, path: str) -> Iterator[tuple[str, Any]]:
        """The values of an option with their names. It may be nested like x0."""
        below = [
            name.removeprefix(path).lstrip(".") for name in self.names or () if name != path and _is_in(name, path)
        ]
        keys = list(dict.fromkeys(name.split(".")[0] for name in below))
        if isinstance(option, tuple | list) and keys == list(map(str, range(len(option)))) and _is_by_part(key, option):
            option = dict(enumerate(option))
        if not isinstance(option, Mapping):
            yield path, option
            return
        for name, value in option.items():
            yield from self._spread(key, value, _below(path, name))


def label(name: str, index: tuple[int, ...]) -> str:
    return (name or "x") + (f"[{', '.join(map(str, index))}]" if index else "")


def listed(names: list[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")


def _is_by_part(key: str, option: Sequence[Any]) -> bool:
    """A pair of bounds is one value, unless it holds pairs itself."""
    return key != "bounds" or any(isinstance(item, tuple | Mapping) for item in option)


def _is_in(name: str, path: str) -> bool:
    return not path or f"{name}.".startswith(f"{path}.")


def _check(node: Any) -> None:
    children = _children(node)
    if isinstance(node, nn.Module) and not children:
        raise ValueError(f"The {type(node).__name__} in x0 has no parameter that requires a gradient. Unfreeze some.")
    if children is not None and not (children and all(isinstance(key, str) and key for key in children)):
        raise ValueError(f"A dict as x0 needs at least one entry, and strings as names; got {list(children)!r}.")
    for child in (children or {}).values():
        _check(child)
