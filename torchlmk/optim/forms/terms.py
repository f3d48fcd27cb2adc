"""`optimizer.loss`: mean squared errors whose residuals and graphs outlive the backward pass."""

import math
import warnings
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.autograd.graph import get_gradient_edge

from torchlmk import private
from torchlmk.derivatives.graph import leaves
from torchlmk.optim.forms.misuse import refuse_reentrant_checkpoint
from torchlmk.space.vectors import as_real, flatten, join


@dataclass(eq=False)
class Term:
    """One call of `optimizer.loss`. `weight` is the derivative of the whole loss with respect to it."""

    residual: Tensor | None
    entries: int
    weight: float = 0.0


class _KeepGraph(torch.autograd.Function):
    """Joins a loss to the leaves directly, so that the caller's backward pass cannot free the model's graph."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, owner: "LossTerms", term: Term, *inputs: Tensor) -> Tensor:
        ctx.owner, ctx.term, ctx.inputs = owner, term, inputs
        return value.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, None, *ctx.owner.differentiate(ctx.term, weight, ctx.inputs)


class LossTerms:
    """The terms that went through `backward` since the last step, and whether any gradient came from elsewhere."""

    def __init__(self) -> None:
        self.terms: list[Term] = []
        self.bypassed = False
        self.calls = 0
        #: Set while a closure is called again, when only the residuals are needed.
        self.replaying = False
        self._hooks: dict[int, tuple[Any, Any]] = {}
        self._accumulated: set[int] = set()
        self._is_resting = False
        self._start_pass()

    def loss(self, prediction: Tensor, target: Tensor | float, parameters: list[Tensor]) -> Tensor:
        if not isinstance(prediction, Tensor):
            raise TypeError(f"optimizer.loss takes a tensor as the prediction, got {type(prediction).__name__}.")
        if not isinstance(target, Tensor | int | float | complex):
            raise TypeError(f"optimizer.loss takes a tensor or a number as the target, got {type(target).__name__}.")
        if isinstance(target, Tensor) and target.ndim and target.shape != prediction.shape:
            warnings.warn(
                f"optimizer.loss got a prediction of shape {tuple(prediction.shape)} and a target of shape "
                f"{tuple(target.shape)}, which are broadcast against each other. Give them the same shape.",
                stacklevel=3,
            )
        residual = prediction - target
        if not (residual.requires_grad and parameters):
            return _mean_square(residual)
        if not self.calls:
            refuse_reentrant_checkpoint(residual)
        self.calls += 1
        self.watch(parameters)
        term = Term(flatten(residual), residual.numel())
        inputs = parameters if self.replaying or not term.entries else leaves(residual)
        return _KeepGraph.apply(_mean_square(residual.detach()), self, term, *inputs)

    def differentiate(self, term: Term, weight: Tensor, inputs: tuple[Tensor, ...]) -> tuple[Tensor | None, ...]:
        if term.residual is None:
            raise RuntimeError("This loss belongs to an earlier step. Compute it again before calling backward().")
        self._open_pass()
        self._arrived.append((term, weight.item()))
        gradients: tuple[Tensor | None, ...]
        if self.replaying or not term.entries:
            gradients = tuple(torch.zeros_like(tensor) for tensor in inputs)
        else:
            seed = term.residual.detach() * (2 * weight / term.entries)
            gradients = torch.autograd.grad(term.residual, inputs, seed, retain_graph=True, allow_unused=True)
        for tensor, gradient in zip(inputs, gradients, strict=True):
            if gradient is not None and id(tensor) in self._hooks:
                self._sent.setdefault(id(tensor), []).append(gradient)
        return gradients

    def watch(self, parameters: list[Tensor]) -> None:
        """Until the next step, compare each gradient that reaches a parameter with what the terms sent."""
        # A backward pass that raised never reached its callback.
        self._start_pass()
        self._is_resting = False
        for parameter in [] if self.replaying else parameters:
            with torch.inference_mode(False), torch.enable_grad():
                node = get_gradient_edge(parameter).node
            # Moving a model to another device or dtype replaces its nodes.
            if self._hooks.get(id(parameter), (None,))[0] is not node:
                self._hooks[id(parameter)] = node, node.register_prehook(partial(self._on_gradient, parameter))

    def is_cancelled(self, parameter: Tensor) -> bool:
        """Whether the terms gave it a gradient, which the caller has set to None."""
        return parameter.grad is None and id(parameter) in self._accumulated

    def forget(self) -> None:
        """Drop what has been accumulated, as `zero_grad` does."""
        self.terms, self.bypassed, self._accumulated = [], False, set()

    def discard(self) -> None:
        """Forget the terms and free their graphs, which the caller's loss tensors would otherwise keep alive."""
        for term in self.terms:
            term.residual = None
        self.forget()
        self._start_pass()

    def rest(self) -> None:
        """Discard the terms. Until the next `watch`, a gradient that is added to an old one is stale, not a bypass."""
        self.discard()
        self._is_resting = True

    def release(self) -> None:
        """Discard the terms and remove the hooks."""
        self.replaying = False
        if self._hooks:
            self.discard()
            for _, handle in self._hooks.values():
                handle.remove()
            self._hooks = {}

    def residual(self, loss_scale: float) -> Tensor:
        """The terms as one residual r with mean(r²) equal to the loss."""
        entries = sum(term.entries for term in self.terms)
        pieces = []
        for term in self.terms:
            assert term.residual is not None
            if term.weight < 0:
                raise ValueError(
                    f"A term of optimizer.loss has the weight {term.weight:g} in the loss. A sum of squares needs "
                    "weights of at least 0."
                )
            factor = math.sqrt(term.weight / loss_scale * entries / term.entries) if term.entries else 1.0
            pieces.append(term.residual if factor == 1 else term.residual * factor)
        residual = join(pieces)
        if self.bypassed and residual.isfinite().all():
            raise ValueError(
                "Part of the gradient did not come from optimizer.loss, and the step would ignore it. Write every "
                "term with optimizer.loss; for a penalty on w, add `weight * optimizer.loss(w, 0)`."
            )
        return residual

    def _start_pass(self) -> None:
        self._pass_is_open = False
        self._arrived: list[tuple[Term, float]] = []
        self._sent: dict[int, list[Tensor]] = {}
        self._reached: set[int] = set()
        self._foreign = False

    def _open_pass(self) -> None:
        if not self._pass_is_open:
            self._pass_is_open = True
            private.after_backward(self._close_pass)

    def _on_gradient(self, parameter: Tensor, incoming: tuple[Tensor | None, ...]) -> None:
        if incoming[0] is None:
            return
        if self._is_resting and parameter.grad is not None:
            return
        self._open_pass()
        if self.is_cancelled(parameter):
            # The caller cleared the gradients through the module.
            self.forget()
        self._reached.add(id(parameter))
        # Autograd adds the parts in their order of arrival, so this sum is equal to the last bit.
        sent = self._sent.pop(id(parameter), None)
        if sent is None or not _identical(reduce(torch.add, map(as_real, sent)), as_real(incoming[0])):
            self._foreign = True

    def _close_pass(self) -> None:
        # torch.autograd.grad runs the terms too, but accumulates nothing.
        if self._reached:
            self._accumulated |= self._reached
            self.bypassed |= self._foreign
            # Terms arrive in the reverse of the order in which they were written.
            for term, weight in reversed(self._arrived):
                if term not in self.terms:
                    self.terms.append(term)
                    term.weight = 0.0
                term.weight += weight
        self._start_pass()


def _identical(left: Tensor, right: Tensor) -> bool:
    return left is right or torch.equal(left, right) or torch.allclose(left, right, rtol=0, atol=0, equal_nan=True)


def _mean_square(residual: Tensor) -> Tensor:
    if residual.is_complex():
        residual = residual.abs()
    return torch.nn.functional.mse_loss(residual, torch.zeros_like(residual))
