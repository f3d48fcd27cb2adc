"""The objective's misfit at one point, summed equation by equation as a cycle visits them."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlmk.derivatives.adjoint import Adjoint
from torchlmk.derivatives.colouring import Pattern, sparse_jacobian
from torchlmk.derivatives.equation import Equation
from torchlmk.derivatives.jacobian import Jacobian
from torchlmk.devices import as_array, memory_budget, on_host
from torchlmk.inner.normal import Normal
from torchlmk.objective.losses import MEDIAN, original
from torchlmk.objective.noise import Noise
from torchlmk.objective.objective import Objective
from torchlmk.objective.whiteness import Autocorrelation
from torchlmk.space.ranks import Ranks, compress
from torchlmk.space.vectors import dot, squared

#: Of the probe. Any number would do that is far from the seeds which people give their own noise.
_SEED = 0x5EED0000
#: The equations whose probe stays on a device, at a byte for each row.
_KEPT_PROBES = 256
#: The size, in standard deviations and after the loss, up to which an entry counts as noise. Its square is about 6.
_LARGEST_INLIER = 2.45
#: The fewest products in a sketch, of all equations together. Empirical.
_SKETCH_PRODUCTS = 8
#: The products that show what noise does to a large fit. They give each error to a quarter.
_NOISE_PRODUCTS = 8


class Request(NamedTuple):
    """What a solver needs of an `Evaluation` besides the misfit."""

    gradient: bool = True
    system: bool = False
    columns: bool = False
    probe_vjp: bool = False
    autocorrelation: bool = False
    normal: bool = False
    sketch: bool = False
    patterns: tuple[Pattern | None, ...] = ()  # if A is wanted as a sparse matrix: each equation's, as far as known


class SparseRows(NamedTuple):
    """One equation's part of A."""

    equation: int
    pattern: Pattern
    values: np.ndarray


def rademacher_probe(equation: Equation, index: int, entries: int, before: int | None = None) -> Tensor:
    """Random signs b that are the same in every cycle, with zeros in the gaps.

    Given the rows `before` this equation, they do not depend on how the rows are split. Sweeps cannot know those.
    """
    start, residual = (index << 48 if before is None else before) + equation.first_row, equation.residual
    bits = _bits(start, len(residual)) if residual.is_cpu else _uploaded_bits(start, len(residual), residual.device)
    signs = bits.to(residual.dtype).mul_(2).sub_(1)
    return signs if entries == equation.rows else signs.mul_(residual != 0)


@lru_cache(_KEPT_PROBES)
def _uploaded_bits(start: int, count: int, device: torch.device) -> Tensor:
    return _bits(start, count).to(device)


