"""The caller's models, data and noise, as the residuals of any subset of the problems."""

import math
import traceback
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from os.path import dirname
from typing import Any

import torch
from torch import Tensor
from torch.func import vmap

from torchlmk.batch.layout import Layout, by_problem
from torchlmk.batch.routes import ROUTES, Function
from torchlmk.derivatives.singular import HeldSingularities, nearby
from torchlmk.devices import alike, is_out_of_memory
from torchlmk.driver.system import Model, finite_graph
from torchlmk.driver.tensors import as_tensor, filled
from torchlmk.driver.unknowns import leaves, rebuilt
from torchlmk.objective.counts import Floors, deviance_residuals, fisher_stds, floors_to_lower
from torchlmk.objective.losses import LOSSES


def parts_of(tree: Any) -> dict[str, Any]:
    """A model may return a list of tensors, which as an unknown would be one tensor."""
    is_listed = isinstance(tree, list) and any(isinstance(item, Tensor | Mapping) for item in tree)
    return dict(leaves(tuple(tree) if is_listed else tree))


def as_batch(value: Any, name: str) -> Tensor:
    tensor = value if isinstance(value, Tensor) else as_tensor(filled(value), name)
    if not (tensor.ndim and len(tensor)):
        raise ValueError(
            f"{name} must have a leading axis that counts the problems, got the shape {tuple(tensor.shape)}."
        )
    return tensor


