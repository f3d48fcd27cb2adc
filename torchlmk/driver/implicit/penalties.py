"""The objective's regularizer as Newton's method needs it: a quadratic form in x − x0, or smoothed group norms."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import splu
from torch import Tensor

from torchlmk.devices import as_array
from torchlmk.driver.implicit.rule import following
from torchlmk.objective.objective import Objective
from torchlmk.objective.terms import Nonsmooth
from torchlmk.priors.base import GroupNorm
from torchlmk.priors.gaussian import Gaussian
from torchlmk.priors.smooth import Smooth, preconditioner_length
from torchlmk.space.conjugate import Map
from torchlmk.space.groups import Block, listed_priors
from torchlmk.space.vectors import as_real, dot, join

#: Lengths are rounded off below these shares of the unknown's size, stage by stage (Huber's function). Empirical.
_ROUNDINGS = 1e-3, 1e-5, 1e-7, 1e-9


class Local(NamedTuple):
    """A penalty around one point. `inverse` takes a curvature for each entry and a mask of the free ones."""

    gradient: Tensor
    hessian: Map
    inverse: Callable[[Tensor, Tensor], Map]  # about that of the Hessian plus this curvature


def _ratio(given: Any) -> Tensor | None:
    """1, with the gradient of the logarithm of an option that has one."""
    return given / given.detach() if isinstance(given, Tensor) and given.requires_grad else None


def _given_weight(block: Block) -> Any:
    """The caller's very number or tensor."""
    return next(prior for prior in listed_priors(block.group) if not isinstance(prior, Gaussian)).weight


def weight_ratio(block: Block) -> Tensor | float:
    """1, with the gradient of the logarithm of a single weight."""
    return 1.0 if (ratio := _ratio(_given_weight(block))) is None else ratio.reshape(())


class QuadraticForm:
    """The quadratic terms of an `objective`, about a `centre` that has its graph."""

    stages = (0.0,)

    def __init__(self, objective: Objective, centre: Tensor) -> None:
        self._objective, self._metric, self._centre = objective, objective.penalty_metric, centre
        self._hessian = objective.penalty_hessian

    def value(self, point: Tensor, stage: float) -> float:
        return dot(offset := point - self._centre.detach(), self._hessian(offset)) / 2

    def around(self, point: Tensor, stage: float) -> Local:
        return Local(self._hessian(point - self._centre.detach()), self._hessian, self._inverse)

    def moved(self, point: Tensor, step: Tensor, stage: float) -> None:
        """There is no dual variable to follow."""

    def rounded(self, point: Tensor) -> Tensor:
        return point

    def attached_gradient(self, point: Tensor) -> Tensor:
        offset = point - self._centre
        gradient, pieces = following(offset, self._hessian(offset.detach()), self._hessian), []
        for block, piece in zip(self._metric.blocks, self._metric.split(gradient), strict=True):
            given = _given_weight(block) if isinstance(block.prior, Smooth) else block.group["metric"]
            if (ratio := _ratio(given)) is not None:
                ratio = ratio.to(piece)[(..., *[None] * block.parameter.is_complex())]
                piece = piece + _reweighted(block, piece.detach(), ratio - 1)
            pieces.append(piece)
        return join(pieces)

    def _inverse(self, curvatures: Tensor, is_free: Tensor) -> Map:
        weight, metric = self._objective.weight, self._metric
        if not weight or metric.diagonal:
            diagonal = curvatures + self._hessian(torch.ones_like(curvatures))
            return lambda covector: covector * is_free / diagonal
        scaling = torch.ones_like(curvatures) if metric.scaling is None else metric.scaling.to(curvatures)
        is_coupled = metric.by_block(block.inverse_gram is not None for block in metric.blocks) > 0
        scaled = curvatures * scaling**2
        typical = scaled[is_coupled].mean().item()
        preconditioner = self._objective.regularizer.metric(
            self._objective.length, preconditioner_length(typical, weight)
        )
        preconditioner = preconditioner.scaled(scaling / (scaled.masked_fill(is_coupled, typical) + weight).sqrt())
        return lambda covector: preconditioner.inverse_gram(covector * is_free) * is_free


