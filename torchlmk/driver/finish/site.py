"""The equations at the point where the finish stands or is trying, evaluated once for each point."""

import math

import torch
from torch import Tensor

from torchlmk.derivatives.equation import UNDEFINED, is_undefined
from torchlmk.derivatives.stack import Source, Stack
from torchlmk.space.vectors import norm


class Site:
    """`scales` divide the equations' residuals."""

    def __init__(self, source: Source, scales: list[float]) -> None:
        self._source, self._space, self._scales = source, source.space, scales
        self._latest: tuple[Tensor, Stack] | None = None
        #: What the model has raised: at the last trial point, and at the last one where it raised at all.
        self.failure: BaseException | None = None
        self.any_failure: BaseException | None = None

    def here(self) -> Stack:
        """At the present parameters, ready for products. An accepted trial has already evaluated them."""
        point = self._space.read()
        if self._latest is None or not torch.equal(self._latest[0], point):
            self.forget()
            self._latest = point, Stack(self._source, self._scales)
        self._latest[1].prepare()
        return self._latest[1]

    def visit(self, point: Tensor) -> Stack | None:
        """Move the parameters to a trial point. None if the model is not defined there."""
        self.forget()
        self.failure = None
        if not math.isfinite(norm(point)):
            return None
        self._space.write(point)
        try:
            self._latest = self._space.read(), Stack(self._source, self._scales)
        except UNDEFINED as error:
            if not is_undefined(error):
                raise
            self.failure = self.any_failure = error
            return None
        return self._latest[1]

    def misfit_at(self, point: Tensor) -> float:
        stack = self.visit(point)
        return math.inf if stack is None else stack.misfit

    def move_to(self, point: Tensor) -> None:
        if not torch.equal(self._space.read(), point):
            self.forget()
            self._space.write(point)

    def return_to(self, point: Tensor, stack: Stack) -> None:
        """After trials that have led nowhere."""
        if self._latest is None or self._latest[1] is not stack:
            self.forget()
            self._space.write(point)
            self._latest = point, stack

    def rescale(self, scales: list[float]) -> None:
        self.forget()
        self._scales = scales

    def forget(self) -> None:
        if self._latest is not None:
            self._latest[1].close()
        self._latest = None
