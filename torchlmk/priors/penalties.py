"""Priors that act through their proximal map."""

import inspect
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchlmk.priors.base import GroupNorm, Prior, Prox, SpatialPrior, VectorMap, Weight
from torchlmk.priors.graphs import Map

#: Accelerated steps on the dual of total variation, for the sweeps and for `prox`; a finish needs none. Each call goes
#: on from the last, with the momentum of the third number of steps, so a few are enough. Empirical.
_DUAL_STEPS, _COLD_STEPS, _WARM_MOMENTUM = 8, 300, 3
#: The sigma of a denoiser for each unit of a penalty's strength, and the sweeps' share of one without a sigma.
_SIGMAS, _SHARE = 3.0, 0.3
#: The few entries of a sparse unknown are about this many times its root mean square.
_PEAKS = 6.0


def _ripples(like: Tensor) -> Tensor:
    """Values without a pattern, to try a function on."""
    return (torch.arange(like.numel(), device=like.device).mul(2.4).sin() + 1.5).to(like.dtype).view(like.shape)


def _on_reals(function: Map, like: Tensor) -> Map:
    """For arguments `like` this one, written out as real numbers, as its values then are."""

    def mapped(numbers: Tensor) -> Tensor:
        argument = torch.view_as_complex(numbers.reshape(*like.shape, 2).clone()) if like.is_complex() else numbers
        image = function(argument.reshape(like.shape).to(like)).detach()
        return (torch.view_as_real(image.resolve_conj()) if image.is_complex() else image).to(numbers).contiguous()

    return mapped


class TotalVariation(SpatialPrior):
    """The unknown is piecewise constant, with sharp edges: R is the sum of the lengths of its gradient.

    Args:
        weight: A number, or a map with one for each entry. None chooses it from the data.
        dims: The axes of a grid; by default all.
        spacing: For each of those axes, the step between its entries, or their coordinates.
        mesh: In place of a grid, a scikit-fem mesh, on whose nodes or elements the unknown lives.
    """

    _takes_maps = True

    def __init__(
        self,
        weight: Weight = None,
        *,
        dims: int | Sequence[int] | None = None,
        spacing: Any = None,
        mesh: Any = None,
    ) -> None:
        super().__init__(weight, dims, mesh, spacing)

    def prox(self, x: Tensor, strength: float) -> Tensor:
        return self._prox_map(x, _COLD_STEPS)(x, strength, None)[0]

    def running_prox(self, like: Tensor) -> Callable[[Tensor, float], Tensor]:
        """A `prox` for use inside a prior of your own. It is far cheaper, since each call goes on from the last."""
        shrink, dual = self._prox_map(like), None

        def prox(x: Tensor, strength: float) -> Tensor:
            nonlocal dual
            image, dual = shrink(x, strength, dual)
            return image

        return prox

    def _group_norm(self, parameter: Tensor) -> GroupNorm:
        domain, parts = self._domain(parameter), 1 + parameter.is_complex()
        matrix = sp.csr_array(sp.kron(domain.matrix(parameter.shape), sp.identity(parts)))
        rows = np.arange(matrix.shape[0]).reshape(len(domain.differences(parameter)), -1, parts).swapaxes(0, 1)
        shares = self._shares_like(parameter)
        return GroupNorm(
            matrix[rows.ravel()], shares, lambda values: domain.by_vector(values.expand_as(shares)).flatten()
        )

    def _vector_map(self, parameter: Tensor) -> VectorMap:
        domain = self._domain(parameter)
        shares = None if self._shares is None else domain.by_vector(self._shares_like(parameter))
        return VectorMap(domain.differences, domain.transposed, shares, domain.bound)

    def _prox_map(self, parameter: Tensor, steps: int = _DUAL_STEPS) -> Prox:
        domain = self._domain(parameter)
        limits = None if self._shares is None else domain.by_vector(self._shares_like(parameter)).square()

        def shrink(x: Tensor, strength: float, warm: Tensor | None) -> tuple[Tensor, Any]:
            """Beck and Teboulle's fast gradient projection, on vectors no longer than their share of the weight."""
            if not strength > 0:
                return x, warm
            # Three buffers serve all steps, since fresh memory costs a large image more than the arithmetic does.
            slopes = domain.differences(x)
            dual, ahead = pair = slopes.new_empty(2, *slopes.shape).copy_(x.new_zeros(()) if warm is None else warm)
            bound = domain.bound * strength
            # The two change places at each step, so the number of steps is even.
            for count in range(steps) if warm is None else range(_WARM_MOMENTUM, _WARM_MOMENTUM + steps):
                ahead += domain.differences(domain.transposed(ahead).mul_(-strength).add_(x), slopes).div_(bound)
                first, *others = ahead.abs() if ahead.is_complex() else ahead
                squares = reduce(lambda total, part: total.addcmul_(part, part), others, first.square())
                ahead *= (squares if limits is None else squares.div_(limits)).clamp_(min=1.0).rsqrt_()
                ahead, dual = dual.lerp_(ahead, 1 + count / (count + 3)), ahead
            return x - domain.transposed(dual).mul_(strength), pair

        return shrink


