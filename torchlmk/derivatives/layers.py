"""The Jacobian of a network of linear layers, from one backward pass for each output.

Where the rows belong to independent samples, row s of a layer's Jacobian is g_s ⊗ (a_s, 1), with the layer's input a
and the gradient g at its output. Both are read from the autograd graph, so no hooks or modules are needed. The
outcome is checked against autograd's own product, which rejects models that couple their samples.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torchlmk.derivatives.graph import edges
from torchlmk.derivatives.jacobian import Jacobian
from torchlmk.space.vectors import norm

#: With more outputs for each sample, Krylov steps are cheaper.
MAX_OUTPUTS = 32
_WEIGHT_POSITION = {"AddmmBackward0": 2, "MmBackward0": 1}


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

    def pull(self, weights: Tensor) -> Tensor:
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
            if gradients.shape[1] * inputs.shape[1] <= gradients.shape[1] + inputs.shape[1] + 32:
                thin.append((gradients[:, :, None] * inputs[:, None, :]).flatten(1))
            else:
                products.append((gradients, inputs))
        written_out = torch.cat([gradients[:, :0], *thin], 1)
        gram = written_out @ written_out.T
        left, right = torch.empty_like(gram), torch.empty_like(gram)
        for gradients, inputs in products:
            gram.addcmul_(torch.mm(gradients, gradients.T, out=left), torch.mm(inputs, inputs.T, out=right))
        return gram

    def frobenius_norm(self) -> float:
        return math.hypot(
            *(norm(f.gradients.norm(dim=1) * (1 if f.inputs is None else f.inputs.norm(dim=1))) for f in self.factors)
        )


def has_layers(jacobian: Jacobian) -> bool:
    """Whether the graph uses every parameter as a linear layer does. It takes no pass, and is remembered."""
    if jacobian.traits.layered is None:
        residual = jacobian.equation.residual
        is_layered = not len(residual) or _layer_nodes(residual, jacobian.space.parameters) is not None
        jacobian.traits = jacobian.traits._replace(layered=jacobian.ranks.agree(is_layered))
    return bool(jacobian.traits.layered)


def find_layers(jacobian: Jacobian) -> LayeredJacobian | None:
    """This rank's rows of the Jacobian in factors, or None if the model does not have that form on every rank."""
    ranks = jacobian.ranks
    found = ranks.together(lambda: _factorize(jacobian))
    if ranks.agree(found is not None) and found is not None:
        # Random weights, since the residual may be the one vector on which mixed samples do not show.
        candidate = ranks.sum(found.pull(jacobian.signs().to(jacobian.space.dtype)))
        if jacobian.is_reproduced(candidate, jacobian.probe, math.hypot(*ranks.each(found.frobenius_norm()))):
            return found
    jacobian.traits = jacobian.traits._replace(layered=False)
    return None


def _factorize(jacobian: Jacobian) -> LayeredJacobian | None:
    residual, space = jacobian.equation.residual, jacobian.space
    if not len(residual):
        return _without_rows(jacobian)
    layers = _layer_nodes(residual, space.parameters)
    if layers is None:
        return None
    nodes = list(dict.fromkeys(layers))
    samples = nodes[0]._input_metadata[0].shape[0]
    outputs, left_over = divmod(len(residual), samples)
    if left_over or outputs > MAX_OUTPUTS or any(node._input_metadata[0].shape[0] != samples for node in nodes):
        return None
    passes = []
    for output in range(outputs):
        weights = residual.new_zeros(samples, outputs)
        weights[:, output] = 1
        targets: Any = [GradientEdge(node, 0) for node in nodes]
        passes.append(torch.autograd.grad(residual, targets, weights.flatten(), retain_graph=True))
    jacobian.passes += outputs
    gradients = {
        node: (parts[0] if outputs == 1 else torch.stack(parts, 1).flatten(0, 1)).to(space.dtype)
        for node, parts in zip(nodes, zip(*passes, strict=True), strict=True)
    }
    factors = []
    for parameter, node in zip(space.parameters, layers, strict=True):
        inputs = None
        if parameter.ndim == 2:
            inputs = (node._saved_mat1 if node.name() == "AddmmBackward0" else node._saved_self).detach()
            inputs = (inputs if outputs == 1 else inputs.repeat_interleave(outputs, 0)).to(space.dtype)
        if parameter.shape[0] != gradients[node].shape[1]:
            return None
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


def _layer_nodes(residual: Tensor, parameters: list[Tensor]) -> list[Any] | None:
    """For each parameter, the one matrix product that uses it as `torch.nn.Linear` does."""
    uses: dict[Any, list[tuple[Any, int]]] = {}
    for node, position, source in edges(residual):
        uses.setdefault(id(source.variable) if hasattr(source, "variable") else source, []).append((node, position))

    def only_use(key: Any) -> tuple[Any, str, int]:
        found = uses.get(key, [])
        return (found[0][0], found[0][0].name(), found[0][1]) if len(found) == 1 else (None, "", -1)

    layers = []
    for parameter in parameters:
        node, name, position = only_use(id(parameter))
        if parameter.ndim == 2 and name == "TBackward0":
            node, name, position = only_use(node)
            if _WEIGHT_POSITION.get(name) != position:
                return None
        elif (parameter.ndim, name, position) != (1, "AddmmBackward0", 0):
            return None
        layers.append(node)
    return layers
