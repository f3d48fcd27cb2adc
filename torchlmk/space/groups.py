"""The options of a parameter group (`lr`, `bounds`, `metric`, `prior`), checked and laid out for each parameter."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlmk.errors import MisuseError
from torchlmk.priors.base import Flat, Prior, Prox
from torchlmk.priors.gaussian import Gaussian
from torchlmk.priors.phases import LevelSet, Phases
from torchlmk.priors.smooth import LENGTHS, Smooth
from torchlmk.space.vectors import as_real

#: As many unknowns as are taken for a fit whatever their data. Empirical.
_FEW = 8


@dataclass(frozen=True)
class Block:
    """One parameter with its options. Bounds and weights broadcast to `shape`, the shape of its real view."""

    parameter: Tensor
    group: dict[str, Any]
    shape: torch.Size
    low: Tensor | None
    high: Tensor | None
    weights: Tensor | None
    inverse_gram: Callable[[Tensor], Tensor] | None
    prior: Prior | None = None
    prox: Prox | None = None  # of a prior that is a nonsmooth term
    root: Callable[[Tensor], Tensor] | None = None  # of `inverse_gram`, where that is known
    gram: Callable[[Tensor], Tensor] | None = None  # the inverse of `inverse_gram`, where that is known
    length: float | None = None  # of a prior that smooths
    level_set: LevelSet | None = None  # with one, `shape` is that of its latent numbers
    summands: tuple["Block", ...] = ()  # with each prior of a list alone. `prior` is then the first, and no metric
    facts: tuple[Gaussian, ...] = ()  # they are no part of `prior`
    is_shared: bool = False  # whether it is a few named numbers beside a field

    @property
    def is_named(self) -> bool:
        """Whether it is a thing of its own, unlike the layers of a network."""
        return "unknown" in self.group and "is_layer" not in self.group

    @property
    def is_flat(self) -> bool:
        """Whether it is never regularized. Its `prior` is then None."""
        if self.group.get("prior") is None:
            return (self.parameter.numel() == 1 or self.is_shared) and self.group["metric"] is None
        return self.prior is None

    def like_parameter(self, piece: Tensor) -> Tensor:
        """The block's entries of a vector, in the parameter's type and on its device."""
        if self.parameter.is_complex():
            piece = torch.complex(piece[..., 0], piece[..., 1])
        is_alike = piece.dtype == self.parameter.dtype and piece.device == self.parameter.device
        return piece if is_alike else piece.to(self.parameter)

    def clamped(self, values: Tensor) -> Tensor:
        """A copy within the bounds, of a tensor that is like the parameter."""
        if self.low is None and self.high is None:
            return values.clone()
        return self.like_parameter(as_real(values).clamp(self.low, self.high))

    def checked_image(self, image: Any, source: str) -> Tensor:
        """What a function of the caller's, the `source`, has made of such a tensor, as real entries again."""
        if not isinstance(image, Tensor) or image.shape != self.parameter.shape:
            raise MisuseError(
                f"{source} must return its input's shape {tuple(self.parameter.shape)}, "
                f"got {getattr(image, 'shape', image)!r:.200}."
            )
        return as_real(image.detach())

    def smoothed(self, share: float, factor: float = 1.0) -> "Block":
        """With the metric of its prior `Smooth`: at `factor` times its length, or else this share of the extent."""
        if self.summands or not isinstance(self.prior, Smooth):
            return self
        gram, inverse_gram, root, length = self.prior._metric(self.parameter.detach(), share, factor)
        return replace(self, weights=None, gram=gram, inverse_gram=inverse_gram, root=root, length=length)


def listed_priors(group: dict[str, Any]) -> list[Any]:
    """As the caller has given them."""
    prior = group.get("prior")
    return list(prior) if isinstance(prior, list) else [] if prior is None else [prior]


def blocks_of(group: dict[str, Any]) -> list[Block]:
    """Check the options of `group` and spread them over its parameters."""
    lr, bounds, metric = group["lr"], group["bounds"], group["metric"]
    if not isinstance(lr, Real | Tensor) or not 0 <= float(lr) < math.inf:
        raise ValueError(f"lr must be a finite number of at least 0, got {lr!r}.")
    limits, blocks = checked_bounds(bounds), []
    for position, parameter in enumerate(group["params"]):
        if parameter.layout != torch.strided:
            raise TypeError(f"Parameters must be dense, got {parameter.layout}. Optimize the tensor's values instead.")
        low, high = (
            _spread(with_infinities(bound, absent), parameter, "bounds")
            for bound, absent in zip(limits, (-math.inf, math.inf), strict=True)
        )
        if low is not None and high is not None and (low > high).any():
            raise ValueError(f"bounds must have low <= high, got {bounds!r}.")
        weights = None
        if isinstance(metric, str) and metric == "auto":
            weights = _spread(_initial_sizes(group)[position] ** -2, parameter, "metric")
        elif not callable(metric):
            weights = _spread(metric, parameter, "metric")
        if weights is not None and not ((weights > 0) & weights.isfinite()).all():
            raise ValueError(f"The weights in metric must be positive and finite, got {metric!r}.")
        shape = as_real(parameter.detach()).shape
        block = Block(parameter, group, shape, low, high, weights, metric if callable(metric) else None)
        blocks.append(block if group.get("prior") is None else _with_prior(block, group["prior"], position))
    return blocks


