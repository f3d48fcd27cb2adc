"""One active step: the linearized equation, the point it starts from, and the moves that a method makes."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlmk.derivatives.jacobian import Jacobian
from torchlmk.rules.record import Kind
from torchlmk.space.vectors import norm


class Update(NamedTuple):
    """What a method reports about its step. `memory` replaces entries of what it carries from step to step."""

    alpha: float = math.nan
    inner_steps: int = 0
    is_stationary: bool = False
    memory: dict[str, Any] | None = None
    kind: Kind = Kind.PLAIN


class Visit:
    """`noise` is δ for equation `index`, or None if it is unknown; `threshold` is τ·δ, or NaN."""

    def __init__(self, index: int, jacobian: Jacobian, noise: float | None, threshold: float, entries: int) -> None:
        self.index = index
        self.jacobian = jacobian
        self.equation = jacobian.equation
        self.space = jacobian.space
        self.noise = noise
        self.threshold = threshold
        #: The rows that are not known to be gaps.
        self.entries = entries or jacobian.equation.rows
        self.origin = self.space.read()
        self.moved = False
        #: The norm of the rounding noise in the residual, once an inspection has estimated it.
        self.rounding = 0.0
        self._is_displaced = False

    @cached_property
    def active(self) -> Tensor | None:
        """A mask of the entries whose bounds are active, and which this step therefore leaves alone."""
        return self.space.active_bounds(self.origin, self.jacobian.gradient) if self.space.bounded else None

    @property
    def held(self) -> Tensor | None:
        """`active`, under the name that methods written from the manual of 0.3.0 use."""
        return self.active

    @cached_property
    def origin_norm(self) -> float:
        return norm(self.origin)

    def use_scaling(self, scaling: Tensor | None) -> None:
        """Let the inner solves of this visit measure steps in this `scaling`."""
        self.space = self.jacobian.space = self.space.scaled(scaling)

    def target(self, unit_step: Tensor) -> Tensor:
        """The point that a step for the unit residual leads to, after `lr` and the bounds. Overwrites the step."""
        step = self.space.scale_by_lr(unit_step)
        return self.space.clamp(torch.add(self.origin, step, alpha=self.equation.norm, out=step))

    def move_to(self, point: Tensor) -> None:
        self.moved = not torch.equal(point, self.origin)
        if self.moved or self._is_displaced:
            self._is_displaced = True
            self.space.write(point)

    def take(self, unit_step: Tensor) -> None:
        """Take a step without a safeguard."""
        point = self.target(unit_step)
        if not math.isfinite(norm(point)):
            raise FloatingPointError("The step is not finite")
        self.move_to(point)

    def restore(self) -> None:
        # A write makes the caller's graph unusable, so parameters that still have their values are left alone.
        if not torch.equal(self.space.read(), self.origin):
            self.space.write(self.origin)
        self.moved = False
