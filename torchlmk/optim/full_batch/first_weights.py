"""Where a continuation begins, by a model of the curvature."""

import math

import torch
from torch import Tensor

from torchlmk.curvature import penalties
from torchlmk.curvature.model import Curvature, inverse_of, product
from torchlmk.objective.evaluation import Evaluation
from torchlmk.objective.objective import Objective
from torchlmk.objective.scaling import block_scales
from torchlmk.objective.terms import Nonsmooth, Quadratic
from torchlmk.priors.function import Penalty
from torchlmk.priors.smooth import preconditioner_length
from torchlmk.space.conjugate import Map, preimage
from torchlmk.space.vectors import dot, norm, random_signs

#: The first weight of one quadratic form, relative to the one that is expected to be best. Empirical.
ABOVE_BEST = 30.0
#: A nonsmooth term's, in standard deviations that noise gives one entry of the gradient. That is about Donoho's
#: universal threshold. Empirical.
_THRESHOLD = 4.0
#: The same under a robust loss, whose bounded influence a heavier penalty would overcome everywhere. Empirical.
_ROBUST_THRESHOLD = 0.8
#: A quadratic term's beside those, relative to that of the greatest evidence: about as far as they fall. Empirical.
_ABOVE_EVIDENCE = 5.0
#: The steps of MacKay's iteration for that, and the relative defect and the most steps of its solves. Empirical.
_EVIDENCE_STEPS, _DEFECT, _MOST_SOLVE_STEPS = 8, 1e-3, 50


def with_first_weights(objective: Objective, base: Evaluation, curvature: Curvature) -> Objective:
    """The open weights of a composite regularizer keep this ratio along the path."""
    if not objective.regularizer.is_composite:
        return objective._replace(weight=first_smooth_weight(objective, base, curvature))
    terms = objective.regularizer.stated
    weights = [
        0.0
        if term.given_weight
        else _threshold(term, objective, base, curvature)
        if isinstance(term, Nonsmooth)
        else _ABOVE_EVIDENCE * _of_greatest_evidence(term, objective, base, curvature)
        for term in terms
    ]
    common = next(filter(None, weights), 1.0)
    return objective._replace(weight=common, ratios=tuple(weight / common for weight in weights))


def first_smooth_weight(objective: Objective, base: Evaluation, curvature: Curvature) -> float:
    """For a regularizer that is one quadratic form with `Smooth` in it."""
    term = max((t for t in objective.regularizer.quadratic if t.is_smoothness), key=lambda t: t.block.shape.numel())
    scale = block_scales(objective.space, objective.scaling)[term.index]
    return ABOVE_BEST * _of_greatest_evidence(term, objective, base, curvature) * scale**2


def _threshold(term: Nonsmooth, objective: Objective, base: Evaluation, curvature: Curvature) -> float:
    assert base.probe_vjp is not None
    piece, diagonal = (objective.space.split(one)[term.index] for one in (base.probe_vjp, curvature.diagonal))
    std = norm(piece.reshape(-1)) * math.sqrt(objective.variance / piece.numel()) or 1.0
    multiple = _ROBUST_THRESHOLD if objective.noise.is_robust else _THRESHOLD
    if isinstance(term.prior, Penalty):
        entries = objective.space.split(base.point)[term.index]
        return multiple * std / _slope_under_noise(term, term.prior, entries, std / (diagonal.mean().item() or 1.0))
    return term.prior._first_weight(multiple * std, diagonal.max().item() or 1.0)


def _slope_under_noise(term: Nonsmooth, penalty: Penalty, entries: Tensor, size: float) -> float:
    """How much noise of this `size` changes an entry of the gradient. For a norm, that would be about 1."""
    block, noisy = term.block, entries + size * random_signs(entries.numel(), 0, entries).view_as(entries)
    first, second = (penalty._with_gradient(block.clamped(block.like_parameter(one)))[1] for one in (entries, noisy))
    sizes = (one.norm().item() / math.sqrt(one.numel()) for one in (second - first, first))
    return next((size for size in sizes if 0 < size < math.inf), 1.0)


def _of_greatest_evidence(term: Quadratic, objective: Objective, base: Evaluation, curvature: Curvature) -> float:
    """For the misfit's quadratic model in this block alone, by λ = σ²·dof/‖x − x0‖² (MacKay, 1992)."""
    assert base.gradient is not None
    space, share = objective.space, objective.length
    own = space.slice_of(term.index)

    def through(operator: Map, entries: Tensor) -> Tensor:
        whole = torch.nn.functional.pad(entries, (own.start, space.size - own.stop))
        return curvature.vector(operator(curvature.coefficients(whole, space)), space)[own]

    def hessian(entries: Tensor) -> Tensor:
        # A block with a quadratic term has no envelope, so its coefficients are orthonormal.
        return through(lambda coefficients: product(curvature.values, coefficients), entries)

    def solve(weight: float, *covectors: Tensor) -> list[Tensor]:
        if gram is not None:
            inverse = inverse_of(curvature.sum_of([(term.index, weight, gram)], space).add_(curvature.values))
            return [through(inverse, covector) for covector in covectors]
        factor = preconditioner_length(mean, weight)
        maps = (lambda v: hessian(v) + weight * term.gram(v, share)), (lambda v: term.inverse_gram(v, share, factor))
        return [preimage(maps[0], covector, _DEFECT, maps[1], _MOST_SOLVE_STEPS)[0] for covector in covectors]

    gram = penalties.of_quadratic(term, share, curvature)
    weight = mean = space.split(curvature.diagonal)[term.index].mean().item() or 1.0
    offset, gradient = (curvature.precise(one)[own] for one in (base.point - objective.centre, base.gradient))
    signs = random_signs(len(offset), 0, offset)
    # Far from the data the model is too rough to tell signal from its own errors, so all that is left counts as noise.
    variance = max(objective.variance, base.misfit / objective.noise.rows)
    covectors = hessian(offset) - gradient, hessian(signs)
    # Data that look like noise have their greatest evidence at infinity. The trace of A*A in the metric is heavy
    # enough, and no less than a Rayleigh quotient.
    smoothed = term.inverse_gram(signs, share, 1.0)
    most = max(abs(dot(smoothed, covectors[1])), dot(smoothed, hessian(smoothed)) / dot(smoothed, signs)) or math.inf
    for _ in range(_EVIDENCE_STEPS):
        x, fitted = solve(weight, *covectors)
        if not (size := dot(x, term.gram(x, share))) > 0:
            break
        weight = min(variance * max(dot(signs, fitted), 1.0) / size, most)
    return weight