def _reweighted(block: Block, gradient: Tensor, factors: Tensor) -> Tensor:
    """The `gradient` of a block's penalty, with each of its squares multiplied by one of the `factors`."""
    if not isinstance(block.prior, Smooth) or factors.numel() == 1:
        return gradient * factors
    assert block.length is not None
    domain = block.prior._domain(block.parameter)
    roughen, smooth = (_on_pairs(block, make(block.length, 1)) for make in (domain.roughener, domain.smoother))
    terms = smooth(gradient) * factors
    return following(terms, roughen(terms.detach()), roughen)


def _on_pairs(block: Block, function: Map) -> Map:
    """For the real view of a block that may be complex."""
    if not block.parameter.is_complex():
        return function
    return lambda pairs: as_real(function(torch.view_as_complex(pairs.contiguous())))


class GroupNorms:
    """The sum of weight·‖d‖ over the vectors d of each block's `GroupNorm`, on the CPU.

    The Hessian is that of the primal-dual Newton method (Hintermüller and Stadler, 2006), and exact at the minimum.
    """

    def __init__(self, objective: Objective, point: Tensor) -> None:
        self._space, pieces = objective.space, objective.space.split(point)
        self._parts = {
            term.index: _Part(group_norm, weight, pieces[term.index], _ratio(_given_weight(term.block)))
            for term, weight in objective.weighted_terms
            if isinstance(term, Nonsmooth) and (group_norm := term.group_norm()) is not None
        }
        self.stages = _ROUNDINGS if self._parts else _ROUNDINGS[-1:]

    def value(self, point: Tensor, stage: float) -> float:
        pieces = self._space.split(point)
        return sum(part.value(pieces[index], stage) for index, part in self._parts.items())

    def around(self, point: Tensor, stage: float) -> Local:
        pieces, parts = self._space.split(point), self._parts
        matrices = {index: part.hessian(pieces[index], stage) for index, part in parts.items()}

        def inverse(curvatures: Tensor, is_free: Tensor) -> Map:
            own, masks = self._space.split(curvatures), self._space.split(is_free)
            solves = {index: part.inverse(matrices[index], own[index], masks[index]) for index, part in parts.items()}
            return lambda v: self._each(v * is_free, lambda k, piece: solves[k](piece), v / curvatures) * is_free

        def hessian(direction: Tensor) -> Tensor:
            return self._each(direction, lambda k, piece: parts[k].through(matrices[k].dot, piece))

        return Local(self._each(point, lambda k, piece: parts[k].gradient(piece, stage)), hessian, inverse)

    def moved(self, point: Tensor, step: Tensor, stage: float) -> None:
        for index, part in self._parts.items():
            part.move_dual(self._space.split(point)[index], self._space.split(step)[index], stage)

    def rounded(self, point: Tensor) -> Tensor:
        """With the zeros of a sparse unknown exact."""
        return self._space.clamp(self._each(point, lambda k, piece: self._parts[k].rounded(piece), point).clone())

    def attached_gradient(self, point: Tensor) -> Tensor:
        return self._each(point, lambda k, piece: self._parts[k].attached_gradient(piece))

    def _each(self, vector: Tensor, work: Callable[[int, Tensor], Tensor], others: Tensor | None = None) -> Tensor:
        """The `work` on each piece with a penalty; the other pieces are those of `others`, or 0."""
        pieces, rest = (self._space.split(v) for v in (vector, torch.zeros_like(vector) if others is None else others))
        return join([work(k, piece) if k in self._parts else rest[k] for k, piece in enumerate(pieces)])


