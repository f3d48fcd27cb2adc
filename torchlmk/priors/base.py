"""What all priors share."""

import copy
import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlmk.devices import on_host
from torchlmk.priors.domains import Domain, grid_of
from torchlmk.priors.graphs import Map, Mesh

#: Takes a point, a strength and what it returned last time (or None); gives the proximal point, and that again.
Prox = Callable[[Tensor, Any, Any], tuple[Tensor, Any]]
Weight = float | Tensor | np.ndarray | None


def positive(name: str, value: Any) -> float | None:
    if value is not None and (
        isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf
    ):
        raise ValueError(f"{name} must be a finite number above 0, or None to take it from the data; got {value!r}.")
    return None if value is None else float(value)


def _checked_weight(weight: Any) -> Any:
    """A float, None, or the caller's very tensor, which training may go on changing."""
    if not isinstance(weight, Tensor | np.ndarray):
        return positive("weight", weight)
    weight = weight if isinstance(weight, Tensor) else torch.tensor(weight)
    if weight.is_complex() or not (weight.numel() and ((weight > 0) & weight.isfinite()).all()):
        raise ValueError(
            f"weight must hold finite numbers above 0; to train it, pass the exp of a free tensor. Got {weight!r:.200}."
        )
    return weight


class GroupNorm(NamedTuple):
    """A penalty as the sum of the norms of vectors, which `matrix` times the real numbers of x lists in turn."""

    matrix: Any
    shares: Tensor  # of the weight, in the form that the caller gave it
    by_vector: Map  # from that form to one number for each vector
    transform: tuple[Map, Map] | None = None  # that comes before the matrix, and its transpose
    frame_bound: float = 1.0  # of the two together
    are_entries: bool = False  # whether the vectors are the entries of x themselves


class VectorMap(NamedTuple):
    """The same penalty by a linear map K, which lists the vectors' components along a new first axis."""

    apply: Map
    transposed: Map
    shares: Tensor | None  # of the weight, for each vector
    bound: float = 1.0  # on ‖K‖²
    are_entries: bool = False


class Prior:
    """A penalty R, for the estimate that minimizes ½‖r/σ‖² + weight·R(x). For one of your own, define `prox`.

    Args:
        weight: A number or a tensor. None chooses it from the data.
    """

    _takes_maps = False
    _shares: Tensor | None = None  # of a weight map, whose mean is then the `weight`

    def __init__(self, weight: Weight = None) -> None:
        self.weight = _checked_weight(weight)

    def prox(self, x: Tensor, strength: float) -> Tensor:
        """The z that minimizes ½‖z − x‖² + strength·R(z). `x` is shaped like the unknown, and must not be changed."""
        raise NotImplementedError(f"{type(self).__name__} must define prox(self, x, strength).")

    def __repr__(self) -> str:
        known = [
            f"{name}={_brief(value)}" for name, value in vars(self).items() if value is not None and name[0] != "_"
        ]
        return f"{type(self).__name__}({', '.join(known)})"

    def _with(self, **found: Any) -> "Prior":
        other = copy.copy(self)
        vars(other).update(found)
        return other

    def _for(self, parameter: Tensor) -> "Prior":
        """As a run uses it: with a number for its weight, and with what trying it on this parameter shows."""
        if not isinstance(self.weight, Tensor):
            return self
        weights = on_host(_checked_weight(self.weight).detach())
        if weights.numel() > 1 and not self._takes_maps:
            raise ValueError(f"{type(self).__name__} takes one weight, got the shape {tuple(weights.shape)}.")
        shares = (weights / weights.mean()).to(parameter.device, parameter.dtype.to_real())
        return self._with(weight=weights.mean().item(), _shares=shares if weights.numel() > 1 else None)

    def _shares_like(self, terms: Tensor) -> Tensor:
        """The map, which must broadcast to the `terms` of R; or 1."""
        try:
            return (terms.real.new_ones(()) if self._shares is None else self._shares).expand(terms.shape)
        except RuntimeError:
            raise ValueError(
                f"The weight map of {type(self).__name__} does not broadcast to the shape {tuple(terms.shape)} of "
                "what it weighs. Give one number, or one for each entry."
            ) from None

    def _group_norm(self, parameter: Tensor) -> GroupNorm | None:
        """None unless R is one."""
        return None

    def _vector_map(self, parameter: Tensor) -> VectorMap | None:
        """None unless R is a group norm."""
        return None

    def _prox_map(self, parameter: Tensor) -> Prox | None:
        """None for a prior that acts as a metric."""
        return lambda x, strength, _: (self.prox(x, strength), None)

    def _first_weight(self, weight: float, curvature: float) -> float:
        """Where a search starts, given where that for a penalty would, and the misfit's largest curvature."""
        return weight

    def _scaled(self, weight: float | None, factor: float) -> float:
        """The weight for a misfit that is `factor` times as large."""
        return (weight or 0.0) * factor

    def _in_sweeps(self, strength: float) -> float:
        """The strength for the sweeps, given that for a penalty."""
        return strength


class Flat(Prior):
    """Nothing is known, so the unknown is never regularized. A single number among named unknowns is flat anyway."""

    def __init__(self) -> None:
        super().__init__()


class SpatialPrior(Prior):
    def __init__(self, weight: Weight, dims: int | Sequence[int] | None, mesh: Any, spacing: Any) -> None:
        super().__init__(weight)
        if mesh is not None and not (dims is None and spacing is None):
            raise ValueError("Give dims and spacing for a grid, or mesh for a mesh; not both.")
        if mesh is not None and not (hasattr(mesh, "p") and hasattr(mesh, "t")):
            raise TypeError(f"mesh must be a scikit-fem mesh, got {type(mesh).__name__}.")
        self.dims, self.mesh, self.spacing = dims, mesh, None if spacing is None else _plain(spacing)

    def _domain(self, parameter: Tensor) -> Domain:
        return grid_of(parameter, self.dims, self.spacing) if self.mesh is None else Mesh(parameter, self.mesh)


def _plain(spacing: Any) -> Any:
    """As floats and tuples of them."""
    spacing = spacing.tolist() if hasattr(spacing, "tolist") else spacing
    if isinstance(spacing, list | tuple):
        return tuple(map(_plain, spacing))
    if isinstance(spacing, bool) or not isinstance(spacing, Real):
        raise TypeError(f"spacing must hold, for each axis, a step or its coordinates; got {spacing!r:.200}.")
    return float(spacing)


def _brief(value: Any) -> str:
    """Without an address, so that it is the same in every process."""
    if isinstance(value, Tensor):
        mean = on_host(value.detach()).mean().item()
        return "a map with the mean " * (value.numel() > 1) + _brief(mean)
    if isinstance(value, float | complex):
        return f"{value:.6g}"
    if isinstance(value, list | tuple):
        return f"({', '.join(map(_brief, value))})"
    return repr(value) if isinstance(value, int | str) else getattr(value, "__name__", type(value).__name__)
