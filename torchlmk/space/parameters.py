"""All trainable parameters as one real vector, with its inner product and its bounds."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from torchlmk import private
from torchlmk.space.conjugate import preimage
from torchlmk.space.groups import Block, blocks_of, check_feasible, listed_priors, with_shared_marked
from torchlmk.space.vectors import as_real, join, without

Groups = Sequence[dict[str, Any]]


def _signature(groups: Groups) -> list[Any]:
    return [
        (
            id(group),
            id(group["bounds"]),
            [private.version(bound) for bound in group["bounds"] or () if isinstance(bound, Tensor)],
            id(group["metric"]),
            [id(prior) for prior in listed_priors(group)],
            [(id(p), p.requires_grad, p.dtype, p.device) for p in group["params"]],
        )
        for group in groups
    ]


class ParameterSpace:
    """Maps between the parameters of `groups` and flat vectors. Frozen ones are left out; tied ones count once."""

    def __init__(self, groups: Groups) -> None:
        blocks = {id(block.parameter): block for group in groups for block in blocks_of(group)}
        self.blocks = with_shared_marked([block for block in blocks.values() if block.parameter.requires_grad])
        if not self.blocks:
            raise ValueError("No parameter requires a gradient. Call requires_grad_() on the unknown.")
        for block in self.blocks:
            check_feasible(block)
        self.layout = tuple(k for k, block in enumerate(blocks.values()) if block.parameter.requires_grad)
        self.parameters = [block.parameter for block in self.blocks]
        self._sizes = [block.shape.numel() for block in self.blocks]
        self.size = sum(self._sizes)
        dtypes = [parameter.dtype.to_real() for parameter in self.parameters]
        self.dtype = reduce(torch.promote_types, dtypes, torch.float32)
        self.device = self.parameters[0].device
        self.eps = max(torch.finfo(dtype).eps for dtype in dtypes)
        self.bounded = any(block.low is not None or block.high is not None for block in self.blocks)
        self.diagonal = all(block.inverse_gram is None for block in self.blocks)
        self.euclidean = self.diagonal and all(block.weights is None for block in self.blocks)
        self.level_sets = [block.level_set for block in self.blocks if block.level_set is not None]
        #: Whether `root` is known.
        self.has_root = all(block.inverse_gram is None or block.root is not None for block in self.blocks)
        #: Whether `gram` needs no iteration.
        self.has_gram = all(block.inverse_gram is None or block.prior is not None for block in self.blocks)
        self.scaling: Tensor | None = None
        self._is_plain = self.euclidean  # but for the scaling
        self._bounds = [self._plain_bounds(block) for block in self.blocks]
        self._signature = _signature(groups)
        # Keeps the ids in the signature from being reused.
        self._options = [(group["bounds"], group["metric"], listed_priors(group)) for group in groups]

    def describes(self, groups: Groups) -> bool:
        return self._signature == _signature(groups)

    @property
    def pace(self) -> float:
        """The share of a full step that `lr` lets the quickest group take."""
        return min(1.0, max(float(block.group["lr"]) for block in self.blocks))

    @property
    def has_whole_steps(self) -> bool:
        return all(block.group["lr"] == 1 for block in self.blocks)

    def scaled(self, scaling: Tensor | None, *, alone: bool = False) -> "ParameterSpace":
        """With each entry divided by its `scaling` before the metric applies; or, `alone`, in place of the metric."""
        if scaling is None:
            return self
        scaled = copy.copy(self)
        scaled.scaling, scaled.euclidean = scaling, False
        if alone:
            scaled.diagonal = scaled.has_root = scaled._is_plain = True
        return scaled

    def with_metrics_of(self, blocks: list[Block]) -> "ParameterSpace":
        """Of `blocks` that differ from this space's own in their Gram matrices alone."""
        other = copy.copy(self)
        other.blocks = blocks
        return other

    def by_block(self, values: Iterable[float]) -> Tensor:
        """A vector that holds one of the `values` throughout each block."""
        pairs = zip(self._sizes, values, strict=True)
        return torch.cat([torch.full([size], value, dtype=self.dtype, device=self.device) for size, value in pairs])

    def split(self, vector: Tensor) -> list[Tensor]:
        """Views of each block's entries."""
        return [piece for _, piece in self._pieces(vector)]

    def slice_of(self, index: int) -> slice:
        """Where a block's entries lie in a vector."""
        first = sum(block.shape.numel() for block in self.blocks[:index])
        return slice(first, first + self.blocks[index].shape.numel())

    def pack(self, gradients: Sequence[Tensor | None]) -> Tensor:
        """One gradient for each parameter (None for zeros) as a covector, which may share their memory."""
        return self.joined(
            torch.zeros(block.shape, dtype=self.dtype, device=self.device)
            if gradient is None
            else as_real(gradient)
            if block.level_set is None
            else block.level_set.vjp(gradient)
            for block, gradient in zip(self.blocks, gradients, strict=True)
        )

    def unpack(self, direction: Tensor) -> list[Tensor]:
        """The change in each parameter along a `direction`."""
        pieces = self._pieces(direction)
        return [b.like_parameter(p) if b.level_set is None else b.level_set.jvp(p) for b, p in pieces]

    def values(self, point: Tensor) -> list[Tensor]:
        """What the parameters hold at `point`."""
        pieces = self._pieces(point)
        return [b.like_parameter(p) if b.level_set is None else b.level_set.unknown(p) for b, p in pieces]

    def read(self) -> Tensor:
        """A copy of the current iterate."""
        vector = self.joined(
            as_real(block.parameter.detach()) if block.level_set is None else block.level_set.state["latent"]
            for block in self.blocks
        )
        return vector.clone() if len(self.blocks) == 1 else vector

    def write(self, point: Tensor, *, keep_graph: bool = False) -> None:
        """Set the parameters. `keep_graph` hides the change from autograd, for values that are put back at once."""
        for block, piece in self._pieces(point):
            if block.level_set is not None:
                block.level_set.hold(piece, keep_graph)
            else:
                (block.parameter.data if keep_graph else block.parameter.detach()).copy_(block.like_parameter(piece))
        # Autocast would go on using its half-precision copies of the old values.
        torch.clear_autocast_cache()

    def with_level_sets_of(self, source: Tensor, point: Tensor) -> Tensor:
        pairs = zip(self._pieces(point), self.split(source), strict=True)
        return self.joined(own if block.level_set is None else other for (block, own), other in pairs)

    def scale_by_lr(self, step: Tensor) -> Tensor:
        """Multiply `step` by each group's `lr`, in place."""
        if not self.has_whole_steps:
            for block, piece in self._pieces(step):
                piece.mul_(float(block.group["lr"]))
        return step

    def clamp(self, point: Tensor, margin: Tensor | None = None) -> Tensor:
        """Move `point` into the bounds, in place, and by `margin` further."""
        if self.bounded:
            insets = [None] * len(self.blocks) if margin is None else [piece for _, piece in self._pieces(margin)]
            for (_, piece), (low, high), inset in zip(self._pieces(point), self._bounds, insets, strict=True):
                if inset is not None:
                    low, high = None if low is None else low + inset, None if high is None else high - inset
                if low is not None or high is not None:
                    piece.clamp_(low, high)
        return point

    def active_bounds(self, point: Tensor, gradient: Tensor, *, with_frozen_groups: bool = False) -> Tensor | None:
        """1 where an entry sits on a bound which descent would cross, and else 0; None if no entry sits on one."""
        masks: list[Any] = []
        views = zip(self._pieces(point), self._pieces(gradient), self._bounds, strict=True)
        for (block, values), (_, slopes), (low, high) in views:
            mask = None
            if with_frozen_groups and block.group["lr"] == 0:
                mask = torch.ones_like(values)
            elif values.numel():
                are_numbers = any(isinstance(bound, int | float) for bound in (low, high))
                least, most = torch.stack(values.aminmax()).tolist() if are_numbers else (math.nan, math.nan)
                if low is not None and (not are_numbers or least <= low):
                    mask = _ones_where(torch.le, values, low).mul_(_ones_where(torch.gt, slopes, 0))
                if high is not None and (not are_numbers or most >= high):
                    above = _ones_where(torch.ge, values, high).mul_(_ones_where(torch.lt, slopes, 0))
                    mask = above if mask is None else mask.add_(above)
            masks.append(mask)
        if all(mask is None for mask in masks):
            return None
        pieces = zip(masks, self._sizes, strict=True)
        return join([point.new_zeros(size) if mask is None else mask for mask, size in pieces])

    def limits(self) -> tuple[Tensor, Tensor]:
        """The lower and the upper bound of each entry."""
        low, high = (self.clamp(self.by_block([limit] * len(self.blocks))) for limit in (-math.inf, math.inf))
        return low, high

    def fixed(self) -> Tensor:
        """A mask of the entries whose bounds are equal."""
        return torch.eq(*self.limits())

    def on_bounds(self) -> Tensor:
        """A mask of the others that sit on a bound."""
        point, (low, high) = self.read(), self.limits()
        return ((point <= low) | (point >= high)) & (low < high)

    def gram(self, vector: Tensor) -> Tensor:
        """The inverse of `inverse_gram`. For a metric that is the caller's function, it takes an iteration."""
        if self.euclidean:
            return vector
        covector = vector.clone() if self.scaling is None else vector / self.scaling
        for block, piece in () if self._is_plain else self._pieces(covector):
            if block.weights is not None:
                piece.mul_(block.weights.to(piece.device))
            elif block.level_set is not None:
                piece.copy_(block.level_set.gram(piece))
            elif block.gram is not None:
                piece.copy_(as_real(block.gram(block.like_parameter(piece))))
            elif block.inverse_gram is not None:
                piece.copy_(_preimage(block, piece))
        return covector if self.scaling is None else covector.div_(self.scaling)

    def inverse_gram(self, covector: Tensor, active: Tensor | None = None) -> Tensor:
        """Turn a Euclidean gradient into the gradient of this space, on the entries without an `active` bound."""
        if self.euclidean:
            return without(covector, active)
        vector = covector.clone() if self.scaling is None else covector * self.scaling
        without(vector, active, out=vector)
        for block, piece in () if self._is_plain else self._pieces(vector):
            if block.weights is not None:
                piece.div_(block.weights.to(piece.device))
            elif block.level_set is not None:
                piece.copy_(block.level_set.inverse_gram(piece))
            elif block.inverse_gram is not None:
                piece.copy_(_by_callable(block, piece))
        if self.scaling is not None:
            vector.mul_(self.scaling)
        return vector if self.diagonal else without(vector, active, out=vector)

    def root(self, white: Tensor) -> Tensor:
        """Turn `white` noise, in place, into noise whose covariance is the inverse Gram matrix."""
        for block, piece in () if self._is_plain else self._pieces(white):
            if block.weights is not None:
                piece.div_(block.weights.to(piece.device).sqrt())
            elif block.root is not None:
                piece.copy_(as_real(block.root(block.like_parameter(piece))))
        return white if self.scaling is None else white.mul_(self.scaling)

    def joined(self, pieces: Iterable[Tensor]) -> Tensor:
        """The inverse of `split`."""
        vector = join(list(pieces))
        return vector if vector.dtype == self.dtype else vector.to(self.dtype)

    def _plain_bounds(self, block: Block) -> list[Any]:
        """As two numbers, for which the operations are quicker, or else as two tensors."""
        are_numbers = all(bound is None or bound.numel() == 1 for bound in (block.low, block.high))
        return [
            None if bound is None else bound.item() if are_numbers else bound.to(self.device, self.dtype)
            for bound in (block.low, block.high)
        ]

    def _pieces(self, vector: Tensor) -> Iterator[tuple[Block, Tensor]]:
        pieces = (vector,) if len(self.blocks) == 1 else vector.split_with_sizes(self._sizes)
        for block, piece in zip(self.blocks, pieces, strict=True):
            yield block, piece if len(block.shape) == 1 else piece.view(block.shape)


def _ones_where(comparison: Callable[..., Tensor], values: Tensor, limit: Tensor | float) -> Tensor:
    # torch vectorizes a comparison only if its result has the type of its input.
    return comparison(values, limit, out=torch.empty_like(values))


def _by_callable(block: Block, piece: Tensor) -> Tensor:
    assert block.inverse_gram is not None
    return block.checked_image(block.inverse_gram(block.like_parameter(piece)), "The metric callable")


def _preimage(block: Block, piece: Tensor) -> Tensor:
    def apply(vector: Tensor) -> Tensor:
        return _by_callable(block, vector.view_as(piece).clone()).flatten().to(vector)

    return preimage(apply, piece.flatten(), torch.finfo(block.parameter.dtype).eps ** 0.6)[0].view_as(piece)


def checked_square(square: float) -> float:
    """A squared norm in the metric, refused if the metric is not positive."""
    if not math.isfinite(square):
        raise FloatingPointError("The derivative is not finite, or its square overflows")
    if square < 0:
        raise ValueError(
            f"The metric gives a squared norm of {square:g}. Its callable must be symmetric positive definite."
        )
    return square