class Problems:
    """`stds` has an entry for each model, or is None. `omits` says that NaN in the data or errors marks a gap."""

    def __init__(
        self, models: list[Model], data: list[Any], x0: Any, inputs: Any, bounds: Any, stds: Any, *, omits: bool
    ) -> None:
        self._models, self._form = models, inputs
        first = as_batch(next(iter(parts_of(data[0]).values())), "data[0]")
        self.count = len(first)
        self.layout = Layout(x0, bounds, self.count, first)
        self._inputs = [] if inputs is None else [by_problem(v, self.count, "inputs") for _, v in leaves(inputs)]
        self._data: list[Tensor] = []
        self._stds: list[Tensor] = []
        self._are_complex: list[bool] = []
        self.eps, self._dtype = torch.finfo(self.layout.start.dtype).eps, torch.float32
        self._is_valid = self.layout.is_feasible
        start = self.layout.start[self._is_valid.int().argmax()].to(self.layout.device)
        for index, output in enumerate(self._outputs(start, [part[0] for part in self._inputs])):
            self._take(index, parts_of(output), data[index], None if stds is None else stds[index])
        self.rows = sum(part[0].numel() * (1 + c) for part, c in zip(self._data, self._are_complex, strict=True))
        self._omits = omits and any(part.isnan().any() for part in (*self._data, *self._stds))
        self._routes, self._has_route = ROUTES, False
        self._are_all_valid = bool(self._is_valid.all())
        self._lowerings = torch.zeros(self.count, len(Floors()), dtype=torch.long, device=self.layout.start.device)

    def has_other_than_counts(self) -> bool:
        return any(self._are_complex) or any((part < 0).any() for part in self._data)

    def lower_floors(self, x: Tensor, which: Tensor) -> Tensor:
        """Those that the expectations of counts at `x` lie below. Returns a mask of the problems that had one."""
        (counts, weights), expected = self._measured(which), self._predictions(x, which)
        both = (part.where(weights != 0, math.nan) for part in (expected, counts))
        needs = torch.stack(floors_to_lower(next(both), next(both), self._floors(which)), 1)
        self._lowerings[which] += needs
        return needs.any(1)

    def _floors(self, which: Tensor) -> Floors:
        return Floors(*self._lowerings[which].split(1, 1))

    def residuals(self, x: Tensor, which: Tensor, loss: str) -> Tensor:
        """With their graph."""
        values, weights = self._measured(which)
        prediction = self._predictions(x, which)
        if not prediction.isfinite().all():
            with finite_graph():
                prediction = self._predictions(x, which)
        return self._mapped(prediction, values, weights, loss, which)

    def linearized(self, x: Tensor, which: Tensor, loss: str, *, for_errors: bool = False) -> Tensor:
        """[A r] for each problem, transposed and in double precision.

        `for_errors` gives the derivative that error bars need: Fisher's, or that of the plain residual.
        """
        values, weights = self._measured(which)
        slopes, prediction = self._with_derivative(x, which, self._prediction)
        if not math.isfinite(slopes.sum().item()):
            slopes = self._without_singularities(x, which, slopes, prediction, weights != 0)
        is_mapped = loss != "squares" and not for_errors
        with torch.enable_grad() if is_mapped else nullcontext():
            residual = self._mapped(
                prediction.requires_grad_(is_mapped), values.detach(), weights.detach(), loss, which
            )
            factors = torch.autograd.grad(residual.sum(), prediction)[0] if is_mapped else weights.detach()
        factors = factors / fisher_stds(prediction) if for_errors and loss == "poisson" else factors
        system = x.new_empty(len(x), x.shape[1] + 1, self.rows, dtype=torch.float64)
        torch.mul(slopes.mT, factors[:, None], out=system[:, :-1])
        system[:, -1] = residual.detach()
        return system

    def is_kept(self, which: Tensor) -> Tensor:
        """The mask of the entries that are no gaps."""
        values, weights = self._measured(which)
        return (weights != 0).expand_as(values)

    def _without_singularities(
        self, x: Tensor, which: Tensor, slopes: Tensor, prediction: Tensor, is_kept: Tensor
    ) -> Tensor:
        """The `slopes` with zeros in the gaps, and with the singular entries of a finite model taken as constants."""

        def held(entries: Tensor, inputs: list[Tensor]) -> tuple[Tensor, Tensor]:
            with HeldSingularities() as singularities:
                return self._prediction(entries, inputs), entries.new_zeros(()) + singularities.count

        slopes = slopes.where(is_kept[..., None], 0.0)
        is_singular = ~slopes.sum((1, 2)).isfinite() & prediction.where(is_kept, 0.0).sum(1).isfinite()
        if len(rows := is_singular.nonzero()[:, 0]):
            x, which, layout = x[rows], which[rows], self.layout
            near = nearby(x, lambda point: point.clamp(layout.low[which], layout.high[which]))
            (_, here), (values, there) = (self._on_device(vmap(held), point, which) for point in (x, near))
            are_constant = (there >= here) & values.where(is_kept.expand_as(prediction)[rows], 0.0).sum(1).isfinite()
            found = self._with_derivative(x, which, lambda *arguments: held(*arguments)[0])[0]
            slopes[rows] = found.where(are_constant[:, None, None], math.nan)
        return slopes.where(is_kept[..., None], 0.0)

    def _mapped(self, prediction: Tensor, values: Tensor, weights: Tensor, loss: str, which: Tensor) -> Tensor:
        prediction = prediction.where(weights != 0, 1.0) if weights.numel() > 1 else prediction
        if loss == "poisson":
            counts = values.where(weights != 0, math.nan)
            return (
                deviance_residuals(prediction, counts, self._floors(which)).where(~values.isnan(), math.nan) * weights
            )
        residual, robust = (prediction - values) * weights, LOSSES[loss]
        return residual if robust is None else robust(residual)

    def _take(self, index: int, output: dict[str, Any], data: Any, std: Any) -> None:
        measured, name = parts_of(data), f"data[{index}]"
        if set(output) != set(measured):
            raise ValueError(f"The model returns the parts {list(output)}, so {name} must have the same parts.")
        errors = parts_of(std)
        for key, prediction in output.items():
            values = as_batch(measured[key], name)
            if not isinstance(prediction, Tensor) or values.shape != (self.count, *prediction.shape):
                raise ValueError(
                    f"{name} has the shape {tuple(values.shape)}, but its model returns "
                    f"{tuple(prediction.shape) if isinstance(prediction, Tensor) else type(prediction).__name__} for "
                    f"each of {self.count} problems. Write the model for one problem, and stack the data."
                )
            self._data.append(values)
            self._are_complex.append(values.is_complex() or prediction.is_complex())
            self._dtype = torch.promote_types(self._dtype, prediction.dtype.to_real())
            self.eps = max(self.eps, torch.finfo(prediction.dtype).eps)
            if std is not None:
                stds, is_valid = _checked_stds(errors.get(key, std), values, f"noise_std[{index}]")
                self._stds.append(stds)
                self._is_valid = self._is_valid & is_valid.to(self._is_valid.device)

    def _measured(self, which: Tensor) -> tuple[Tensor, Tensor]:
        """The data, and the inverse of their errors, which is 0 in the gaps, and NaN for a problem that is invalid."""
        parts = [part.index_select(0, which.to(part.device)).to(which.device) for part in self._data]
        values = torch.cat([_rows(part, c) for part, c in zip(parts, self._are_complex, strict=True)], 1).to(
            self._dtype
        )
        stds = values.new_ones(1, 1)
        if self._stds:
            triples = zip(self._stds, parts, self._are_complex, strict=True)
            pieces = (
                std[which.to(std.device)].expand(part.shape).reshape(len(which), -1).repeat_interleave(1 + c, 1)
                for std, part, c in triples
            )
            stds = torch.cat([alike(piece, values) for piece in pieces], 1)
        if self._omits:
            is_gap = values.isnan() | stds.isnan()
            values, stds = values.masked_fill(is_gap, 0.0), stds.where(~is_gap, math.inf)
        weights = 1 / stds
        return values, weights if self._are_all_valid else weights.where(self._is_valid[which, None], math.nan)

    def _predictions(self, x: Tensor, which: Tensor) -> Tensor:
        return self._on_device(lambda *arguments: [vmap(self._prediction)(*arguments)], x, which)[0]

    def _on_device(self, function: Callable[..., Sequence[Tensor]], x: Tensor, which: Tensor) -> list[Tensor]:
        """A `function` of these problems' entries and inputs, evaluated where the models run."""
        inputs = [part[which.to(part.device)] for part in self._inputs]
        return [part.to(x.device) for part in function(x.to(self.layout.device), inputs)]

    def _outputs(self, entries: Tensor, inputs: list[Tensor]) -> list[Any]:
        arguments = [self.layout.shaped(entries), *([] if self._form is None else [rebuilt(self._form, iter(inputs))])]
        return [model(*arguments) for model in self._models]

    def _prediction(self, entries: Tensor, inputs: list[Tensor]) -> Tensor:
        """Of one problem."""
        parts = (part for output in self._outputs(entries, inputs) for part in parts_of(output).values())
        rows = [_rows(part[None], c)[0].to(self._dtype) for part, c in zip(parts, self._are_complex, strict=True)]
        return rows[0] if len(rows) == 1 else torch.cat(rows)

    def _with_derivative(self, x: Tensor, which: Tensor, predict: Function) -> list[Tensor]:
        """By the first route that works."""
        for place, route in enumerate(self._routes):
            try:
                found = self._on_device(partial(route, predict), x, which)
            except RuntimeError as error:
                if self._has_route or is_out_of_memory(error):
                    raise
                failure = error
            else:
                self._routes, self._has_route = self._routes[place:], True
                return found
        raise ValueError(
            f"A model cannot be mapped over the problems by torch.func.vmap, at `{_place_of(failure)}`: "
            f"{str(failure).splitlines()[0]} Write it in torch's own operations, with torch.where in place of if, and "
            "without .item(), NumPy, random numbers or writes into other tensors; or call solve on each problem."
        ) from failure


