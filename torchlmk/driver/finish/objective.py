"""The function that the finish minimizes, ‖r‖² + λ‖x − x0‖², within the bounds."""

from typing import NamedTuple

from torch import Tensor

from torchlmk.derivatives.operator import Operator, View
from torchlmk.derivatives.stack import Stack
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.vectors import dot, without


class Place(NamedTuple):
    point: Tensor
    offset: Tensor  # from x0
    covector: Tensor  # the Gram matrix of the metric times the offset


class Objective:
    """`space` carries the metric, `centre` is x0 and `weight` is λ.

    Of a callable metric only the inverse is known, so a clamped point has no known norm. There the offset stays as the
    steps made it, and the point is x0 plus the offset, clipped to the bounds.
    """

    def __init__(self, space: ParameterSpace, centre: Tensor, weight: float) -> None:
        self.space, self.centre, self.weight = space, centre, weight
        self.is_clipped = not space.diagonal and weight > 0

    def in_space(self, space: ParameterSpace) -> "Objective":
        return Objective(space, self.centre, self.weight)

    def place(self, point: Tensor, covector: Tensor | None = None) -> Place:
        """The place of `point`. Where points are clipped, only the `covector` tells the norm."""
        if self.is_clipped and covector is not None:
            return self.reached_by(covector)
        offset = point - self.centre
        return Place(point, offset, self.space.gram(offset) if self.space.diagonal else 0 * offset)

    def reached_by(self, covector: Tensor) -> Place:
        offset = self.space.inverse_gram(covector)
        point = self.space.clamp(self.centre + offset)
        return Place(point, offset, covector) if self.is_clipped else self.place(point)

    def moved(self, place: Place, covector: Tensor, held: Tensor | None) -> Place:
        """After the step that has this `covector`."""
        if self.is_clipped:
            return self.reached_by(place.covector + covector)
        return self.place(self.space.clamp(place.point + self.space.inverse_gram(covector, held)))

    def value(self, place: Place, misfit: float) -> float:
        return misfit + self.weight * dot(place.offset, place.covector) if self.weight else misfit

    def linearize(self, stack: Stack, place: Place) -> tuple[Operator, Tensor | None, Tensor]:
        """The derivative of r, the entries that a step must leave on their bounds, and half the gradient."""
        if not self.is_clipped:
            gradient = stack.gradient + self.weight * place.covector
            held = self.space.held(place.point, gradient, with_idle_groups=True)
            return View(stack, self.space), held, without(gradient, held)
        hidden = self.space.held(place.point, stack.gradient)
        if hidden is not None:
            hidden.masked_fill_(self.centre + place.offset != place.point, 1.0)
        return View(stack, self.space, hidden), None, without(stack.gradient, hidden) + self.weight * place.covector