class _Part:
    def __init__(self, group_norm: GroupNorm, weight: float, x: Tensor, ratio: Tensor | None) -> None:
        self._norm, self._ratio, self._like = group_norm, ratio, x
        self._weights = weight * as_array(group_norm.by_vector(group_norm.shares))[:, None]
        self._size = float(abs(as_array(self._coefficients(x))).max()) or 1.0
        self._dual = self._directions(x, _ROUNDINGS[0])[0]

    def value(self, x: Tensor, stage: float) -> float:
        lengths, least = np.linalg.norm(self._vectors(x), axis=1, keepdims=True), stage * self._size
        return float((self._weights * np.where(lengths < least, lengths**2 / least / 2, lengths - least / 2)).sum())

    def gradient(self, x: Tensor, stage: float) -> Tensor:
        return self._transposed(self._weights * self._directions(x, stage)[0])

    def attached_gradient(self, x: Tensor) -> Tensor:
        multipliers = self._weights * self._directions(x, _ROUNDINGS[-1])[0]
        if self._ratio is None:
            return self._transposed(multipliers)
        shares, by_vector = self._norm.shares.to(x), self._norm.by_vector
        ratios = by_vector(shares * self._ratio.to(x)) / by_vector(shares)
        return following(
            ratios, self._transposed(multipliers), lambda v: v.new_tensor((self._vectors(v) * multipliers).sum(1))
        )

    def hessian(self, x: Tensor, stage: float) -> Any:
        """In the coefficients of the transform."""
        directions, lengths = self._directions(x, stage)
        along = self._dual[:, :, None] * (directions * (lengths > stage * self._size))[:, None]
        blocks = (np.eye(along.shape[1]) - (along + along.transpose(0, 2, 1)) / 2) * (self._weights / lengths)[:, None]
        diagonal = sp.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1)))
        return self._norm.matrix.T @ diagonal.tocsr() @ self._norm.matrix

    def inverse(self, hessian: Any, curvatures: Tensor, is_free: Tensor) -> Map:
        if self._norm.transform is None:
            mask, diagonal = sp.diags(as_array(is_free).ravel()), sp.diags(as_array(curvatures).ravel())
            matrix = mask @ hessian @ mask + diagonal
        else:
            matrix = hessian + sp.identity(hessian.shape[0]) * curvatures.mean().item() / self._norm.frame_bound
            matrix = matrix * self._norm.frame_bound**2
        factor = splu(sp.csc_matrix(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        return lambda covector: self.through(factor.solve, covector)

    def through(self, function: Callable[[np.ndarray], np.ndarray], x: Tensor) -> Tensor:
        """A symmetric `function` of the coefficients, as one of x."""
        return self._synthesis(function(as_array(self._coefficients(x))))

    def move_dual(self, x: Tensor, step: Tensor, stage: float) -> None:
        (directions, lengths), change = self._directions(x, stage), self._vectors(step)
        growth = (directions * change).sum(1, keepdims=True) * (lengths > stage * self._size)
        dual = directions + (change - self._dual * growth) / lengths
        self._dual = dual / np.linalg.norm(dual, axis=1, keepdims=True).clip(min=1.0)

    def rounded(self, x: Tensor) -> Tensor:
        if not self._norm.are_entries:
            return x
        is_zero = self._directions(x, _ROUNDINGS[-1])[1] <= _ROUNDINGS[-1] * self._size
        return x.reshape(len(is_zero), -1).masked_fill(torch.from_numpy(is_zero).to(x.device), 0.0)

    def _directions(self, x: Tensor, stage: float) -> tuple[np.ndarray, np.ndarray]:
        """The vectors over their lengths, and those; a length counts as no less than it is rounded to."""
        vectors = self._vectors(x)
        lengths = np.linalg.norm(vectors, axis=1, keepdims=True).clip(min=stage * self._size)
        return vectors / lengths, lengths

    def _vectors(self, x: Tensor) -> np.ndarray:
        return (self._norm.matrix @ as_array(self._coefficients(x))).reshape(len(self._weights), -1)

    def _transposed(self, vectors: np.ndarray) -> Tensor:
        return self._synthesis(self._norm.matrix.T @ vectors.ravel())

    def _coefficients(self, x: Tensor) -> Tensor:
        return (x if self._norm.transform is None else self._norm.transform[0](x)).reshape(-1)

    def _synthesis(self, coefficients: np.ndarray) -> Tensor:
        values = torch.from_numpy(coefficients).to(self._like)
        return (values if self._norm.transform is None else self._norm.transform[1](values)).view_as(self._like)
