"""Turns the three ways of driving an optimizer into one `Equation`."""

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchlmk import private
from torchlmk.derivatives.equation import SUMMARY_WIDTH, Equation, summary
from torchlmk.devices import widest_dtype
from torchlmk.optim.forms.misuse import refuse_reentrant_checkpoint, refuse_unused_loss, warn_about_output
from torchlmk.optim.forms.randomness import Drawn, Randomness
from torchlmk.optim.forms.replay import take_gradients, without_trace
from torchlmk.optim.forms.terms import LossTerms
from torchlmk.space.ranks import Ranks
from torchlmk.space.vectors import as_real, flatten, join

Closure = Callable[[], Any]
RESIDUAL, TERMS, LOSS = 1, 2, 3


class Reader:
    """Calls closures and collects loss terms. It holds nothing that a checkpoint needs."""

    def __init__(self, ranks: Ranks) -> None:
        self.ranks = ranks
        self.terms = LossTerms()
        #: Of the last `read`: its form, and the number of the first graph node that the closure could have made.
        self.form = RESIDUAL
        self.first_new_node = 0
        self.reads = 0
        self._randomness = Randomness()
        self._pinned: dict[int | None, Drawn] = {}
        self._has_warned = False
        #: Whether the caller has been told of an error at a trial point.
        self.has_failed = False

    def read(
        self, closure: Closure | None, parameters: list[Tensor], cycle_length: int, loss_scale: float, pin: int | None
    ) -> tuple[Equation, Any]:
        """The equation at the current iterate, and the closure's own return value.

        All reads with the same `pin` draw the random numbers of the first, so that a random model is one function.
        """
        is_first_cycle = self.reads < cycle_length
        self.reads += 1
        before = self._randomness.states(parameters[0].device, with_host=is_first_cycle) if closure is not None else {}
        earlier_terms = list(self.terms.terms)
        self.first_new_node = private.next_node_number()
        calls = []

        def call() -> tuple[float, ...]:
            calls.append(self._call(closure, parameters, loss_scale))
            if is_first_cycle:
                refuse_reentrant_checkpoint(calls[0][1])
            return summary(calls[0][1], self.ranks)

        with self._randomness.replaying(self._pinned[pin]) if pin in self._pinned else nullcontext():
            table: list[list[float]] | None = self.ranks.table_of(call, SUMMARY_WIDTH)
        self.form, residual, output = calls.pop()
        if self.form == LOSS:
            self._warn_first_order()
            residual, table = self._root_of_loss(residual, parameters), None
        elif self.form == RESIDUAL and self.reads == 1:
            warn_about_output(output)
        # Batches accumulated before the closure was called cannot be computed again.
        is_whole = closure is not None and not (earlier_terms and earlier_terms[0] in self.terms.terms)
        if self.form == TERMS:
            is_whole = self.ranks.agree(is_whole)
        if not is_whole:
            return Equation(residual, self.ranks, None, table), output
        drawn = self._pinned.get(pin) or self._randomness.drawn(before)
        if pin is not None and drawn:
            self._pinned[pin] = drawn
        again = partial(self._call_again, closure, parameters, loss_scale, self.form, drawn)
        return Equation(residual, self.ranks, again, table), output

    def finish(self) -> None:
        """After a step. A loop of loss terms stays watched, since it may clear its gradients through the module."""
        if self.form == TERMS:
            self.terms.rest()
        else:
            self.terms.release()

    def _call(self, closure: Closure | None, parameters: list[Tensor], loss_scale: float) -> tuple[int, Tensor, Any]:
        if closure is not None and not callable(closure):
            raise TypeError(
                f"step() takes a closure, got {type(closure).__name__}. Compute the residual inside a function: "
                "optimizer.step(lambda: model(x) - data)."
            )
        if not torch.is_grad_enabled():
            with torch.enable_grad():
                return self._call(closure, parameters, loss_scale)
        last_earlier_term, earlier_calls = self.terms.terms[-1:], self.terms.calls
        output, ran_backward = (None, False) if closure is None else self._watch_gradients(closure, parameters)
        if self.terms.terms and (output is None or self.terms.terms[-1:] != last_earlier_term):
            return TERMS, self.terms.residual(loss_scale), output
        if closure is None:
            raise ValueError(
                "step() has nothing to work on. Pass a closure that returns the residual, or compute the loss with "
                "optimizer.loss(prediction, target) and call backward() on it before step()."
            )
        if output is None:
            raise TypeError("The closure returned None. Return the residual, `model(x) - data`, or the loss.")
        if ran_backward:
            return LOSS, _checked_loss(output, parameters[0]), output
        residual = flatten(output)
        if self.terms.calls != earlier_calls:
            refuse_unused_loss(residual)
        if not residual.requires_grad and len(residual) and not self.terms.replaying:
            raise ValueError(
                "The residual is detached from the parameters. Compute it inside the closure from parameters that "
                "require gradients, without .detach(), .data, .item(), torch.no_grad() or torch.inference_mode()."
            )
        return RESIDUAL, residual, output

    def _watch_gradients(self, closure: Closure, parameters: list[Tensor]) -> tuple[Any, bool]:
        """The closure's value, and whether it ran a backward pass. Older gradients are kept apart from that pass's."""
        # Cached half-precision weights may be out of date, or cut off from the graph.
        torch.clear_autocast_cache()
        if self.terms.terms:
            return closure(), self.terms.bypassed
        old_gradients, ran_backward = take_gradients(parameters), False
        try:
            output = closure()
        finally:
            for parameter, gradient in zip(parameters, old_gradients, strict=True):
                if parameter.grad is not None:
                    ran_backward = True
                elif gradient is not None and not self.terms.is_cancelled(parameter):
                    parameter.grad = gradient
        return output, ran_backward

    def _call_again(
        self, closure: Any, parameters: list[Tensor], loss_scale: float, form: int, drawn: Any, with_graph: bool
    ) -> Tensor:
        if form == RESIDUAL and not with_graph:
            closure = torch.no_grad()(partial(closure))
        self.terms.discard()
        self.terms.replaying = True
        try:
            with self._randomness.replaying(drawn), without_trace(parameters):
                form, residual, _ = self.ranks.together(partial(self._call, closure, parameters, loss_scale))
        finally:
            self.terms.replaying = False
        return self._own_row(self.ranks.sum(residual).sqrt()) if form == LOSS else residual

    def _root_of_loss(self, loss: Tensor, parameters: list[Tensor]) -> Tensor:
        """sqrt(loss), with a graph that reproduces its gradient from the `.grad` that the closure left."""
        root = self.ranks.sum(loss).sqrt()
        with torch.enable_grad():
            slopes = [self.ranks.sum(as_real(torch.zeros_like(p) if p.grad is None else p.grad)) for p in parameters]
            if not root.item() > 0:
                return self._own_row(root)
            if not all(slope.isfinite().all() for slope in slopes):
                raise FloatingPointError("The derivative is not finite")
            pairs = zip(parameters, slopes, strict=True)
            change = join([((as_real(p) - as_real(p.detach())) * slope).sum() for p, slope in pairs]).sum()
            return self._own_row(root + change / (2 * root))

    def _own_row(self, row: Tensor) -> Tensor:
        return row if self.ranks.rank == 0 else row[:0]

    def _warn_first_order(self) -> None:
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(
                "The closure gives only a loss and its gradient, so the step is first-order. For the full step, "
                "return the residual from the closure (form 1), or compute the loss with optimizer.loss (form 2).",
                stacklevel=2,
            )


def _checked_loss(output: Any, like: Tensor) -> Tensor:
    is_number = isinstance(output, float) or (isinstance(output, Tensor) and output.numel() == 1)
    if not is_number:
        raise ValueError(
            f"The closure called backward(), so it must return that loss, got {getattr(output, 'shape', output)!r}. "
            "To return a residual, leave out backward()."
        )
    if isinstance(output, Tensor):
        loss = flatten(output.detach()).to(like.device)
    else:
        loss = torch.tensor([output], dtype=widest_dtype(like.device), device=like.device)
    if loss.item() < 0:
        raise ValueError(
            f"The loss must not be negative, got {loss.item():g}. Add a constant that lifts its minimum to 0."
        )
    return loss
