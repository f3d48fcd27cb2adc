"""The prior of a few materials, as steps of one smooth level-set function."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlmk.priors.base import SpatialPrior, positive

#: The slopes of the steps, stage by stage, where neighbouring materials lie 1 apart. 0 is no step at all.
SHARPNESS = 0.0, 6.0, 12.0, 25.0
#: The length over which the level-set function is smooth, as a share of the extent: where the initial guess shows the
#: borders, which then only bend; and where they have yet to form.
_BENDING, _FORMING = 1.0, 0.05
#: Where the data cannot be fitted, the length falls by this factor, down to the second number of grid cells.
_SHORTENING, _LEAST_CELLS = 4.0, 2.0
#: An initial guess is telling if it comes this near to the least and to the largest material.
_NEAR = 0.25
_CYCLES_PER_STAGE, _CLUSTERINGS = 25, 20


class Phases(SpatialPrior):
    """The unknown is made of a few materials, with smooth borders between those that are next in value.

    The unknown is replaced by steps of a smooth function, which are sharpened as the run goes on. If the initial guess
    spans the values, its level lines are the first borders.

    Args:
        values: The values of the materials; or how many there are, and their values are then found too.
        length: The distance over which borders are smooth, in grid cells or in the units of `spacing` or `mesh`; None
            starts long, and shortens it if the data demand that.
        weight: That of the finish, on the change in the smooth function. None chooses it from the data.
        dims: The axes of a grid; by default all.
        spacing: For each of those axes, the step between its entries, or their coordinates.
        mesh: In place of a grid, a scikit-fem mesh, on whose nodes or elements the unknown lives.
    """

    def __init__(
        self,
        values: int | Sequence[complex],
        *,
        length: float | None = None,
        weight: float | None = None,
        dims: int | Sequence[int] | None = None,
        spacing: Any = None,
        mesh: Any = None,
    ) -> None:
        super().__init__(weight, dims, mesh, spacing)
        self.length = positive("length", length)
        self.values: Any = int(values) if isinstance(values, Integral) else _listed(values)
        if (self.values if isinstance(self.values, int) else len(set(self.values))) < 2:
            raise ValueError(f"Phases needs at least 2 distinct, finite values, or their number; got {values!r}.")

    def _prox_map(self, parameter: Tensor) -> None:
        return None


def _listed(values: Any) -> list[Any]:
    try:
        array = np.unique(np.asarray(values.detach().cpu() if isinstance(values, Tensor) else values).astype(complex))
    except (TypeError, ValueError):
        return []
    return (array if array.imag.any() else array.real).tolist() if np.isfinite(array).all() else []


class LevelSet:
    """The map from latent numbers to the unknown. Those are the function φ, and then the materials' real parts.

    In stage 0 the unknown is linear in φ. `state` is kept in the parameter's group, so that checkpoints hold it.
    """

    def __init__(self, prior: Phases, parameter: Tensor, state: dict[str, Any], bounds: tuple[Any, Any]) -> None:
        self._prior, self._parameter, self.state, self._bounds = prior, parameter, state, bounds
        self._is_known = not isinstance(prior.values, int)
        self._count = len(prior.values) if self._is_known else prior.values
        if self._is_known and isinstance(prior.values[0], complex) and not parameter.is_complex():
            raise ValueError(f"The unknown is real, but Phases has the values {prior.values}. Start from a complex x0.")
        if parameter.is_complex() and not self._is_known:
            raise ValueError("For a complex unknown, give Phases the values of the materials.")
        self._domain = prior._domain(parameter)
        self._smoother = lru_cache(maxsize=1)(self._domain.smoother)
        self._dtype = torch.promote_types(parameter.dtype.to_real(), torch.float32)
        self.size = parameter.numel() + (0 if self._is_known else self._count)

    @property
    def is_final(self) -> bool:
        return self.state["stage"] == len(SHARPNESS) - 1

    def hold(self, latent: Tensor, keep_graph: bool = False) -> None:
        """Set the latent numbers, and the parameter with them."""
        self.state["latent"] = latent.to(self._parameter.device, self._dtype, copy=True)
        (self._parameter.data if keep_graph else self._parameter.detach()).copy_(self.unknown(self.state["latent"]))

    def adopt(self) -> None:
        """Start from the parameter's values if they were set from outside; with sharp steps if they are telling."""
        x = self._parameter.detach()
        if "latent" in self.state:
            self.state["latent"] = self.state["latent"].to(x.device, self._dtype)
            if torch.equal(self.unknown(self.state["latent"]), x):
                return
        latent = self._latent_of(x, self.values(None) if self._is_known else self._clusters(x))
        shape = latent[: x.numel()]
        is_telling = self._is_known and shape.min() < _NEAR and shape.max() > self._count - 1 - _NEAR
        length = self._prior.length or (_BENDING if is_telling else _FORMING) * self._domain.extent
        self.state.update(stage=len(SHARPNESS) - 1 if is_telling else 0, cycles=0, length=length)
        self.hold(latent)

    def after_cycle(self, has_ended: bool, has_stalled: bool) -> bool:
        """Go to the next stage if the run `has_ended` in this one, or has had its time. Says whether it did."""
        self.state["cycles"] += 1
        if self.is_final and has_stalled and not self._prior.length:
            is_long = self.state["length"] / _SHORTENING >= _LEAST_CELLS * self._domain.spacing
            self.state["length"] /= _SHORTENING if is_long else 1
            return is_long
        if self.is_final or not (has_ended or self.state["cycles"] >= _CYCLES_PER_STAGE):
            return False
        latent, x = self.state["latent"], self._parameter.detach()
        self.state.update(stage=self.state["stage"] + 1, cycles=0)
        self.hold(latent if self._is_known or self.state["stage"] > 1 else self._latent_of(x, self._clusters(x)))
        return True

    def values(self, latent: Tensor | None) -> Tensor:
        if latent is None or self._is_known:
            dtype = self._dtype.to_complex() if self._parameter.is_complex() else self._dtype
            return torch.tensor(self._prior.values, dtype=dtype, device=self._parameter.device)
        return latent[-self._count :] * self.state["spread"]

    def unknown(self, latent: Tensor) -> Tensor:
        shape, values = latent[: self._parameter.numel()].view(self._parameter.shape), self.values(latent)
        x, slope = values[0], SHARPNESS[self.state["stage"]]
        for index, (low, high) in enumerate(pairwise(values)):
            ramp = (shape - index).clamp(0 if index else -torch.inf, 1 if index < self._count - 2 else torch.inf)
            x = x + (high - low) * (torch.sigmoid(slope * (shape - index - 0.5)) if slope else ramp)
        low, high = self._bounds
        if not x.is_complex() and (low is not None or high is not None):
            clamped = x.detach().clamp(low, high)
            x = torch.where(clamped == x, x, clamped)
        return x.to(self._parameter.dtype)

    def inverse_gram(self, covector: Tensor) -> Tensor:
        """Changing a material costs as much as changing φ everywhere, by the same share of a step."""
        count = self._parameter.numel()
        smoothed = self._smoother(self.state["length"], 1)(covector[:count].view(self._parameter.shape)).reshape(-1)
        return torch.cat([smoothed, covector[count:] * (bool(self.state["stage"]) / count)])

    def gram(self, change: Tensor) -> Tensor:
        count = self._parameter.numel()
        rough = self._domain.roughener(self.state["length"], 1)(change[:count].view(self._parameter.shape))
        return torch.cat([rough.reshape(-1), change[count:] * count])

    def _latent_of(self, x: Tensor, values: Tensor) -> Tensor:
        shape = torch.zeros(x.shape, dtype=self._dtype, device=x.device)
        for index, (low, high) in enumerate(pairwise(values)):
            share = ((x - low) / (high - low)).real
            shape += share.clamp(0 if index else -torch.inf, 1 if index < self._count - 2 else torch.inf)
        self.state["spread"] = (values[-1] - values[0]).abs().item() / (self._count - 1)
        return torch.cat([shape.reshape(-1), values.real[: 0 if self._is_known else None] / self.state["spread"]])

    def _clusters(self, x: Tensor) -> Tensor:
        """The values about which the entries gather, by Lloyd's iteration."""
        entries = x.reshape(-1).to(self._dtype)
        low, high = entries.min().item(), entries.max().item()
        values = torch.linspace(low, high if high > low else low + (abs(low) or 1.0), self._count, device=x.device)
        values = values.to(entries)
        for _ in range(_CLUSTERINGS if high > low else 0):
            members = torch.bucketize(entries, (values[1:] + values[:-1]) / 2)
            counts = torch.bincount(members, minlength=self._count)
            values = torch.where(counts > 0, torch.zeros_like(values).index_add(0, members, entries) / counts, values)
        return values

    def vjp(self, gradient: Tensor) -> Tensor:
        """From a gradient of the unknown to that of the latent numbers."""
        with torch.enable_grad():
            latent = self.state["latent"].detach().requires_grad_()
            return torch.autograd.grad(self.unknown(latent), latent, gradient, create_graph=gradient.requires_grad)[0]

    def jvp(self, direction: Tensor) -> Tensor:
        return torch.autograd.functional.jvp(self.unknown, self.state["latent"], direction.to(self._dtype))[1]
