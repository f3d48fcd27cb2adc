"""Flat real vectors, in which all the linear algebra is done."""

import math
import random
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor


def as_real(tensor: Tensor) -> Tensor:
    """A dense tensor, with complex entries written out as pairs along a new last dimension."""
    if tensor.layout != torch.strided:
        tensor = tensor.to_dense()
    if not tensor.is_complex():
        return tensor
    # The backward pass of a view fails where the pairs lie at an odd offset of a joined vector.
    return (
        torch.stack([tensor.real, tensor.imag], -1)
        if tensor.requires_grad
        else torch.view_as_real(tensor.resolve_conj())
    )


def join(pieces: Sequence[Tensor]) -> Tensor:
    """The entries of real tensors in one vector of at least single precision; a view where possible."""
    flat = [piece if piece.ndim == 1 else piece.reshape(-1) for piece in pieces]
    joined = flat[0] if len(flat) == 1 else torch.cat([piece.to(flat[0].device) for piece in flat])
    return joined if joined.element_size() >= 4 else joined.float()


def tensors_in(value: Any) -> Iterator[Tensor]:
    """The tensors of a residual: a tensor, or tuples, lists and dicts of them."""
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from tensors_in(item)
    else:
        raise TypeError(
            f"A residual must be a tensor, or a tuple, list or dict of tensors, got {type(value).__name__}. Return "
            "`model(x) - data` itself, without .item() or .numpy(); wrap NumPy code in torchlmk.Simulator."
        )


def flatten(value: Any) -> Tensor:
    """A residual of any structure as one real vector, still attached to its graph."""
    return join([as_real(tensor) for tensor in tensors_in(value)] or [torch.zeros(0, device="cpu")])


def dot(left: Tensor, right: Tensor) -> float:
    return torch.dot(left, right).item()


def squared(value: float) -> float:
    """Without overflow."""
    return min(value, 1e150) ** 2


def norm(vector: Tensor) -> float:
    """The Euclidean norm, safe against overflow and underflow of the squares."""
    squares = dot(vector, vector)
    if 1e-25 < squares < math.inf or math.isnan(squares) or not len(vector):
        return math.sqrt(squares)
    largest = vector.abs().max().item()
    if largest in (0.0, math.inf):
        return largest
    scaled = vector / largest
    return largest * math.sqrt(dot(scaled, scaled))


def without(vector: Tensor, mask: Tensor | None, out: Tensor | None = None) -> Tensor:
    """A finite `vector` with zeros where `mask` is 1. On a CPU this is many times quicker than `masked_fill`."""
    return vector if mask is None else torch.addcmul(vector, vector, mask, value=-1, out=out)


def column_norms(matrix: Tensor) -> Tensor:
    """Safe against overflow and underflow of the squares."""
    if not len(matrix):
        return matrix.new_zeros(matrix.shape[1])
    largest = matrix.abs().amax(0)
    return largest * (matrix / largest.where(largest > 0, 1.0)).norm(dim=0)


def random_signs(count: int, seed: int, like: Tensor) -> Tensor:
    """Entries of ±1 from the finalizer of MurmurHash3, so that they are made on the device and are the same on all."""
    draws = random.Random(seed)
    bits = torch.arange(count, dtype=torch.int32, device=like.device).add_(draws.getrandbits(30))
    for shift, factor in (16, 0x85EBCA6B - 2**32), (13, 0xC2B2AE35 - 2**32):
        bits.bitwise_xor_((bits >> shift).bitwise_and_(2 ** (32 - shift) - 1)).mul_(factor).add_(draws.getrandbits(31))
    return bits.clamp_(-1, 0).bitwise_or_(1).to(like.dtype)
