"""The caller's models, data and initial guess, checked and turned into tensors."""

from collections.abc import Callable, Iterable, Mapping
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlmk.space.vectors import as_real, tensors_in

Model = Callable[[Tensor], Any]


def as_tensor(value: Any, name: str) -> Tensor:
    """A floating-point tensor. Python numbers and integers become float64, so that no digit is lost."""
    try:
        if isinstance(value, list | tuple) and value and all(isinstance(item, Tensor) for item in value):
            value = torch.stack(list(value))
        if np.ma.is_masked(value):
            raise ValueError("it has masked entries")
        if not isinstance(value, Tensor):
            array = np.asarray(value)
            value = torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"{name} must be a tensor, an array or a list of numbers, got {value!r:.200} ({error})."
        ) from None
    return value.detach() if value.is_floating_point() or value.is_complex() else value.double()


def as_models(models: Iterable[Model]) -> list[Model]:
    is_one_model = callable(models) and not isinstance(models, torch.nn.ModuleList)
    listed = list(models) if isinstance(models, Iterable) and not is_one_model else []
    if not listed or not all(map(callable, listed)):
        raise TypeError(
            f"models must be a non-empty sequence of modules or callables, got {models!r:.200}. For one equation, "
            "pass [model] and [data]."
        )
    return listed


def as_unknown(x0: Any, models: list[Model]) -> Tensor:
    """A copy of `x0`. Plain lists have no dtype of their own, and take that of the modules' tensors."""
    unknown = as_tensor(x0, "x0").clone()
    if not unknown.isfinite().all():
        raise ValueError("x0 holds NaN or infinity. Give a finite initial guess.")
    if not isinstance(x0, Tensor | np.ndarray) and not unknown.is_complex() and isinstance(models[0], torch.nn.Module):
        own = [tensor for tensor in (*models[0].parameters(), *models[0].buffers()) if tensor.is_floating_point()]
        unknown = unknown.to(own[0]) if own else unknown
    return unknown.requires_grad_()


class System:
    """The equations `models[i](x) = data[i]`."""

    def __init__(self, models: Iterable[Model], data: Any) -> None:
        self.models = as_models(models)
        #: The real numbers in each residual that has been computed.
        self.sizes: dict[int, int] = {}
        try:
            self._data = list(data)
        except TypeError:
            raise TypeError(f"data must be a sequence with one entry for each model, got {data!r}.") from None
        if len(self._data) != len(self.models):
            raise ValueError(
                f"There are {len(self.models)} models but {len(self._data)} entries in data. Give one entry for each "
                "model; for one equation, pass [model] and [data]."
            )

    def flat_data(self) -> list[Tensor]:
        """Each equation's data in double precision, whatever form they were given in."""
        return [_flat(entry, f"data[{index}]") for index, entry in enumerate(self._data)]

    def residual(self, index: int, unknown: Tensor) -> Any:
        residual = _difference(self.models[index](unknown), self._data, index, f"data[{index}]")
        if index not in self.sizes:
            self.sizes[index] = sum(part.numel() * (1 + part.is_complex()) for part in tensors_in(residual))
        return residual


def _flat(value: Any, name: str) -> Tensor:
    if isinstance(value, Mapping):
        value = [value[key] for key in sorted(value, key=str)]
    if isinstance(value, list | tuple) and not all(isinstance(item, Number) for item in value):
        return torch.cat([_flat(item, name) for item in value])
    return as_real(as_tensor(value, name)).cpu().double().reshape(-1)


def _difference(prediction: Any, holder: Any, key: Any, name: str) -> Any:
    """prediction − holder[key]; the converted data are put back into `holder`, which is never the caller's own."""
    measured = holder[key]
    if isinstance(prediction, Mapping | tuple | list):
        keys = list(prediction) if isinstance(prediction, Mapping) else range(len(prediction))
        try:
            parts = holder[key] = {part: measured[part] for part in keys}
            if len(measured) != len(parts):
                raise LookupError
        except (LookupError, TypeError):
            raise ValueError(f"The model returns the parts {list(keys)}, so {name} must have the same parts.") from None
        return [_difference(prediction[part], parts, part, f"{name}[{part!r}]") for part in keys]
    if not isinstance(prediction, Tensor):
        raise TypeError(
            f"The model for {name} returned {type(prediction).__name__}, not a tensor. Wrap NumPy code in "
            "torchlmk.Simulator."
        )
    if not (isinstance(measured, Tensor) and _is_ready(measured, prediction)):
        measured = as_tensor(measured, name)
        if measured.shape != prediction.shape and not measured.numel() == prediction.numel() <= 1:
            raise ValueError(
                f"{name} has shape {tuple(measured.shape)}, but its model returns shape {tuple(prediction.shape)}. "
                "Reshape one of them."
            )
        dtype = torch.promote_types(prediction.dtype, torch.complex64 if measured.is_complex() else torch.float32)
        measured = holder[key] = measured.reshape(prediction.shape).to(prediction.device, dtype)
    return prediction - measured


def _is_ready(measured: Tensor, prediction: Tensor) -> bool:
    alike = (measured.shape, measured.dtype, measured.device) == (prediction.shape, prediction.dtype, prediction.device)
    return alike and not measured.requires_grad
