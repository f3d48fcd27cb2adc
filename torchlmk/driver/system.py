"""The caller's models, data and noise, checked and turned into residuals."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlmk.driver.tensors import all_entries, as_tensor
from torchlmk.errors import MisuseError
from torchlmk.optim.options import word

Model = Callable[[Any], Any]


def as_models(models: Iterable[Model]) -> list[Model]:
    is_one_model = callable(models) and not isinstance(models, torch.nn.ModuleList)
    listed = list(models) if isinstance(models, Iterable) and not is_one_model else []
    if not listed or not all(map(callable, listed)):
        raise TypeError(
            f"models must be a non-empty sequence of modules or callables, got {models!r:.200}. For one equation, "
            "pass [model] and [data]."
        )
    return listed


class Part(NamedTuple):
    """One tensor of an equation's data, made like the model's output."""

    values: Tensor
    std: Tensor | None
    measured: Tensor | None  # a mask, if some entries are missing


class System:
    """The equations `models[i](x) = data[i]`. Those with a standard deviation for each entry are divided by it."""

    def __init__(self, models: Iterable[Model], data: Any, missing: str = "raise") -> None:
        self.models = as_models(models)
        try:
            self._data = list(data)
        except TypeError:
            raise TypeError(f"data must be a sequence with one entry for each model, got {data!r}.") from None
        if len(self._data) != len(self.models):
            raise ValueError(
                f"There are {len(self.models)} models but {len(self._data)} entries in data. Give one entry for each "
                "model; for one equation, pass [model] and [data]."
            )
        self._omits = word("missing", missing, ("raise", "omit")) == "omit"
        self._stds: list[Any] = [None] * len(self.models)
        self._parts: dict[tuple[Any, ...], Part] = {}

    def take_levels(self, noise_std: Any) -> Any:
        """Keep the standard deviations that are given by entry. Returns the optimizer's, with 1 in their place."""
        if noise_std is None or isinstance(noise_std, str) or _is_number(noise_std):
            return noise_std
        count = len(self.models)
        is_listed = isinstance(noise_std, list | tuple | Tensor | np.ndarray) and len(noise_std) == count
        if not is_listed and count > 1:
            return noise_std
        levels = list(noise_std) if is_listed else [noise_std]
        self._stds = [None if _is_number(level) or isinstance(level, str) else level for level in levels]
        return [level if std is None else 1.0 for level, std in zip(levels, self._stds, strict=True)]

    def flat_data(self, with_stds: bool = False) -> list[Tensor]:
        """Each equation's data in double precision, whatever form they were given in."""
        entries = [
            [y, std] if with_stds and std is not None else y for y, std in zip(self._data, self._stds, strict=True)
        ]
        return [all_entries(entry, f"data[{index}]") for index, entry in enumerate(entries)]

    def residual(self, index: int, unknown: Any) -> Any:
        prediction = self.models[index](unknown)
        parts = list(self._differences(prediction, self._data[index], self._stds[index], (index,)))
        return parts[0] if isinstance(prediction, Tensor) else parts

    def _differences(self, prediction: Any, measured: Any, std: Any, path: tuple[Any, ...]) -> Iterator[Tensor]:
        if isinstance(prediction, Mapping | tuple | list):
            keys = list(prediction) if isinstance(prediction, Mapping) else range(len(prediction))
            stds = dict.fromkeys(keys, std) if std is None or _is_number(std) else std
            for key, pair in zip(
                keys,
                zip(_by_key(measured, keys, "data", path), _by_key(stds, keys, "noise_std", path), strict=True),
                strict=True,
            ):
                yield from self._differences(prediction[key], *pair, (*path, key))
            return
        if not isinstance(prediction, Tensor):
            raise TypeError(
                f"The model for {_name('data', path)} returned {type(prediction).__name__}, not a tensor. Wrap NumPy "
                "code in torchlmk.Simulator."
            )
        key = path, prediction.shape, prediction.dtype, prediction.device
        if key not in self._parts:
            self._parts[key] = self._part(prediction, measured, std, path)
        values, stds, mask = self._parts[key]
        difference = (prediction if mask is None else prediction[mask]) - values
        yield difference if stds is None else difference / stds

    def _part(self, prediction: Tensor, measured: Any, std: Any, path: tuple[Any, ...]) -> Part:
        name = _name("data", path)
        values = as_tensor(
            np.ma.filled(measured, np.nan) if self._omits and np.ma.is_masked(measured) else measured, name
        )
        if values.shape != prediction.shape and not values.numel() == prediction.numel() <= 1:
            raise MisuseError(
                f"{name} has shape {tuple(values.shape)}, but its model returns shape {tuple(prediction.shape)}. "
                "Reshape one of them."
            )
        dtype = torch.promote_types(prediction.dtype, torch.complex64 if values.is_complex() else torch.float32)
        values = values.reshape(prediction.shape).to(prediction.device, dtype)
        mask = ~values.isnan() if values.isnan().any() else None
        if mask is not None and not self._omits:
            raise MissingDataError(f'{name} holds NaN. If that means not measured, pass missing="omit".')
        stds = None if std is None else _stds(std, values, mask, _name("noise_std", path))
        if mask is not None and not mask.any():
            # An equation needs a row; this one is a gap, which is zero and has no derivative.
            mask.view(-1)[0], values, stds = True, values.nan_to_num(), torch.full_like(values.real, math.inf)
        return (
            Part(values, stds, None) if mask is None else Part(values[mask], None if stds is None else stds[mask], mask)
        )


class MissingDataError(MisuseError, FloatingPointError):
    """A bad argument, and also what a residual that is not finite raises."""


def _stds(std: Any, values: Tensor, mask: Tensor | None, name: str) -> Tensor:
    stds = as_tensor(std, name)
    try:
        stds = stds.to(values.device, stds.dtype if stds.is_complex() else values.real.dtype).expand(values.shape)
    except RuntimeError:
        raise MisuseError(
            f"{name} has shape {tuple(stds.shape)}, but its data have {tuple(values.shape)}. Give one number for the "
            "equation, or one for each entry."
        ) from None
    used = stds if mask is None else stds[mask]
    if stds.is_complex() or not ((used > 0) & used.isfinite()).all():
        raise MisuseError(f"{name} must be real, finite and above 0 wherever there are data, got {std!r:.200}.")
    return stds


def _by_key(holder: Any, keys: Any, what: str, path: tuple[Any, ...]) -> list[Any]:
    try:
        if len(holder) == len(keys):
            return [holder[key] for key in keys]
    except (LookupError, TypeError):
        pass
    raise MisuseError(f"The model returns the parts {list(keys)}, so {_name(what, path)} must have the same parts.")


def _name(what: str, path: tuple[Any, ...]) -> str:
    return what + "".join(f"[{key!r}]" for key in path)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) or getattr(value, "ndim", None) == 0