def with_shared_marked(blocks: list[Block]) -> list[Block]:
    """So few numbers have no spectrum of their own, and would only be shrunk along with the field."""
    has_field = any(block.parameter.numel() > _FEW for block in blocks)
    return [
        replace(b, is_shared=True) if has_field and b.is_named and b.parameter.numel() <= _FEW else b for b in blocks
    ]


def _with_prior(block: Block, prior: Any, position: int) -> Block:
    if isinstance(prior, list) and prior:
        return _with_sum(block, prior, position)
    if not isinstance(prior, Prior):
        raise TypeError(
            f"prior must be None, one of torchlmk.priors, such as TotalVariation(), or a list of them; got {prior!r}."
        )
    if isinstance(prior, Flat):
        return block
    if isinstance(prior, Gaussian):
        return replace(block, facts=(prior._for(block.parameter.detach()),))
    prior = prior._for(block.parameter.detach())
    if not isinstance(prior, Phases):
        return replace(block, prior=prior, prox=prior._prox_map(block.parameter.detach())).smoothed(LENGTHS[0])
    state = block.group.setdefault("level_sets", {}).setdefault(position, {})
    levels = LevelSet(prior, block.parameter, state, (block.low, block.high))
    shape = torch.Size([levels.size])
    return Block(block.parameter, block.group, shape, None, None, None, levels.inverse_gram, prior, level_set=levels)


def _with_sum(block: Block, priors: list[Any], position: int) -> Block:
    if len(priors) > 1 and any(isinstance(prior, Phases | Flat | list) for prior in priors):
        raise ValueError(
            f"A list of priors is the sum of their penalties, and cannot hold Phases, Flat or a list; got {priors!r}. "
            "Give that one alone."
        )
    parts = [_with_prior(block, prior, position) for prior in priors]
    facts, summands = tuple(fact for part in parts for fact in part.facts), [part for part in parts if not part.facts]
    if len(summands) < 2:
        return replace(summands[0] if summands else block, facts=facts)
    return replace(block, prior=summands[0].prior, summands=tuple(summands), facts=facts)


def checked_bounds(bounds: Any) -> Sequence[Any]:
    """The lower and the upper one, each of which may be None."""
    if bounds is not None and not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        raise ValueError(f"bounds must be None or (low, high), each a number, a tensor or None, got {bounds!r}.")
    return bounds or (None, None)


def with_infinities(bound: Any, absent: float, is_entry: bool = False) -> Any:
    """With `absent` for the entries that are None."""
    if isinstance(bound, np.ndarray) and bound.dtype == object:
        bound = bound.tolist()
    if isinstance(bound, list | tuple):
        return [with_infinities(entry, absent, True) for entry in bound]
    return absent if bound is None and is_entry else bound


def check_feasible(block: Block, name: str = "the initial guess") -> None:
    """Refuse a start outside the bounds, where the model must not be evaluated."""
    values = as_real(block.parameter.detach())
    if (block.low is not None and (values < block.low).any()) or (
        block.high is not None and (values > block.high).any()
    ):
        raise ValueError(
            f"A parameter has values from {values.min().item():g} to {values.max().item():g}, outside "
            f"bounds={block.group['bounds']!r}. Clamp {name} into the bounds, or widen them."
        )


def _initial_sizes(group: dict[str, Any]) -> list[float]:
    """The root mean square of each parameter at the start; kept in the group, so that checkpoints hold it."""
    if "initial_sizes" not in group:
        sizes = [as_real(p.detach()).cpu().double().square().mean().sqrt().item() for p in group["params"]]
        fallback = min((size for size in sizes if size > 0), default=1.0)
        group["initial_sizes"] = [size if size > 0 else fallback for size in sizes]
    return group["initial_sizes"]


def _spread(option: Any, parameter: Tensor, name: str) -> Tensor | None:
    if option is None:
        return None
    try:
        tensor = (
            option.detach() if isinstance(option, Tensor) else torch.tensor(option, dtype=torch.float64, device="cpu")
        )
    except (TypeError, ValueError, RuntimeError):
        accepted = "positive weights, a callable, 'auto' or None" if name == "metric" else "numbers, tensors or None"
        raise TypeError(f"{name} must hold {accepted}, got {option!r}.") from None
    if tensor.is_complex() or tensor.isnan().any():
        raise ValueError(f"{name} must be real and free of NaN, got {option!r}.")
    try:
        tensor.expand(parameter.shape)
    except RuntimeError:
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, which does not broadcast to a parameter of shape "
            f"{tuple(parameter.shape)}. Give that parameter a group of its own."
        ) from None
    # Bounds are rounded like the parameter, so that a clamped value stays equal to its bound.
    dtype = parameter.dtype.to_real()
    dtype = dtype if name == "bounds" else torch.promote_types(dtype, torch.float32)
    tensor = tensor.to(parameter.device, dtype)
    return tensor.unsqueeze(-1) if parameter.is_complex() else tensor
