"""All equations at one point, summed visit by visit; and what every joint solver is given and hands back."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlmk.derivatives.equation import Equation
from torchlmk.derivatives.jacobian import Jacobian
from torchlmk.rules.losses import MEDIAN, original
from torchlmk.rules.noise import Likeness
from torchlmk.rules.record import Kind, squared
from torchlmk.rules.stopping import is_nearly_exact, resolution_of, stationary_within
from torchlmk.rules.summary import Summary
from torchlmk.rules.verdicts import Reached
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.ranks import Ranks, compress
from torchlmk.space.vectors import dot, norm, without

#: Steps without a matrix are given up after so many.
MOST_STEPS = 500
#: Far from the seeds that people give their own noise.
_SEED = 0x5EED0000
#: The size of an entry, in standard deviations, beyond which it counts as an outlier.
_OUTLYING = 2.45


class Needs(NamedTuple):
    """What a cycle is to gather besides the misfit."""

    kind: Kind
    disturbance: float | None = 0.0  # the gradient is for data with this much of the signs added; None for no gradient
    system: bool = False
    columns: bool = False
    probe: bool = False


class Task(NamedTuple):
    space: ParameterSpace  # in the caller's metric
    centre: Tensor  # x0
    first_misfit: float  # about that at x0


def signs_for(equation: Equation, index: int, entries: int, before: int | None = None) -> Tensor:
    """The same in every cycle, with zeros in the gaps.

    Given the rows `before` this equation, they do not depend on how the rows are split. Sweeps cannot know those.
    """
    words, first = divmod((index << 48 if before is None else before) + equation.first_row, 64)
    count = len(equation.residual)
    bits = np.unpackbits(np.random.PCG64(_SEED).advance(words).random_raw(count // 64 + 2).astype("<u8").view(np.uint8))
    signs = torch.from_numpy(bits[first : first + count]).to(equation.residual).mul_(2).sub_(1)
    return signs if entries == equation.rows else signs.mul_(equation.residual != 0)


class Sample(NamedTuple):
    """Of the scaled residual r, and the random signs b."""

    point: Tensor
    misfit: float = 0.0  # ‖r‖²
    overlap: float = 0.0  # ⟨b, r⟩
    gradient: Tensor | None = None  # Aᵀ(r − disturbance·b)
    system: Tensor | None = None  # [A r], compressed
    columns: Tensor | None = None  # about the norms of A's columns
    probe: Tensor | None = None  # Aᵀb
    eps: float = 0.0
    product_eps: float = 0.0
    likeness: Likeness = Likeness()
    medians: tuple[tuple[float, int], ...] = ()  # under a forgiving loss: of each equation's |r|, with their number

    def joined_by(self, jacobian: Jacobian, index: int, summary: Summary, needs: Needs) -> "Sample":
        equation, scale, entries = jacobian.equation, summary.scales[index], summary.entries[index]
        signs = signs_for(equation, index, entries, sum(summary.entries[:index]) if jacobian.space.has_priors else None)
        residual, size, sample = equation.residual.detach() / scale, equation.norm / scale, self
        if needs.system:
            rows = torch.cat([matrix := jacobian.matrix() / scale, residual.to(matrix)[:, None]], 1)
            rows = rows if summary.loss == "squares" else _without_bait(rows, equation)
            sample = sample._replace(system=_stacked(self.system, compress(rows, equation.ranks)))
            jacobian.offer_gradient(jacobian.unit.to(matrix) @ matrix * scale)
        if needs.disturbance is not None:
            pulled = (
                jacobian.pull(torch.sub(residual, signs, alpha=needs.disturbance))
                if needs.disturbance
                else jacobian.gradient * size
            )
            sample = sample._replace(gradient=_added(self.gradient, pulled / scale))
        if needs.probe:
            sample = sample._replace(probe=_added(self.probe, jacobian.pull(signs) / scale))
        if needs.columns:
            own = jacobian.columns / scale
            sample = sample._replace(columns=own if self.columns is None else own.hypot(self.columns))
        if summary.loss != "squares":
            sizes = equation.ranks.stack(residual).abs()
            median = sizes.kthvalue(len(sizes) - entries // 2).values.item()
            sample = sample._replace(medians=(*self.medians, (median, entries)))
            if jacobian.space.has_penalties:
                # An edge or a spike can fit an outlier at any weight, which would be the greatest gain of all. Proximal
                # steps need only the gradient, so their path is judged without that.
                residual = residual.clamp(-_OUTLYING, _OUTLYING)
                size = equation.norm_of(residual)
        if needs.kind is Kind.CLOSING:
            sample = sample._replace(likeness=self.likeness.joined_by(equation.ranks.stack(residual)))
        return sample._replace(
            misfit=self.misfit + squared(size),
            overlap=self.overlap + equation.ranks.total(dot(signs, residual)),
            eps=max(self.eps, jacobian.eps),
            product_eps=max(self.product_eps, jacobian.product_eps),
        )

    def typical_misfit(self, loss: str) -> float:
        """The plain ‖r‖² that it would have without outliers, by the median."""
        if loss == "squares":
            return self.misfit
        values, counts = np.transpose(sorted(self.medians))
        median = float(values[np.searchsorted(counts.cumsum(), counts.sum() / 2)])
        return float(counts.sum()) * (original(loss, median) / MEDIAN) ** 2

    def disturbed(self, disturbance: float) -> float:
        """The misfit to the disturbed data, but for a constant."""
        return self.misfit - 2 * disturbance * self.overlap


def _without_bait(rows: Tensor, equation: Equation) -> Tensor:
    """[A r] with the same gradient, in which fitting an outlier gains no more than fitting noise can."""
    sizes = rows[:, -1:].abs()
    limit = _OUTLYING * max(1.0, equation.ranks.stack(sizes[:, 0]).median().item())
    factors = (sizes / limit).clamp(min=1.0)
    return torch.cat([rows[:, :-1] * factors, rows[:, -1:] / factors], 1)


class Precision(NamedTuple):
    """What rounding does to a `sample`, whose derivative has `columns` of these norms."""

    sample: Sample
    columns: Tensor
    centre: Tensor

    @property
    def rounding(self) -> float:
        """The norm of the rounding noise in r. A solution at 0 is reached once it is such noise of the start."""
        eps = self.sample.eps
        return eps * norm((self.sample.point.abs() + eps * self.centre.abs()) * self.columns)

    @property
    def resolution(self) -> float:
        return resolution_of(self.sample.eps, self.sample.misfit, self.rounding)

    def reached(self, space: ParameterSpace, *, is_minimum: bool) -> Reached:
        """Where least squares gets no further. `is_minimum` says that no step even predicts a decrease."""
        point, gradient, size = self.sample.point, self.sample.gradient, math.sqrt(self.sample.misfit)
        assert gradient is not None
        if not size or is_nearly_exact(self.sample.eps, self.rounding / size):
            return Reached.ROUNDING
        if not self.columns.any():
            return Reached.FLAT
        # What a column alone could gain, or else what it would by doubling its unknown, if the column vanishes.
        slopes = without(gradient, space.held(point, gradient, with_idle_groups=True)).abs() / size
        gains = torch.minimum(slopes / self.columns, slopes * point.abs().where(point != 0, math.inf) / size)
        is_stationary = gains.nan_to_num(0.0).max().item() <= stationary_within(self.sample.eps, self.rounding / size)
        return Reached.MINIMUM if is_minimum or is_stationary else Reached.NO_DESCENT


class Closing(NamedTuple):
    """The answer, which one more cycle evaluates. That must give the `misfit` and the `overlap` again."""

    summary: Summary
    point: Tensor
    misfit: float
    overlap: float | None  # None if the order of the rows has played no part
    reached: Reached = Reached.MINIMUM
    has_bent: bool = False  # whether the model has shown itself nonlinear
    unseen: Tensor | None = None  # a mask of a fit's unknowns that the derivative does not tell apart

    @property
    def needs(self) -> Needs:
        return Needs(Kind.CLOSING, None)

    @property
    def safe(self) -> Tensor:
        return self.point

    def is_borne_out(self, sample: Sample) -> bool:
        # Summing in another order changes the last digits, and a simulator's warm start a few more.
        slack = max(100 * sample.eps, 1e-3)
        is_in_order = self.overlap is None or abs(sample.overlap - self.overlap) <= 30 * slack * math.sqrt(self.misfit)
        is_same = is_in_order and abs(sample.misfit - self.misfit) <= slack * self.misfit
        return is_same or self.reached is Reached.ROUNDING


def _added(total: Tensor | None, part: Tensor) -> Tensor:
    return part if total is None else part.add_(total)


def _stacked(upper: Tensor | None, lower: Tensor) -> Tensor:
    rows = lower if upper is None else torch.cat([upper.cpu(), lower])
    return compress(rows, Ranks()) if len(rows) > 2 * rows.shape[1] else rows
