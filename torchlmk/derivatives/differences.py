"""The product A v from central differences."""

import math

import torch
from torch import Tensor

from torchlmk.derivatives.adjoint import Adjoint
from torchlmk.space.vectors import dot, norm

#: Entries near zero have no size of their own, and take the distance over which the output changes by this share.
_OUTPUT_SHARE = 0.01
#: A second difference this many times the usual one shows that the step is too long.
_TOO_CURVED = 10.0
#: A step is shortened at most this often, each time by at most the second factor.
_TRIES, _SHORTENING = 6, 100.0


class Differences:
    """The step is scaled to the unknown and to the precision of the model, and shortened where the model is curved."""

    def __init__(self, adjoint: Adjoint) -> None:
        self._adjoint, self._space, self._equation = adjoint, adjoint.space, adjoint.equation
        self._origin = self._space.read()
        self._share = max(adjoint.eps, adjoint.noise) ** (1 / 3)
        self._output_size = max(self._equation.norm, norm(self._origin * adjoint.probe))
        self._largest = self._origin.abs().max().item() or math.inf

    def __call__(self, direction: Tensor) -> Tensor:
        size = norm(direction)
        if size == 0:
            return torch.zeros_like(self._adjoint.unit)
        unit = direction / size
        try:
            return self._slope(unit, self._share * self._length(unit)) * size
        finally:
            self._space.write(self._origin, keep_graph=True)

    def _length(self, unit: Tensor) -> float:
        probe = self._adjoint.probe
        sensitivity = abs(dot(probe, unit)) or norm(probe) or self._output_size
        by_output = min(_OUTPUT_SHARE * self._output_size / sensitivity, self._largest)
        # No entry moves further than the largest one is large, however much of the direction falls on it.
        by_size = min(dot(self._origin.abs(), unit.abs()), self._largest / unit.abs().max().item())
        return max(by_size, by_output)

    def _slope(self, unit: Tensor, length: float) -> Tensor:
        best, least_curvature = None, math.inf
        for _ in range(_TRIES):
            slope, curvature = self._difference(unit * length)
            # A second difference that does not fall with the step is rounding noise, or a kink.
            if best is not None and not curvature < least_curvature / 2:
                break
            if slope is not None:
                best, least_curvature = slope / length, curvature
            if curvature <= _TOO_CURVED * self._share:
                break
            length /= min(_SHORTENING, curvature / self._share)
        if best is None:
            raise self._equation.any_failure or FloatingPointError("The derivative is not finite")
        return best

    def _difference(self, offset: Tensor) -> tuple[Tensor | None, float]:
        """The change of r over `offset`, and its second difference relative to that."""
        shift = self._space.clamp(self._origin.clone(), margin=offset.abs()) - self._origin
        is_shifted, centre = bool(shift.any()), self._origin + shift
        ends = [centre + offset, centre - offset]
        ends += [centre + shift + offset, centre + shift - offset] if is_shifted else []
        values = [value for point in ends if (value := self._residual_at(point)) is not None]
        if len(values) < len(ends):
            return None, math.inf
        change = (values[0] - values[1]) / 2
        if is_shifted:
            # Next to a bound, differences taken further inside are extrapolated back.
            second = change - (values[2] - values[3]) / 2
            change = change + second
        else:
            second = values[0] + values[1] - 2 * self._equation.residual.detach()
        return change, self._equation.norm_of(second) / (self._equation.norm_of(change) or math.inf)

    def _residual_at(self, point: Tensor) -> Tensor | None:
        adjoint = self._adjoint
        self._space.write(self._space.clamp(point), keep_graph=True)
        earlier = self._equation.any_failure
        residual = self._equation.trial(with_graph=adjoint.traits.needs_graph)[0]
        if residual is None and not adjoint.traits.needs_graph:
            # The model may take derivatives of its own.
            self._equation.any_failure, residual = earlier, self._equation.trial()[0]
            adjoint.traits = adjoint.traits._replace(needs_graph=residual is not None)
        return residual
