"""The Jacobian of a network whose layers are used several times: on micro-batches, or inside its own derivatives.

Each use of a weight adds g ⊗ a to the row of the residual that its sample belongs to. Two backward passes tell which
row that is: one with equal weights on the rows, and one with a weight that grows with the row's number. Rows that share
samples, such as a network's outputs, are taken in separate passes. The caller checks the outcome against autograd.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torchlmk import private
from torchlmk.derivatives.graph import edges
from torchlmk.derivatives.jacobian import Jacobian

#: The most rows that one sample may belong to.
MOST_SHARING = 8
# For each product: the position of its right factor among the inputs, and the name of its saved left factor.
_PRODUCTS = {"AddmmBackward0": (2, "mat1"), "MmBackward0": (1, "self")}


class Use(NamedTuple):
    node: Any  # a matrix product
    is_transposed: bool  # whether it takes Wᵀ, as a forward pass does, or W itself, as a derivative does


def uses_of(residual: Tensor, parameters: list[Tensor]) -> list[list[Use]] | None:
    """For each parameter, the matrix products that use it as a linear layer does; None if anything else uses one."""
    users: dict[Any, list[tuple[Any, int]]] = {}
    for node, position, source in edges(residual):
        users.setdefault(id(source.variable) if hasattr(source, "variable") else source, []).append((node, position))

    found = [list(_walk(users, id(parameter), parameter.ndim, False)) for parameter in parameters]
    uses = [[use for use in some if use is not None] for some in found]
    return uses if uses == found and any(uses) else None


def _walk(users: dict[Any, list[tuple[Any, int]]], key: Any, ndim: int, is_transposed: bool) -> Iterator[Use | None]:
    for node, position in users.get(key, []):
        name = node.name()
        is_weight = ndim == 2 and name in _PRODUCTS and position == _PRODUCTS[name][0]
        if ndim == 2 and name == "TBackward0":
            yield from _walk(users, node, ndim, not is_transposed)
        elif (is_weight or (ndim, name, position) == (1, "AddmmBackward0", 0)) and private.output_shape(node):
            yield Use(node, is_transposed)
        else:
            yield None


def left_factor(node: Any) -> Tensor:
    return private.saved(node, _PRODUCTS[node.name()][1]).detach()


def output_gradients(jacobian: Jacobian, nodes: list[Any], weights: Tensor) -> tuple[Tensor, ...]:
    targets: Any = [GradientEdge(node, 0) for node in nodes]
    jacobian.passes += 1
    return torch.autograd.grad(jacobian.equation.residual, targets, weights, retain_graph=True)


def groupings(rows: int) -> list[tuple[int, bool]]:
    """Ways to part the rows so that no two in a part share a sample: how many parts, and whether they interleave."""
    several = [(count, interleaved) for count in range(2, MOST_SHARING + 1) for interleaved in (True, False)]
    return [(1, True), *(way for way in several if way[0] <= rows)]


def shared_matrix(jacobian: Jacobian, uses: list[list[Use]], grouping: tuple[int, bool]) -> Tensor | None:
    """This rank's rows of the Jacobian, if the samples have one row each in every part of the `grouping`."""
    space, (count, is_interleaved) = jacobian.space, grouping
    numbers = torch.arange(len(jacobian.unit), device=space.device)
    nodes = list(dict.fromkeys(use.node for some in uses for use in some))
    pieces: list[list[tuple[Tensor, Tensor, Tensor]]] = [[] for _ in uses]
    for part in (numbers[k::count] for k in range(count)) if is_interleaved else numbers.tensor_split(count):
        found = _samples(jacobian, nodes, part)
        if found is None:
            return None
        for parameter, some, own in zip(space.parameters, uses, pieces, strict=True):
            for use in some:
                rows, samples, gradients = found[use.node]
                inputs = left_factor(use.node)[samples] if parameter.ndim == 2 else gradients.new_ones(len(rows), 1)
                pair = (gradients, inputs) if use.is_transposed or parameter.ndim == 1 else (inputs, gradients)
                if pair[0].shape[1] * pair[1].shape[1] != parameter.numel():
                    return None
                own.append((rows, pair[0].to(space.dtype), pair[1].to(space.dtype)))
    matrix = torch.zeros(len(numbers), space.size, dtype=space.dtype, device=space.device)
    for block, own in zip(matrix.split([p.numel() for p in space.parameters], 1), pieces, strict=True):
        _add_products(block, own)
    return matrix


def _samples(jacobian: Jacobian, nodes: list[Any], part: Tensor) -> dict[Any, tuple[Tensor, Tensor, Tensor]] | None:
    """For each node: the rows that its samples belong to, those samples, and their gradients."""
    weights, count = torch.zeros_like(jacobian.unit), len(part)
    plain = output_gradients(jacobian, nodes, weights.index_fill(0, part, 1.0))
    weights[part] = 1 + torch.arange(count, device=part.device).to(weights) / count
    found = {}
    for node, first, second in zip(nodes, plain, output_gradients(jacobian, nodes, weights), strict=True):
        sizes = first.abs().amax(1)
        samples = (sizes > torch.finfo(first.dtype).tiny ** 0.5).nonzero()[:, 0]
        scaled = first[samples] / sizes[samples, None]
        places = ((second[samples] * scaled).sum(1) / (first[samples] * scaled).sum(1) - 1) * count
        # Cancellation blurs a few faint gradients, which matter little. Shared samples blur most.
        if ((places - places.round()).abs() > 0.2).sum() > len(samples) / 4:
            return None
        found[node] = part[places.round().long().clamp(0, count - 1)], samples, first[samples]
    return found


def _add_products(block: Tensor, pieces: list[tuple[Tensor, Tensor, Tensor]]) -> None:
    """Add each sample's outer product to its row. Uses with the same rows are summed by one batched product."""
    while pieces:
        rows = pieces[0][0]
        is_alike = [torch.equal(piece[0], rows) for piece in pieces]
        alike = [piece for piece, flag in zip(pieces, is_alike, strict=True) if flag]
        pieces = [piece for piece, flag in zip(pieces, is_alike, strict=True) if not flag]
        if len(rows):
            left, right = torch.stack([piece[1] for piece in alike], 2), torch.stack([piece[2] for piece in alike], 1)
            block.index_add_(0, rows, (left @ right).flatten(1))
