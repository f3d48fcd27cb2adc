"""The penalties' own curvature, in the coefficients of a model of the misfit's."""

from functools import partial

import torch
from torch import Tensor

from torchlmk.curvature.model import Curvature, Part, as_block_matrix, inverse_of
from torchlmk.curvature.sketch import LEAST_ENVELOPE
from torchlmk.objective.objective import Objective
from torchlmk.objective.terms import Quadratic, Term
from torchlmk.priors.domains import Grid
from torchlmk.space.conjugate import Map
from torchlmk.space.vectors import random_signs

#: For Hutchinson's estimate of a trace. With 128, that of d degrees of freedom is good to about √d / 8.
_TRACE_PROBES = 128


def quadratic_parts(objective: Objective, curvature: Curvature) -> tuple[list[Part], list[tuple[Quadratic, float]]]:
    """The Hessian of the quadratic terms that the model can hold; and the other such terms, with their weights."""
    parts, others, space = [], [], objective.space
    for term, weight in objective.weighted_terms:
        if isinstance(term, Quadratic) and (gram := of_quadratic(term, objective.length, curvature)) is not None:
            parts.append((term.index, weight, gram))
        elif isinstance(term, Quadratic):
            others.append((term, weight))
    if not objective.regularizer.is_composite and any(block.prior is None for block in space.blocks):
        diagonals = space.split(objective.penalty_hessian(torch.ones_like(objective.centre)))
        parts += [(k, 1.0, diagonals[k]) for k, block in enumerate(space.blocks) if block.prior is None]
    return parts, others


def preconditioner(objective: Objective, curvature: Curvature) -> Map:
    """About the inverse of the Hessian, for a regularizer that is smooth on grids.

    An envelope would spoil the cosines for `Smooth`. So where the data see little, an additive Schwarz term has the
    inverse for a far lower curvature.
    """
    space, unseen = objective.space, curvature.unseen
    penalty = curvature.sum_of(quadratic_parts(objective, curvature)[0], space)

    def through(inverse: Map, covector: Tensor) -> Tensor:
        return curvature.vector(inverse(curvature.dual_coefficients(covector, space)), space)

    whole = inverse_of(penalty + curvature.values)
    if unseen is None:
        return partial(through, whole)
    weak = inverse_of(penalty.add_(curvature.values, alpha=LEAST_ENVELOPE))
    return lambda covector: through(whole, covector) + unseen * through(lambda v: weak(v) - whole(v), unseen * covector)


def degrees_of_freedom(objective: Objective, curvature: Curvature, point: Tensor) -> float:
    """Under one quadratic form: the trace of the model's influence matrix, on the entries off their bounds."""
    low, high = objective.space.limits()
    free = ((low < point) & (point < high)).to(curvature.values)
    hessian = curvature.sum_of(quadratic_parts(objective, curvature)[0], objective.space).add_(curvature.values)
    if not curvature.is_dense:
        return (curvature.values / hessian).nan_to_num_(0.0).sum().item() * free.mean().item()
    signs = random_signs(_TRACE_PROBES * len(free), 0, free).view(_TRACE_PROBES, -1) * free
    fitted = inverse_of(hessian.mul_(free).mul_(free[:, None]))(signs @ curvature.values * free)
    return (fitted * signs).sum().item() / _TRACE_PROBES


def of_quadratic(term: Quadratic, share: float, curvature: Curvature) -> Tensor | None:
    """The Gram matrix at this `share` of the extent as its length; None if it is not diagonal in a diagonal model."""
    if curvature.is_dense:
        return as_block_matrix(term.matrix(share), term.block.shape)
    block, domain = term.at_length(share), term.domain
    if not (isinstance(domain, Grid) and term.is_even and _has_cosines(term, curvature)):
        return None
    assert block.length is not None
    return (1 + (block.length / domain.spacing) ** 2 * domain.eigenvalues(_like(term, curvature))) ** 2


def of_entries(index: int, squares: Tensor, curvature: Curvature) -> tuple[Tensor | None, Tensor]:
    """For a penalty on the single entries of a block: factors on them that suit the model, and the diagonal they make.

    `squares` is the block's part of the model's diagonal.
    """
    dims, envelope = curvature.bases[index]
    if dims or not squares.any():
        return None if envelope is None else envelope**2, squares.new_ones(())
    mean = squares.mean()
    factors = squares.where(squares > 0, mean) / mean
    return factors, factors


def of_differences(term: Term, curvature: Curvature) -> tuple[Tensor | None, Tensor]:
    """Factors F on the vectors D·x of the term's domain, and a diagonal that is no less than DᵀFD."""
    domain, envelope = term.domain, curvature.bases[term.index].envelope
    assert domain is not None
    if not (isinstance(domain, Grid) and _has_cosines(term, curvature)):
        return None, curvature.values.new_tensor(domain.bound)
    eigenvalues = domain.eigenvalues(_like(term, curvature))
    if envelope is None:
        return None, eigenvalues
    # With the factor E_i·E_j on each difference, E⁻¹DᵀFD·E⁻¹ is DᵀD plus the potential −DᵀD·E/E.
    potential = (-domain.transposed(domain.differences(envelope)) / envelope).max().clamp(min=0)
    return envelope * domain.least_neighbours(envelope), eigenvalues + potential


def _has_cosines(term: Term, curvature: Curvature) -> bool:
    return set(term.grid_dims) <= set(curvature.bases[term.index].dims)


def _like(term: Term, curvature: Curvature) -> Tensor:
    return curvature.values.new_zeros(()).expand(term.block.shape)