def _place_of(error: BaseException) -> str:
    """The innermost line that is the caller's own."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not frame.filename.startswith((torch.__path__[0], dirname(__file__)))]
    return (own or frames)[-1].line or (own or frames)[-1].name


def _rows(part: Tensor, is_complex: bool) -> Tensor:
    if is_complex:
        part = part + 0j
        # A gap in either part is one in both.
        part = torch.stack([part.real, part.imag + 0 * part.real], -1)
    return part.reshape(len(part), -1)


def _checked_stds(std: Any, values: Tensor, name: str) -> tuple[Tensor, Tensor]:
    """And whether each problem's are above 0 wherever it has data."""
    stds = by_problem(filled(std), len(values), name)
    stds = stds[(slice(None), *[None] * (values.ndim - stds.ndim))]
    is_alike = stds.ndim == values.ndim and all(a in (1, b) for a, b in zip(stds.shape, values.shape, strict=True))
    is_valid = stds.new_zeros(len(values), dtype=torch.bool)
    if is_alike and not stds.is_complex():
        is_bad = stds.le(0).to(values.device) & ~values.isnan() if stds.le(0).any() else stds.le(0)
        is_valid = ~is_bad.reshape(len(values), -1).any(1)
    if not is_valid.any():
        raise ValueError(
            f"{name} must hold numbers above 0 that broadcast to its data of the shape {tuple(values.shape)}, got the "
            f"shape {tuple(stds.shape)}."
        )
    return stds, is_valid
