"""A penalty that the caller writes as a function. Its proximal point is found by iteration."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlmk.errors import MisuseError
from torchlmk.priors.base import Prior, Prox, Weight
from torchlmk.priors.graphs import Map

#: A warm-started search ends once its gradient has fallen to this share, or after so many steps. Empirical.
WARM = 0.1, 30
#: The same for one that has no start.
_COLD = 1e-6, 1000
#: The values that a step must improve on the largest of, and its most halvings (Grippo, Lampariello and Lucidi, 1986).
_MEMORY, _MOST_HALVINGS = 10, 30


class Search(NamedTuple):
    """Where one for a proximal point has ended."""

    point: Tensor
    length: float = 1.0  # of its next step
    defect: float = 0.0  # the root of twice what its objective may have left to gain


class Penalty(Prior):
    """Any differentiable R(x), as it would be added to a loss.

    Args:
        function: Takes the unknown's tensor, and returns one real number. It may be a network. Round off its kinks, as
            in `(d**2 + 1e-6).sqrt()` for `d.abs()`, or else use `Sparse` or `TotalVariation`.
        weight: A number or a tensor. None chooses it from the data.
    """

    def __init__(self, function: Callable[[Tensor], Tensor], weight: Weight = None) -> None:
        super().__init__(weight)
        if not callable(function):
            raise TypeError(
                f"Penalty takes a function of the unknown, such as lambda x: x.square().sum(); got {function!r}."
            )
        self.function = function

    def prox(self, x: Tensor, strength: float) -> Tensor:
        return self._search(x, strength, Search(x), _COLD).point

    def _value(self, x: Tensor) -> Tensor:
        """With its graph."""
        value = self.function(x)
        if not isinstance(value, Tensor) or value.numel() != 1 or not value.is_floating_point():
            got = f"{value.dtype} of the shape {tuple(value.shape)}" if isinstance(value, Tensor) else repr(value)
            raise MisuseError(
                f"The function of Penalty must return a tensor with one real number, got {got:.200}. Sum its terms, "
                "and stay within torch."
            )
        return value.reshape(())

    def _with_gradient(self, x: Tensor) -> tuple[float, Tensor]:
        with torch.enable_grad():
            value = self._value(leaf := x.detach().clone().requires_grad_())
            gradient = torch.autograd.grad(value, leaf, allow_unused=True)[0] if value.requires_grad else None
        if gradient is None:
            raise MisuseError("The function of Penalty has no gradient. Compute it from its argument, within torch.")
        return value.item(), gradient

    def _for(self, parameter: Tensor) -> Prior:
        value, gradient = self._with_gradient(parameter)
        if not (math.isfinite(value) and gradient.isfinite().all()):
            raise MisuseError(
                f"The {'gradient' if math.isfinite(value) else 'value'} of Penalty is not finite at the start. Round "
                "off a root, as in (d**2 + 1e-6).sqrt(); or start within its domain, and keep it there by bounds."
            )
        return super()._for(parameter)

    def _prox_map(self, parameter: Tensor) -> Prox:
        def prox(x: Tensor, strength: float, former: Tensor | None) -> tuple[Tensor, Any]:
            point = self._search(x, strength, Search(parameter if former is None else former), WARM).point
            return point, point

        return prox

    def _search(
        self,
        target: Tensor,
        strength: float,
        start: Search,
        effort: tuple[float, int],
        clamp: Map = torch.clone,
        precondition: Map = torch.clone,
        metric: Map = torch.clone,
    ) -> Search:
        """By spectral projected gradients (Birgin, Martínez and Raydan, 2000), from a start within R's domain.

        The `metric` is that of the distance from the target. Beside a projection, the preconditioner is diagonal.
        """

        def evaluated(z: Tensor) -> tuple[float, Tensor]:
            value, gradient = self._with_gradient(z)
            gradient = torch.add(pull := metric(offset := z - target), gradient, alpha=strength)
            is_finite = math.isfinite(_inner(gradient, gradient))
            return strength * value + _inner(offset, pull) / 2 if is_finite else math.nan, gradient

        z, length, eps = clamp(start.point), start.length, torch.finfo(target.dtype).eps
        value, gradient = evaluated(z)
        if not math.isfinite(value):
            raise FloatingPointError("The penalty is not finite")
        values, direction = [value], precondition(gradient)
        defect = _defect(z, gradient, direction, clamp)
        least = max(effort[0] * defect, eps * math.sqrt(_inner(target, metric(target))))
        while defect > least and len(values) <= effort[1]:
            step, most = clamp(z - length * direction) - z, max(values[-_MEMORY:]) + 4 * eps * abs(value)
            trials = ((z + step / 2**k, *evaluated(z + step / 2**k)) for k in range(_MOST_HALVINGS))
            if (taken := next((trial for trial in trials if trial[1] <= most), None)) is None:
                break
            change, following = taken[2] - gradient, precondition(taken[2])
            products = _inner(taken[0] - z, change), _inner(change, following - direction)
            (z, value, gradient), direction = taken, following
            length = products[0] / products[1] if min(products) > 0 else 1.0
            values, defect = [*values, value], _defect(z, gradient, direction, clamp)
        return Search(z, length, defect)


def _defect(z: Tensor, gradient: Tensor, direction: Tensor, clamp: Map) -> float:
    return math.sqrt(abs(_inner(gradient, z - clamp(z - direction))))


def _inner(left: Tensor, right: Tensor) -> float:
    return torch.vdot(left.flatten(), right.flatten()).real.item()
