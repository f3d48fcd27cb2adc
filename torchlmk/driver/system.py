"""The caller's models, data and noise, checked and turned into residuals."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import nullcontext
from itertools import starmap
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlmk.driver.covariance import by_equation, whitening
from torchlmk.driver.inference import outside_inference
from torchlmk.driver.tensors import all_entries, as_tensor, device_of, filled
from torchlmk.errors import MisuseError
from torchlmk.objective.counts import Floors, deviance_residuals, fisher_stds, floors_to_lower
from torchlmk.objective.losses import LOSSES
from torchlmk.optim.options import word, words
from torchlmk.space.ranks import Ranks

Model = Callable[[Any], Any]
_BAD_STD = "{} must be real, finite and above 0 wherever there are data, got {!r:.200}."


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
    """One tensor of an equation's data, made like the model's output. Its entries are only the `measured` ones."""

    name: str
    values: Tensor
    std: Tensor | None
    measured: Tensor | None  # a mask, if some entries are missing
    whiten: Callable[[Tensor], Tensor] | None
    is_counts: bool = False


class Fit(NamedTuple):
    """A part at the answer, with NaN where nothing was measured."""

    equation: int
    name: str
    data: Tensor
    prediction: Tensor
    residual: Tensor  # as the optimizer gets it


class System:
    """The equations `models[i](x) = data[i]`. Noise that is more than one level is whitened to the level 1."""

    def __init__(self, models: Iterable[Model], data: Any, missing: str = "raise", loss: Any = "squares") -> None:
        self.models, self.floors = as_models(models), Floors()
        self.losses = words("loss", loss, [*LOSSES, "poisson"], len(self.models))
        self.are_counts = [one == "poisson" for one in self.losses]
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
        self._covariances: list[Any] = [None] * len(self.models)
        self._parts: dict[tuple[Any, ...], Part] = {}
        self._latest: dict[int, list[tuple[Tensor, Part]]] = {}
        self._has_undefined_rows: set[int] = set()
        self._levels: Any = None
        self._keeps_graph = False
        self.is_from_inference = torch.is_inference_mode_enabled()

    @property
    def device(self) -> torch.device | None:
        """That of the data, if they are tensors."""
        return device_of(self._data)

    def copy(self) -> "System":
        """For evaluations that must leave this one's latest predictions and floors alone."""
        other = copy.copy(self)
        other._parts, other._latest = {}, {}
        return other

    def with_graph(self) -> "System":
        """One whose residuals carry the gradients of the data and of their errors."""
        other = self.copy()
        other._keeps_graph = True
        return other

    def level_ratio(self, index: int) -> Tensor | float:
        """1, with the gradient of the logarithm of the level that the optimizer divides this residual by."""
        level = self._levels[index] if isinstance(self._levels, list | tuple) else self._levels
        level = level[index] if isinstance(level, Tensor) and level.ndim else level
        return level / level.detach() if isinstance(level, Tensor) and level > 0 else 1.0

    def take_noise(self, noise_std: Any, noise_cov: Any, delta: Any) -> Any:
        """Keep the noise that is to be whitened. Returns the optimizer's `noise_std`, with 1 in its place."""
        count = len(self.models)
        if any(self.are_counts):
            noise_std = self._with_levels_of_counts(noise_std, noise_cov, delta)
        self._levels = delta if noise_std is None else noise_std
        if noise_cov is not None:
            _refuse_others("noise_cov", noise_std=noise_std, delta=delta)
            self._covariances = by_equation(noise_cov, count)
            return 1.0
        if noise_std is None or isinstance(noise_std, str) or _is_number(noise_std):
            return noise_std
        is_listed = isinstance(noise_std, list | tuple | Tensor | np.ndarray) and len(noise_std) == count
        if not is_listed and count > 1:
            return noise_std
        levels = list(noise_std) if is_listed else [noise_std]
        self._stds = [None if _is_number(level) or isinstance(level, str) else level for level in levels]
        self._levels = [level if std is None else 1.0 for level, std in zip(levels, self._stds, strict=True)]
        return self._levels

    def _with_levels_of_counts(self, noise_std: Any, noise_cov: Any, delta: Any) -> Any:
        """Which are 1. The caller has None in their place."""
        _refuse_others("loss='poisson'", delta=delta, noise_cov=noise_cov)
        is_listed = isinstance(noise_std, list | tuple) and len(noise_std) == len(self.models)
        levels = list(noise_std) if is_listed else [noise_std] * len(self.models)
        for index, (level, is_counts) in enumerate(zip(levels, self.are_counts, strict=True)):
            if is_counts and (is_listed or all(self.are_counts)):
                _refuse_others("loss='poisson'", noise_std=level)
            if not is_counts and (level is None or not (is_listed or _is_number(level))):
                raise ValueError(
                    f"Beside counts, equation {index} needs a noise level. Give noise_std as a list, with None for the "
                    "counts."
                )
        pairs = zip(levels, self.are_counts, strict=True)
        return 1.0 if all(self.are_counts) else [1.0 if is_counts else level for level, is_counts in pairs]

    def lower_floors(self, ranks: Ranks, *, with_zeros: bool) -> bool:
        """Those that the latest expectations of counts lie below. Says whether there was one."""
        needs = [
            floors_to_lower(_kept(prediction, part).flatten().to(part.values), part.values.flatten(), self.floors)
            for pairs in self._latest.values()
            for prediction, part in pairs
            if part.is_counts
        ]
        steps = [not ranks.agree(not any(one[kind] for one in needs)) for kind in range(len(self.floors))]
        steps[1] &= with_zeros
        self.floors = Floors(*(int(count) + step for count, step in zip(self.floors, steps, strict=True)))
        return any(steps)

    def flat_data(self) -> list[Tensor]:
        """Each equation's data and errors in double precision, whatever form they were given in."""
        return [
            all_entries([part for part in parts if part is not None and not callable(part)], f"data[{index}]")
            for index, parts in enumerate(zip(self._data, self._stds, self._covariances, strict=True))
        ]

    def residual(self, index: int, unknown: Any, *, for_errors: bool = False) -> Any:
        """`for_errors` gives it the derivative whose square is Fisher's information."""
        with finite_graph() if index in self._has_undefined_rows else nullcontext():
            output = self.models[index](unknown)
        pairs = list(self._paired(output, self._data[index], self._stds[index], (index,)))
        if index not in self._has_undefined_rows and any(starmap(_is_undefined_where_omitted, pairs)):
            self._has_undefined_rows.add(index)
            return self.residual(index, unknown, for_errors=for_errors)
        self._latest[index] = [(prediction.detach(), part) for prediction, part in pairs]
        residuals = [self._whitened(prediction, part, for_errors) for prediction, part in pairs]
        return residuals[0] if isinstance(output, Tensor) else residuals

    def fits(self, unknown: Any, *, are_latest: bool) -> list[Fit]:
        """`are_latest` says that the models were last evaluated at this `unknown`."""
        fits = []
        for index in range(len(self.models)):
            if not (are_latest and index in self._latest):
                with outside_inference(self.is_from_inference), torch.enable_grad():
                    self.residual(index, unknown)
            for prediction, part in self._latest[index]:
                whole = (_with_gaps(kept, part) for kept in (part.values, self._whitened(prediction, part, False)))
                fits.append(Fit(index, part.name, next(whole), prediction.clone(), next(whole)))
        return fits

    def _whitened(self, prediction: Tensor, part: Part, for_errors: bool) -> Tensor:
        kept = _kept(prediction, part)
        if part.std is not None:
            return (kept - part.values) / part.std
        if not part.is_counts:
            return kept - part.values if part.whiten is None else part.whiten(kept - part.values)
        expected = kept.flatten().to(part.values)
        residual = deviance_residuals(expected, part.values.flatten(), self.floors)
        residual = (
            residual.detach() + (expected - expected.detach()) / fisher_stds(expected) if for_errors else residual
        )
        return residual.view(kept.shape)

    def _paired(self, prediction: Any, measured: Any, std: Any, path: tuple[Any, ...]) -> Iterator[tuple[Tensor, Part]]:
        if isinstance(prediction, Mapping | tuple | list):
            if self._covariances[path[0]] is not None:
                raise MisuseError("With noise_cov, a model must return one tensor. Join its parts, as by torch.cat.")
            keys = list(prediction) if isinstance(prediction, Mapping) else range(len(prediction))
            stds = dict.fromkeys(keys, std) if std is None or _is_number(std) else std
            own = _by_key(measured, keys, "data", path), _by_key(stds, keys, "noise_std", path)
            for key, values, errors in zip(keys, *own, strict=True):
                yield from self._paired(prediction[key], values, errors, (*path, key))
            return
        if not isinstance(prediction, Tensor):
            raise TypeError(
                f"The model for {_name('data', path)} returned {type(prediction).__name__}, not a tensor. Wrap NumPy "
                "code in torchlmk.Simulator."
            )
        key = path, prediction.shape, prediction.dtype, prediction.device
        if key not in self._parts:
            with torch.set_grad_enabled(self._keeps_graph):
                self._parts[key] = self._part(prediction, measured, std, path)
        yield prediction, self._parts[key]

    def _part(self, prediction: Tensor, measured: Any, std: Any, path: tuple[Any, ...]) -> Part:
        name = _name("data", path)
        values = as_tensor(filled(measured) if self._omits else measured, name, keeps_graph=self._keeps_graph)
        if values.shape != prediction.shape and not values.numel() == prediction.numel() <= 1:
            raise MisuseError(
                f"{name} has shape {tuple(values.shape)}, but its model returns shape {tuple(prediction.shape)}. "
                "Reshape one of them."
            )
        dtype = torch.promote_types(prediction.dtype, torch.complex64 if values.is_complex() else torch.float32)
        values = values.reshape(prediction.shape).to(prediction.device, dtype)
        if (is_counts := self.are_counts[path[0]]) and (values.is_complex() or (values < 0).any()):
            raise MisuseError(
                f"With loss='poisson', {name} must hold counts, and its model their expectation, but there are "
                "negative or complex numbers. Do not subtract a background: add it to the model."
            )
        if values.isnan().any() and not self._omits:
            raise MissingDataError(f'{name} holds NaN. If that means not measured, pass missing="omit".')
        stds = None if std is None else _stds(filled(std) if self._omits else std, values, _name("noise_std", path))
        is_missing = values.isnan() | stds.isnan() if stds is not None and self._omits else values.isnan()
        mask = ~is_missing if is_missing.any() else None
        if mask is not None and not mask.any():
            # An equation needs a row; this one is a gap, which is zero and has no derivative.
            mask.view(-1)[0] = True
            return Part(name, values.nan_to_num()[mask], torch.full_like(values.real, math.inf)[mask], mask, None)
        stds = stds if stds is None or mask is None else stds[mask]
        if stds is not None and not ((stds > 0) & stds.isfinite()).all():
            raise MisuseError(_BAD_STD.format(_name("noise_std", path), std))
        covariance = self._covariances[path[0]]
        whiten = None if covariance is None else whitening(covariance, values, mask, _name("noise_cov", path))
        return Part(name, values if mask is None else values[mask], stds, mask, whiten, is_counts)


