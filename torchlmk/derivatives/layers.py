"""The Jacobian of a network of linear layers, from one backward pass for each output.

Where the rows belong to independent samples, row s of a layer's Jacobian is g_s ⊗ (a_s, 1), with the layer's input a
and the gradient g at its output. Both are read from the autograd graph, so no hooks or modules are needed. The
outcome is checked against autograd's own product, which rejects models that couple their samples.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from torchlmk import private
from torchlmk.derivatives.jacobian import Jacobian
from torchlmk.derivatives.shared_layers import Use, groupings, left_factor, output_gradients, shared_matrix, uses_of
from torchlmk.space.vectors import norm

#: With more outputs for each sample, Krylov steps are cheaper.
MAX_OUTPUTS = 32
#: A layer with at most this many more weights than inputs and outputs is narrow.
_NARROW = 32


@dataclass(frozen=True)
class Factors:
    """One parameter's columns of the Jacobian, as one row of each factor for every residual row."""

    gradients: Tensor
    inputs: Tensor | None  # None for a bias


class LayeredJacobian:
    """`factors` holds an entry for each parameter, in the order of the parameter space."""

    def __init__(self, factors: list[Factors]) -> None:
        self.factors = factors

    def map(self, function: Callable[[Tensor], Tensor]) -> "LayeredJacobian":
        """With `function` applied to each factor. A bias goes on sharing its gradients with the weight before it."""
        factors: list[Factors] = []
        for f in self.factors:
            gradients = function(f.gradients)
            if f.inputs is None and factors and torch.equal(gradients, factors[-1].gradients):
                gradients = factors[-1].gradients
            factors.append(Factors(gradients, None if f.inputs is None else function(f.inputs)))
        return LayeredJacobian(factors)

    def vjp(self, weights: Tensor) -> Tensor:
        """Aᵀw."""
        return torch.cat(
            [
                weights @ f.gradients if f.inputs is None else ((f.gradients.T * weights) @ f.inputs).flatten()
                for f in self.factors
            ]
        )

    def matrix(self) -> Tensor:
        return torch.cat(
            [
                f.gradients if f.inputs is None else (f.gradients[:, :, None] * f.inputs[:, None, :]).flatten(1)
                for f in self.factors
            ],
            1,
        )

    def row_gram(self) -> Tensor:
        """A Aᵀ, the sum over layers of (a aᵀ + 1) ∘ (g gᵀ)."""
        layers: dict[int, list[Factors]] = {}
        for factors in self.factors:
            layers.setdefault(id(factors.gradients), []).append(factors)
        thin, products = [], []
        for members in layers.values():
            gradients = members[0].gradients
            ones = gradients.new_ones(len(gradients), 1)
            inputs = torch.cat([ones if f.inputs is None else f.inputs for f in members], 1)
            # A narrow layer is quicker written out than multiplied entry by entry.
            if gradients.shape[1] * inputs.shape[1] <= gradients.shape[1] + inputs.shape[1] + _NARROW:
                thin.append((gradients[:, :, None] * inputs[:, None, :]).flatten(1))
            else:
                products.append((gradients, inputs))
        written_out = torch.cat([gradients[:, :0], *thin], 1)
        gram = written_out @ written_out.T
        left, right = torch.empty_like(gram), torch.empty_like(gram)
        for gradients, inputs in products:
            gram.addcmul_(torch.mm(gradients, gradients.T, out=left), torch.mm(inputs, inputs.T, out=right))
        return gram

    @cached_property
    def frobenius_norm(self) -> float:
        return math.hypot(
            *(norm(f.gradients.norm(dim=1) * (1 if f.inputs is None else f.inputs.norm(dim=1))) for f in self.factors)
        )


def has_layers(jacobian: Jacobian) -> bool:
    """Whether the graph uses every parameter as a linear layer does. It takes no pass, and is remembered."""
    if jacobian.traits.layered is None:
        residual = jacobian.equation.residual
        is_layered = not len(residual) or uses_of(residual, jacobian.space.parameters) is not None
        jacobian.traits = jacobian.traits._replace(layered=jacobian.ranks.agree(is_layered))
    return bool(jacobian.traits.layered)


def find_layers(jacobian: Jacobian, can_hold_matrix: bool) -> LayeredJacobian | Tensor | None:
    """This rank's rows of the Jacobian: in factors, or as a matrix where layers are used more than once.

    None if the model has neither form on every rank.
    """
    ranks, residual = jacobian.ranks, jacobian.equation.residual
    uses = uses_of(residual, jacobian.space.parameters) if len(residual) else []
    # Random weights, since the residual may be the one vector on which mixed samples do not show.
    signs = jacobian.signs().to(jacobian.space.dtype)

    def is_right(product: Tensor, size: float) -> bool:
        return jacobian.is_reproduced(ranks.sum(product), jacobian.probe, math.hypot(*ranks.each(size)))

    if jacobian.traits.grouping is None:
        found = ranks.together(lambda: _factorize(jacobian, uses))
        if ranks.agree(found is not None) and found is not None and is_right(found.vjp(signs), found.frobenius_norm):
            return found
    if ranks.agree(uses is not None and can_hold_matrix) and uses is not None:
        known = jacobian.traits.grouping
        for way in ([known] if known else []) + groupings(jacobian.rows):
            matrix = ranks.together(
                partial(shared_matrix, jacobian, uses, way) if uses else _without_rows(jacobian).matrix
            )
            if (
                ranks.agree(matrix is not None)
                and matrix is not None
                and is_right(signs @ matrix, norm(matrix.flatten()))
            ):
                jacobian.traits = jacobian.traits._replace(grouping=way)
                return matrix
    jacobian.traits = jacobian.traits._replace(layered=False)
    return None


def _factorize(jacobian: Jacobian, uses: list[list[Use]] | None) -> LayeredJacobian | None:
    residual, space = jacobian.equation.residual, jacobian.space
    if not len(residual):
        return _without_rows(jacobian)
    if uses is None or any(len(some) != 1 for some in uses):
        return None
    layers = [some[0] for some in uses]
    nodes = list(dict.fromkeys(use.node for use in layers))
    samples, *others = {(private.output_shape(node) or (0,))[0] for node in nodes}
    if others or not samples or len(residual) % samples or (outputs := len(residual) // samples) > MAX_OUTPUTS:
        return None
    passes = []
    for output in range(outputs):
        weights = residual.new_zeros(samples, outputs)
        weights[:, output] = 1
        passes.append(output_gradients(jacobian, nodes, weights.flatten()))
    gradients = {
        node: (parts[0] if outputs == 1 else torch.stack(parts, 1).flatten(0, 1)).to(space.dtype)
        for node, parts in zip(nodes, zip(*passes, strict=True), strict=True)
    }
    factors = []
    for parameter, (node, is_transposed) in zip(space.parameters, layers, strict=True):
        if parameter.shape[0] != gradients[node].shape[1] or is_transposed != (parameter.ndim == 2):
            return None
        inputs = None
        if parameter.ndim == 2:
            inputs = (left_factor(node) if outputs == 1 else left_factor(node).repeat_interleave(outputs, 0)).to(
                space.dtype
            )
        factors.append(Factors(gradients[node], inputs))
    return LayeredJacobian(factors)


def _without_rows(jacobian: Jacobian) -> LayeredJacobian:
    like = jacobian.unit.to(jacobian.space.dtype)
    return LayeredJacobian(
        [
            Factors(like.new_zeros(0, p.shape[0]), like.new_zeros(0, p.shape[1]) if p.ndim == 2 else None)
            for p in jacobian.space.parameters
        ]
    )
