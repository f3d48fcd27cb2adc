"""What `Result.uncertainty` returns."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlmk.driver.uncertainty.gaussians import Dense, LowRank
from torchlmk.driver.uncertainty.posterior import Posterior, on_bounds
from torchlmk.driver.unknowns import Unknowns
from torchlmk.optim.options import whole_number
from torchlmk.space.parameters import ParameterSpace

#: The samples behind an estimated standard deviation: where each takes a solve, and where it takes no pass.
_SOLVED_SAMPLES, _CHEAP_SAMPLES = 100, 400
_MOST_ROWS = 40


class Uncertainty:
    """The spread of an estimate, from the linearization at it and from the prior. Printing it gives a table.

    It leaves out the model's nonlinearity, the bounds, and any error in the prior or the model.

    Attributes:
        x: The estimate.
        reduced_chi_square: ‖r/σ‖² for each degree of freedom that is left; without a noise level, ‖r‖² for each.
    """

    def __init__(self, posterior: Posterior, space: ParameterSpace, unknowns: Unknowns, unit: float) -> None:
        self._posterior, self._space, self._unknowns = posterior, space, unknowns
        self._point, self._is_on_bound = space.read(), on_bounds(space)
        self.x = unknowns.copy()
        self.reduced_chi_square = posterior.reduced_chi_square * unit

    @cached_property
    def std(self) -> Any:
        """The standard deviations, shaped like the estimate.

        In a fit without a prior, it is infinite for an unknown that the data do not determine or that sits on a bound.
        """
        gaussian, space = self._posterior.gaussian, self._space
        variances = None if space.level_sets else gaussian.variances()
        if variances is not None:
            variances = (variances.to(self._point) * self._posterior.scale**2).masked_fill(self._is_open, math.inf)
            pieces = zip(space.split(variances), space.parameters, strict=True)
            return self._unknowns.shaped([(v.sum(-1) if p.is_complex() else v).sqrt() for v, p in pieces])
        count = _CHEAP_SAMPLES if isinstance(gaussian, Dense | LowRank) else _SOLVED_SAMPLES
        centre = space.values(self._point)
        squares = [torch.zeros_like(part.real) for part in centre]
        for sample in self._samples(count, 0):
            for total, part, middle in zip(squares, sample, centre, strict=True):
                total += (part - middle).abs().square()
        return self._unknowns.shaped([(total / count).sqrt() for total in squares])

    @cached_property
    def covariance(self) -> Tensor:
        """Of all entries, flattened and in the order of the names. A complex entry counts as two."""
        dense = None if self._space.level_sets else self._posterior.dense()
        if dense is None:
            cause = "is not Gaussian" if self._space.level_sets else f"of {self._space.size} unknowns is too large"
            raise ValueError(f"The covariance {cause}. Use std, or sample.")
        matrix = (dense.root @ dense.root.T * self._posterior.scale**2).to(self._point)
        matrix[self._is_open] = matrix[:, self._is_open] = math.nan
        matrix.diagonal().masked_fill_(self._is_open, math.inf)
        return matrix

    def sample(self, count: int, seed: int = 0) -> Any:
        """`count` draws, stacked along a new first axis. The global random generator is not touched."""
        if self._posterior.is_fit and self.undetermined:
            raise ValueError(f"The data do not determine {_listed(self.undetermined)}. Fix them, or give a prior.")
        draws = list(self._samples(whole_number("count", count, 1), whole_number("seed", seed, 0)))
        return self._unknowns.shaped([torch.stack(parts) for parts in zip(*draws, strict=True)])

    @property
    def undetermined(self) -> list[str]:
        """The entries about which the data say nothing, or less than the prior. Known where the covariance is dense."""
        return self._named(self._is_free)

    @property
    def on_bound(self) -> list[str]:
        """The entries that sit on a bound."""
        return self._named(self._is_on_bound)

    def __repr__(self) -> str:
        stds, rows = self.std, [("name", "value", "error")]
        flagged = dict.fromkeys(self.on_bound, "on a bound") | dict.fromkeys(self.undetermined, "not determined")
        is_brief = sum(tensor.numel() for tensor in self._unknowns.tensors) > _MOST_ROWS
        for name in self._unknowns.names or [None]:
            values, errors = (self.x, stds) if name is None else (self.x[name], stds[name])
            if is_brief and values.numel() > _MOST_ROWS // 4:
                span = f"{errors.min():.2g} to {errors.max():.2g}"
                rows.append((name or "x", f"{values.numel()} entries", span))
                continue
            for index in np.ndindex(*values.shape):
                label = _label(name, index)
                rows.append((label, f"{values[index].item():.7g}", flagged.get(label, f"{errors[index].item():.3g}")))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([*lines, f"reduced chi-square {self.reduced_chi_square:.4g}"])

    @property
    def _is_free(self) -> Tensor:
        gaussian = self._posterior.gaussian
        is_known = isinstance(gaussian, Dense) and not self._space.level_sets
        return gaussian.is_free.to(self._point.device) if is_known else torch.zeros_like(self._is_on_bound)  # type: ignore[attr-defined]

    @property
    def _is_open(self) -> Tensor:
        return (self._is_free | self._is_on_bound) & self._posterior.is_fit

    def _samples(self, count: int, seed: int) -> Iterator[list[Tensor]]:
        generator = torch.Generator().manual_seed(seed)
        for _ in range(count):
            deviation = self._posterior.gaussian.draw(generator).to(self._point)
            yield self._space.values(torch.add(self._point, deviation, alpha=self._posterior.scale))

    def _named(self, mask: Tensor) -> list[str]:
        names, space = [], self._space
        for name, part, block in zip(self._unknowns.names or [None], space.split(mask), space.blocks, strict=True):
            if block.level_set is None:
                part = part.any(-1) if block.parameter.is_complex() else part
                names += [_label(name, tuple(index)) for index in part.nonzero().tolist()]
        return names


def _label(name: str | None, index: tuple[int, ...]) -> str:
    return (name or "x") + (f"[{', '.join(map(str, index))}]" if index else "")


def _listed(names: list[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
