"""What `Result.uncertainty` returns."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from torch import Tensor

from torchlmk.devices import as_array
from torchlmk.driver.inference import outside_inference
from torchlmk.driver.tensors import as_tensor
from torchlmk.driver.uncertainty.gaussians import Dense, LowRank
from torchlmk.driver.uncertainty.posterior import SOLVED_SAMPLES, Posterior
from torchlmk.driver.uncertainty.profile import Profile
from torchlmk.driver.uncertainty.sparse import Sparse
from torchlmk.driver.unknowns import Unknowns, label, leaves, listed
from torchlmk.optim.options import number, whole_number
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.vectors import as_real, join

#: The samples behind an estimated standard deviation, where they take no pass.
_CHEAP_SAMPLES = 400
#: A bound that is this many standard deviations away plays no part.
_FAR = 4.0
#: Samples show quantiles up to this many standard deviations. Those beyond are extrapolated.
_SHOWN = 1.96
#: The most unknowns whose profile is taken unasked. Its passes grow with their square. A convention.
_MOST_PROFILED = 16
_MOST_ROWS = 40


class Uncertainty:
    """The spread of an estimate, from the linearization at it and from the prior. Printing it gives a table.

    It leaves out the model's nonlinearity, and any error in the prior or the model. Under a prior that is not Gaussian
    it is the scatter over refits with redrawn noise, which leaves out the bias too.

    Attributes:
        x: The estimate.
        reduced_chi_square: ‖r/σ‖² for each degree of freedom that is left; without a noise level, ‖r‖² for each.
    """

    def __init__(
        self,
        posterior: Posterior,
        space: ParameterSpace,
        unknowns: Unknowns,
        unit: float,
        profile: Callable[[], Profile] | None,
        *,
        has_counts: bool,
    ) -> None:
        self._profile, self._has_counts = profile, has_counts
        self._posterior, self._space, self._unknowns = posterior, space, unknowns
        self._point, self._is_on_bound, self._values = space.read(), space.on_bounds(), unknowns.values()
        is_free = posterior.undetermined
        self._is_free = torch.zeros_like(self._is_on_bound) if is_free is None else is_free.to(space.device)
        self.x = unknowns.shaped(unknowns.values())
        self.reduced_chi_square = posterior.reduced_chi_square * unit

    @cached_property
    def std(self) -> Any:
        """The standard deviations, in the form of the estimate. Unlike `interval`, they do not narrow at a bound.

        In a fit without a prior, one is infinite if the data do not determine the unknown, or if it sits on a bound.
        """
        stds = self._stds if self._space.level_sets else self._stds.masked_fill(self._is_open, math.inf)
        pairs = zip(self._split(stds), self._values, strict=True)
        return self._unknowns.shaped([part.abs() if value.is_complex() else part for part, value in pairs])

    @cached_property
    def covariance(self) -> Tensor:
        """Of all entries, flattened and in the order of the names. A complex entry counts as two."""
        is_gaussian = not (self._space.level_sets or self._posterior.gaussian is None)
        if not is_gaussian or (dense := self._posterior.dense()) is None:
            cause = f"of {self._space.size} unknowns is too large" if is_gaussian else "is not Gaussian"
            raise ValueError(f"The covariance {cause}. Use std, or sample.")
        matrix = (dense.root @ dense.root.T * self._posterior.scale**2).to(self._point)
        matrix[self._is_open] = matrix[:, self._is_open] = math.nan
        matrix.diagonal().masked_fill_(self._is_open, math.inf)
        return matrix

    def interval(self, probability: float = 0.95, *, profile: bool | None = None) -> tuple[Any, Any]:
        """The lower and upper ends, in the form of the estimate, between which each entry lies with this probability.

        They stay within the bounds, and narrow where those bind. A complex entry has one interval for each part.
        `profile` takes them from the profile likelihood of a well-posed fit, by some ten refits for each entry. They
        may then be lopsided, and are infinite on a side that the data leave open. None does so where the
        Gaussian is known to fail, near a bound or with counts, for up to 16 unknowns.
        """
        sigmas, middle = float(ndtri((1 + number("probability", probability, 0, 1)) / 2)), _joined(self._values)
        if self._needs_profile if profile is None else profile:
            return self._profiled(sigmas)
        if self._space.level_sets or self._feels_bounds:
            shown = min(sigmas, _SHOWN)
            ordered = torch.stack([_joined(draw) for draw in self._draws]).sort(0).values
            places = ndtr([-shown, shown]) * (len(ordered) + 1) - 1
            ends = (torch.lerp(ordered[int(at)], ordered[int(at) + 1], at % 1) for at in places.tolist())
            low, high = (torch.lerp(middle, end, sigmas / shown) for end in ends)
            low, high = low.minimum(middle), high.maximum(middle)
        else:
            low, high = middle - sigmas * self._stds, middle + sigmas * self._stds
        if not self._space.level_sets:
            is_open = self._is_free & self._posterior.is_fit
            low, high = map(
                self._space.clamp, (low.masked_fill(is_open, -math.inf), high.masked_fill(is_open, math.inf))
            )
        return self._unknowns.shaped(self._split(low)), self._unknowns.shaped(self._split(high))

    def of(self, function: Callable[[Any], Any]) -> tuple[Tensor, Tensor]:
        """The value and the standard deviation of a quantity that `function` derives from the unknown.

        The errors are carried through its derivative where that serves, and else by evaluating it on samples.
        """
        if not callable(function):
            raise TypeError(f"of takes a function of the unknown, such as lambda x: x.sum(); got {function!r:.200}.")

        def evaluate(values: list[Tensor]) -> Tensor:
            return as_tensor(function(self._unknowns.shaped([part.clone() for part in values])), "The function's value")

        value, gaussian = evaluate(self._values), self._posterior.gaussian
        slopes = None if self._space.level_sets else self._slopes(function)
        if slopes is not None and isinstance(gaussian, Dense | Sparse) and not self._feels_bounds:
            squares = gaussian.variances_of(slopes) * self._posterior.scale**2
            std = squares.view(*value.shape, -1).sum(-1).sqrt().to(value.real)
        else:
            std = torch.stack([evaluate(draw) for draw in self._draws]).std(0)
        if self._posterior.is_fit and self._is_free.any():
            if slopes is None:
                return value, torch.full_like(std, math.inf)
            is_open = (
                gaussian.leaves_open(slopes)
                if isinstance(gaussian, Dense | Sparse)
                else slopes[:, self._is_free].any(1)
            )
            std = std.masked_fill(is_open.view(*value.shape, -1).any(-1).to(std.device), math.inf)
        return value, std

    def sample(self, count: int, seed: int = 0) -> Any:
        """`count` draws within the bounds, along a new first axis. The global random generator is not touched."""
        if self._posterior.is_fit and self.undetermined:
            raise ValueError(f"The data do not determine {listed(self.undetermined)}. Fix them, or give a prior.")
        count, seed = whole_number("count", count, 1), whole_number("seed", seed, 0)
        draws = map(self._space.values, islice(self._points(seed, is_bounded=self._feels_bounds), count))
        return self._unknowns.nested([torch.stack(parts) for parts in zip(*draws, strict=True)])

    @property
    def undetermined(self) -> list[str]:
        """The entries about which the data say nothing; or less than the prior, where the covariance is dense."""
        return self._unknowns.named(self._space, self._is_free)

    @property
    def on_bound(self) -> list[str]:
        """The entries that sit on a bound, and are not fixed."""
        return self._unknowns.named(self._space, self._is_on_bound)

    def __repr__(self) -> str:
        rows, fixed = [("name", "value", "error")], self._unknowns.named(self._space, self._space.fixed())
        flagged = dict.fromkeys(self.on_bound, "on a bound") | dict.fromkeys(self.undetermined, "not determined")
        flagged |= dict.fromkeys(fixed, "fixed")
        is_brief = sum(values.numel() for values in self._values) > _MOST_ROWS
        for (name, errors), values in zip(leaves(self.std), self._values, strict=True):
            if is_brief and values.numel() > _MOST_ROWS // 4:
                rows.append((name or "x", f"{values.numel()} entries", f"{errors.min():.2g} to {errors.max():.2g}"))
                continue
            for index in np.ndindex(*values.shape):
                own = label(name, index)
                rows.append((own, f"{values[index].item():.7g}", flagged.get(own, f"{errors[index].item():.3g}")))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        if self._posterior.gaussian is None:
            lines.append("The errors are the scatter over refits with redrawn noise, and leave out the prior's bias.")
        return "\n".join([*lines, f"reduced chi-square {self.reduced_chi_square:.4g}"])

    @property
    def _is_dense_fit(self) -> bool:
        return self._posterior.is_fit and isinstance(self._posterior.gaussian, Dense) and not self._space.level_sets

    @property
    def _needs_profile(self) -> bool:
        is_few = int((~self._space.fixed()).sum()) <= _MOST_PROFILED
        return is_few and self._is_dense_fit and self._profile is not None and (self._has_counts or self._feels_bounds)

    def _profiled(self, sigmas: float) -> tuple[Any, Any]:
        if self._profile is None:
            raise ValueError("A profile needs a likelihood, which a robust loss is not. Leave out profile=True.")
        if not self._is_dense_fit:
            raise ValueError(
                "profile=True is for a well-posed fit of few unknowns, and this estimate is regularized or large. "
                "Leave it out, or ask for least squares by prior=priors.Flat()."
            )
        ends = torch.from_numpy(self._profile().ends(as_array(self._stds), sigmas))
        low, high = (self._unknowns.shaped(self._split(end.to(self._point))) for end in ends)
        return low, high

    @property
    def _is_open(self) -> Tensor:
        return (self._is_free | self._is_on_bound) & self._posterior.is_fit

    @property
    def _count(self) -> int:
        return _CHEAP_SAMPLES if isinstance(self._posterior.gaussian, Dense | Sparse | LowRank) else SOLVED_SAMPLES

    @cached_property
    def _stds(self) -> Tensor:
        """Of the real entries of all parameters."""
        gaussian, middle = self._posterior.gaussian, _joined(self._values)
        if gaussian is None:
            return self._refits.std(0)
        if not self._space.level_sets and (variances := gaussian.variances()) is not None:
            return variances.to(self._point).sqrt() * self._posterior.scale
        draws = map(self._space.values, islice(self._points(0, is_bounded=False), self._count))
        return torch.as_tensor(sum((_joined(draw) - middle).square() for draw in draws) / self._count).sqrt()

    @cached_property
    def _feels_bounds(self) -> bool:
        if self._posterior.refits is None or self._posterior.gaussian is None or self._space.level_sets:
            return False
        (low, high), margin = self._space.limits(), _FAR * self._stds
        return bool(((self._point - margin < low) | (self._point + margin > high))[low < high].any())

    @cached_property
    def _refits(self) -> Tensor:
        """Under a penalty, those that stand for the spread."""
        refits, generator = self._posterior.refits, torch.Generator().manual_seed(0)
        assert refits is not None
        return torch.stack([refits.draw(generator, self._posterior.scale) for _ in range(refits.count)])

    @cached_property
    def _draws(self) -> list[list[Tensor]]:
        refits = self._posterior.refits
        count = refits.count if refits and (self._feels_bounds or self._posterior.gaussian is None) else self._count
        return list(map(self._space.values, islice(self._points(0, is_bounded=self._feels_bounds), count)))

    def _points(self, seed: int, *, is_bounded: bool) -> Iterator[Tensor]:
        for point in self._unconstrained(seed, is_bounded=is_bounded):
            if (tangential := self._posterior.tangential) is not None:
                point = self._point + tangential(point - self._point)
                point = self._space.clamp(point) if is_bounded or self._posterior.gaussian is None else point
            yield point

    def _unconstrained(self, seed: int, *, is_bounded: bool) -> Iterator[Tensor]:
        """The constraints count only as precise data."""
        gaussian, refits, scale = self._posterior.gaussian, self._posterior.refits, self._posterior.scale
        generator = torch.Generator().manual_seed(seed)
        while gaussian is not None and not is_bounded:
            yield torch.add(self._point, gaussian.draw(generator).to(self._point), alpha=scale)
        assert refits is not None
        # A penalty shrinks the refits once more, which is no part of their scatter.
        shift = 0.0 if gaussian is not None else self._point - self._refits.mean(0)
        if gaussian is None and not seed:
            yield from (self._space.clamp(point + shift) for point in self._refits)
            generator.manual_seed(2**32 - 1)
        while True:
            yield self._space.clamp(refits.draw(generator, scale) + shift)

    def _slopes(self, function: Callable[[Any], Any]) -> Tensor | None:
        """The derivative of each real entry of the value; None if autograd has none, as for a maximum's place."""
        with outside_inference(), torch.enable_grad():
            unknown = self._unknowns.shaped([part.clone().requires_grad_() for part in self._values])
            inputs = [tensor for _, tensor in leaves(unknown)]
            try:
                value = function(unknown)
            except RuntimeError:
                # NumPy refuses a tensor that requires a gradient.
                return None
            if not (isinstance(value, Tensor) and value.requires_grad):
                return None
            entries = as_real(value).flatten()
            rows = (torch.autograd.grad(entry, inputs, retain_graph=True, allow_unused=True) for entry in entries)
            slopes = torch.stack(list(map(self._space.pack, rows)))
        return slopes if slopes.isfinite().all() and slopes.any() else None

    def _split(self, entries: Tensor) -> list[Tensor]:
        """The inverse of `_joined`."""
        pieces = entries.split([as_real(values).numel() for values in self._values])
        return [
            (torch.view_as_complex(piece.view(-1, 2).clone()) if values.is_complex() else piece)
            .view(values.shape)
            .to(values)
            for piece, values in zip(pieces, self._values, strict=True)
        ]


def _joined(values: list[Tensor]) -> Tensor:
    return join([as_real(part) for part in values])