def _refuse_others(own: str, **others: Any) -> None:
    for name, value in others.items():
        if value is not None and not (name == "delta" and isinstance(value, str)):
            raise ValueError(
                f"{own} states the noise, and so does {name}. Leave one out; delta='auto' allows a factor."
            )


def _kept(prediction: Tensor, part: Part) -> Tensor:
    return prediction if part.measured is None else prediction[part.measured]


def _is_undefined_where_omitted(prediction: Tensor, part: Part) -> bool:
    return part.measured is not None and not (prediction.isfinite() | part.measured).all()


def finite_graph() -> Any:
    """An omitted row gets the gradient 0, but 0 times a NaN that autograd has saved would spoil every sum."""

    def pack(saved: Tensor) -> Tensor:
        is_dense = saved.layout == torch.strided and (saved.is_floating_point() or saved.is_complex())
        return saved.detach().where(saved.isfinite(), 0.5) if is_dense else saved.detach()

    return torch.autograd.graph.saved_tensors_hooks(pack, lambda saved: saved)


def _with_gaps(kept: Tensor, part: Part) -> Tensor:
    if part.measured is None:
        return kept.detach().clone()
    return kept.new_full(part.measured.shape, math.nan).masked_scatter(part.measured, kept.detach())


class MissingDataError(MisuseError, FloatingPointError):
    """A bad argument, and also what a residual that is not finite raises."""


def _stds(std: Any, values: Tensor, name: str) -> Tensor:
    stds = as_tensor(std, name, keeps_graph=torch.is_grad_enabled())
    if stds.is_complex():
        raise MisuseError(_BAD_STD.format(name, std))
    try:
        return stds.to(values.device, values.real.dtype).expand(values.shape)
    except RuntimeError:
        raise MisuseError(
            f"{name} has shape {tuple(stds.shape)}, but its data have {tuple(values.shape)}. Give one number for the "
            "equation, or one for each entry."
        ) from None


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