def _bits(start: int, count: int) -> Tensor:
    words, first = divmod(start, 64)
    bits = np.unpackbits(np.random.PCG64(_SEED).advance(words).random_raw(count // 64 + 2).astype("<u8").view(np.uint8))
    return torch.from_numpy(bits[first : first + count])


class Evaluation(NamedTuple):
    """Of the scaled residual r after its loss, the derivative A of that, and the Rademacher probe b."""

    point: Tensor
    misfit: float = 0.0  # ‖r‖²
    probe_product: float = 0.0  # ⟨b, r⟩
    gradient: Tensor | None = None  # Aᵀ(r − amplitude·b)
    system: Tensor | None = None  # [A r], compressed
    columns: Tensor | None = None  # about the norms of A's columns
    probe_vjp: Tensor | None = None  # Aᵀb
    eps: float = 0.0  # the relative precision of r
    product_eps: float = 0.0  # and of A
    autocorrelation: Autocorrelation = Autocorrelation()
    medians: tuple[tuple[float, int], ...] = ()  # under a robust loss: each equation's plain |r|, with its entries
    normal: Tensor | None = None  # AᵀA, in double precision on the CPU
    sketch: tuple[Tensor, ...] = ()  # products Aᵀb with further signs b, whose outer products add up to about AᵀA
    clipped: tuple[float, float] = (0.0, 0.0)  # what winsorizing r takes off the misfit, and off ⟨b, r⟩
    sparse_rows: tuple[SparseRows | None, ...] = ()  # they end with None at an equation that is not sparse
    noise_products: np.ndarray | None = None  # with `normal` or `sparse_rows`: rows Aᵀb, for further signs b
    factorable: Normal | None = None  # AᵀA, as a large fit makes it of either

    @property
    def has_matrix(self) -> bool:
        """For Levenberg-Marquardt steps."""
        return self.system is not None or self.factorable is not None

    def with_matrix_of(self, other: "Evaluation") -> "Evaluation":
        return self._replace(system=other.system, factorable=other.factorable, noise_products=other.noise_products)

    def including(self, jacobian: Jacobian, index: int, objective: Objective, request: Request) -> "Evaluation":
        """With the share of equation `index`."""
        equation, noise, regularizer, total = jacobian.equation, objective.noise.with_facts, objective.regularizer, self
        scale, entries, loss = noise.scales[index], noise.entries[index], noise.loss_of(index)
        # Under the default regularizer, the sweeps may have seen the probe already.
        before = None if regularizer.is_default else sum(noise.entries[:index])
        is_data = index < len(objective.noise.scales) and index not in noise.constraints.equations
        probe = rademacher_probe(equation, index, entries, before)
        residual, size = equation.residual.detach() / scale, equation.norm / scale
        if request.system:
            rows = torch.cat([matrix := jacobian.matrix() / scale, residual.to(matrix)[:, None]], 1)
            if loss != "squares":
                factors = _outlier_factors(rows[:, -1], equation)[:, None]
                rows = torch.cat([rows[:, :-1] * factors, rows[:, -1:] / factors], 1)
            total = total._replace(system=_stacked(self.system, compress(rows, equation.ranks)))
            jacobian.offer_gradient(jacobian.unit.to(matrix) @ matrix * scale)
        if request.patterns and all(self.sparse_rows):
            total = total._with_sparse_rows(jacobian, index, noise, request.patterns[index])
        if request.gradient:
            product = (
                jacobian.vjp(torch.sub(residual, probe, alpha=objective.amplitude))
                if objective.amplitude
                else jacobian.gradient * size
            )
            total = total._replace(gradient=_added(self.gradient, product / scale))
        if request.probe_vjp:
            total = total._replace(probe_vjp=_added(self.probe_vjp, jacobian.vjp(probe) / scale))
        if request.normal:
            matrix = on_host(equation.ranks.stack(jacobian.matrix())) / scale
            total = total._replace(normal=_added(self.normal, matrix.T @ matrix))._with_noise(matrix.numpy(), index)
        # A few stiff rows would blur the model of all others. Secants find them.
        if request.sketch and (is_data or entries > _SKETCH_PRODUCTS):
            total = total._replace(sketch=sketched(self.sketch, jacobian, scale, len(noise.scales)))
        if request.columns:
            own = jacobian.columns / scale
            total = total._replace(columns=own if self.columns is None else own.hypot(self.columns))
        if noise.is_robust and is_data:
            sizes = equation.ranks.stack(residual).abs()
            median = original(loss, sizes.kthvalue(len(sizes) - entries // 2).values.item())
            total = total._replace(medians=(*self.medians, (median, entries)))
            if regularizer.nonsmooth and loss != "squares":
                kept = residual.clamp(-_LARGEST_INLIER, _LARGEST_INLIER)
                of_misfit = squared(size) - squared(equation.norm_of(kept))
                of_product = equation.ranks.total(dot(probe, residual - kept))
                total = total._replace(clipped=(self.clipped[0] + of_misfit, self.clipped[1] + of_product))
        if request.autocorrelation and is_data:
            total = total._replace(autocorrelation=self.autocorrelation.including(equation.ranks.stack(residual)))
        return total._replace(
            misfit=self.misfit + squared(size),
            probe_product=self.probe_product + equation.ranks.total(dot(probe, residual)),
            eps=max(self.eps, jacobian.eps),
            product_eps=max(self.product_eps, jacobian.product_eps),
        )

    def _with_sparse_rows(self, jacobian: Jacobian, index: int, noise: Noise, known: Pattern | None) -> "Evaluation":
        if (found := sparse_jacobian(jacobian, known)) is None:
            return self._replace(sparse_rows=(None,))
        (pattern, matrix), equation, scale = found, jacobian.equation, noise.scales[index]
        matrix.data /= scale
        if noise.loss_of(index) != "squares":
            factors = equation.ranks.stack(_outlier_factors(equation.residual.detach() / scale, equation))
            matrix.data *= as_array(factors).repeat(np.diff(pattern.pointers))
        rows = (*self.sparse_rows, SparseRows(index, pattern, matrix.data))
        return self._replace(sparse_rows=rows)._with_noise(matrix, index)

    def _with_noise(self, matrix: Any, index: int) -> "Evaluation":
        signs = np.random.default_rng([_SEED, index]).integers(
            2, size=(matrix.shape[0], _NOISE_PRODUCTS), dtype=np.int8
        )
        products = (matrix.T @ (2.0 * signs - 1)).T
        return self._replace(noise_products=products if self.noise_products is None else products + self.noise_products)

    @property
    def misfit_without_outliers(self) -> float:
        """The plain ‖r‖² that the inliers suggest, by the median absolute deviation."""
        if not self.medians:
            return self.misfit
        values, counts = np.transpose(sorted(self.medians))
        median = float(values[np.searchsorted(counts.cumsum(), counts.sum() / 2)])
        return float(counts.sum()) * (median / MEDIAN) ** 2

    def winsorized(self) -> "Evaluation":
        """For judging a path. An edge or a spike can fit an outlier at any weight, which would gain most of all."""
        misfit, product = self.misfit - self.clipped[0], self.probe_product - self.clipped[1]
        return self._replace(misfit=misfit, probe_product=product, clipped=(0.0, 0.0))

    def probed_misfit(self, amplitude: float) -> float:
        """‖r − amplitude·b‖², but for a constant."""
        return self.misfit - 2 * amplitude * self.probe_product


def sketched(sketch: tuple[Tensor, ...], adjoint: Adjoint, scale: float, count: int) -> tuple[Tensor, ...]:
    """With the products of one more of `count` equations. Their signs are independent, so they may share a row."""
    space, rows = adjoint.space, list(sketch)
    most = max(2, min(2 * _SKETCH_PRODUCTS, memory_budget(space.device) // (2 * space.size * space.dtype.itemsize)))
    draws = min(math.ceil(_SKETCH_PRODUCTS / count), most)
    for draw in range(draws):
        product = adjoint.vjp(adjoint.signs(draw)) / (scale * math.sqrt(draws))
        rows.append(product if len(rows) < most else product.add_(rows.pop(0)))
    return tuple(rows)


def _outlier_factors(residual: Tensor, equation: Equation) -> Tensor:
    """On the rows of A, and inversely on r: fitting an outlier then gains no more than fitting noise can."""
    sizes = residual.abs()
    limit = _LARGEST_INLIER * max(1.0, equation.ranks.stack(sizes).median().item())
    return (sizes / limit).clamp(min=1.0)


def _added(total: Tensor | None, part: Tensor) -> Tensor:
    return part if total is None else part.add_(total)


def _stacked(upper: Tensor | None, lower: Tensor) -> Tensor:
    rows = lower if upper is None else torch.cat([upper.cpu(), lower])
    return compress(rows, Ranks()) if len(rows) > 2 * rows.shape[1] else rows