class Sparse(Prior):
    """The unknown is mostly zero, or is so under a transform: R is the sum of the magnitudes.

    Args:
        transform: A linear, orthonormal and differentiable function of the unknown, such as a wavelet transform.
        weight: A number, or a map with one for each magnitude. None chooses it from the data.
    """

    _takes_maps = True

    def __init__(self, transform: Callable[[Tensor], Tensor] | None = None, *, weight: Weight = None) -> None:
        super().__init__(weight)
        if transform is not None and not callable(transform):
            raise TypeError(f"transform must be a function of the unknown, or None; got {transform!r}.")
        self.transform = transform

    def prox(self, x: Tensor, strength: float) -> Tensor:
        return self._prox_map(x)(x, strength, None)[0]

    def _prox_map(self, parameter: Tensor) -> Prox:
        def excess(values: Tensor, strength: float) -> Tensor:
            return values.sgn() * values.abs().clamp(max=strength if self._shares is None else strength * shares)

        if (transform := self.transform) is None:
            shares = self._shares_like(parameter)
            return lambda x, strength, _: (x - excess(x, strength), None)
        image, transposed, scale = self._checked_transform(parameter)
        shares = self._shares_like(image)
        return lambda x, strength, _: (x - transposed(excess(transform(x), strength * scale)) / scale, None)

    def _vector_map(self, parameter: Tensor) -> VectorMap:
        if (transform := self.transform) is None:
            shares = None if self._shares is None else self._shares_like(parameter)
            return VectorMap(lambda x: x[None], lambda vectors: vectors[0], shares, are_entries=True)
        image, transposed, scale = self._checked_transform(parameter)
        return VectorMap(
            lambda x: transform(x.to(parameter)).detach()[None],
            lambda vectors: transposed(vectors[0].to(image)),
            None if self._shares is None else self._shares_like(image),
            scale,
        )

    def _group_norm(self, parameter: Tensor) -> GroupNorm:
        image, transposed, scale = self._checked_transform(parameter) if self.transform else (parameter, None, 1.0)
        matrix, shares = sp.identity(image.numel() * (1 + image.is_complex()), format="csr"), self._shares_like(image)
        terms = GroupNorm(
            matrix, shares, lambda values: values.expand_as(shares).flatten(), are_entries=not self.transform
        )
        if self.transform is None or transposed is None:
            return terms
        return terms._replace(
            transform=(_on_reals(self.transform, parameter), _on_reals(transposed, image)), frame_bound=scale
        )

    def _checked_transform(self, parameter: Tensor) -> tuple[Tensor, Map, float]:
        """An image under it, its transpose, and the factor that the two give together."""
        assert self.transform is not None
        with torch.enable_grad():
            probe = _ripples(parameter).requires_grad_()
            image = self.transform(probe)
        if not (isinstance(image, Tensor) and image.requires_grad):
            raise TypeError("transform must return one tensor, by operations that autograd can differentiate.")

        def transposed(values: Tensor) -> Tensor:
            return torch.autograd.grad(image, probe, values, retain_graph=True)[0]

        back = transposed(image.detach())
        scale = (back.norm() / probe.detach().norm()).item()
        if not back.dist(scale * probe.detach()) <= 0.01 * back.norm():
            raise ValueError(
                "transform must be linear and orthonormal, up to a factor, and this one is not. For differences, use "
                "TotalVariation."
            )
        return image.detach(), transposed, scale

    def _in_sweeps(self, strength: float) -> float:
        return _PEAKS * strength


class Denoiser(Prior):
    """The unknown is like what a denoiser returns: plug-and-play.

    Args:
        function: `function(x, sigma)` removes noise of the standard deviation sigma, as deepinv's denoisers do. One
            that takes only x, or ignores sigma, is blended with the identity, by a share that takes the place of sigma.
        weight: That sigma or share. None chooses it from the data.
    """

    def __init__(self, function: Callable[..., Tensor], weight: Weight = None) -> None:
        super().__init__(weight)
        if not callable(function):
            raise TypeError(f"A denoiser must be callable as function(x, sigma) or function(x), got {function!r}.")
        self.function = function
        try:
            inspect.signature(getattr(function, "forward", function)).bind(None, None)
            self._takes_sigma = self._heeds_sigma = True
        except (TypeError, ValueError):
            self._takes_sigma = self._heeds_sigma = False

    def prox(self, x: Tensor, strength: float) -> Tensor:
        if self._heeds_sigma:
            return self.function(x, strength)
        return torch.lerp(x, self.function(x, strength) if self._takes_sigma else self.function(x), min(strength, 1.0))

    def _for(self, parameter: Tensor) -> Prior:
        if not self._takes_sigma:
            return super()._for(parameter)
        with torch.no_grad():
            weak, strong = (self.function(_ripples(parameter) / 4, sigma) for sigma in (0.02, 0.2))
        return super()._for(parameter)._with(_heeds_sigma=not (isinstance(weak, Tensor) and torch.equal(weak, strong)))

    def _first_weight(self, weight: float, curvature: float) -> float:
        return _SIGMAS * weight / curvature if self._heeds_sigma else 1.0

    def _scaled(self, weight: float | None, factor: float) -> float:
        return weight or 0.0

    def _in_sweeps(self, strength: float) -> float:
        return self.weight or (strength / _SIGMAS if self._heeds_sigma else _SHARE)
