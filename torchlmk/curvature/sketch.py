"""The diagonal model of the curvature, from a sketch: a few products Aᵀb with random signs b.

In any orthonormal basis, the squares of their coefficients add up to an estimate of the diagonal of A*A. For cosines
that is Chan's optimal preconditioner (1988).
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchlmk.curvature.cosine import cosine_transform
from torchlmk.curvature.model import Basis, Curvature
from torchlmk.objective.regularizer import Regularizer
from torchlmk.space.vectors import join

#: The passes of the filter (1, 2, 1)/4 that average out the scatter: a width of one cell for a symbol, and of two for
#: an envelope, whose roughness would leak into all frequencies. Empirical.
_SYMBOL_PASSES, _ENVELOPE_PASSES = 2, 8
#: The least square of an envelope, relative to that where the data see most. Empirical.
LEAST_ENVELOPE = 0.01
#: Below this square, an entry begins to count as unseen. Empirical.
_HARDLY_SEEN = 0.3
#: The least value of the model, relative to the block's largest: about what single precision resolves.
_LEAST_VALUE = 1e-6
#: The mean logarithm of the entries' own curvatures must be lower by this than that of the cosines' model, to be
#: preferred. They are not averaged, and their scatter alone lowers it by a quarter of that. Empirical.
_MARGIN = 0.5


def curvature_from(sketch: Sequence[Tensor], regularizer: Regularizer) -> Curvature:
    by_block = enumerate(zip(*map(regularizer.space.split, sketch), strict=True))
    symbols, bases, shares = zip(*(_of_block(rows, regularizer, index) for index, rows in by_block), strict=True)
    unseen = None
    if any(share is not None for share in shares):
        unseen = join(
            [torch.zeros_like(s) if u is None else u.expand_as(s) for s, u in zip(symbols, shares, strict=True)]
        )
    return Curvature(join(symbols), bases, unseen)


def _of_block(rows: Sequence[Tensor], regularizer: Regularizer, index: int) -> tuple[Tensor, Basis, Tensor | None]:
    """Its part of each field of `Curvature`."""
    squares, dims = _sum_of_squares(rows, Basis()), regularizer.grid_dims(index)
    if not (dims and squares.any()):
        return _floored(squares), Basis(dims), None
    is_complex = regularizer.space.parameters[index].is_complex()
    profile = _smoothed(squares.mean(-1, keepdim=True) if is_complex else squares, dims, _ENVELOPE_PASSES)
    typical = (profile / profile.sum() * profile).sum()
    profile /= typical
    basis = Basis(dims, (profile + LEAST_ENVELOPE).sqrt_() if regularizer.takes_envelope(index) else None)
    symbol = _floored(_smoothed(_sum_of_squares(rows, basis), dims, _SYMBOL_PASSES))
    if regularizer.needs_cosines(index):
        return symbol, basis, (1 - profile / _HARDLY_SEEN).clamp_(min=0) if profile.min() < _HARDLY_SEEN else None
    # Of two models with the right trace, that with the lower determinant is the better (Kaporin, 1994).
    by_cosines = symbol.log().mean() + (0.0 if basis.envelope is None else 2 * basis.envelope.log().mean())
    if (squares + LEAST_ENVELOPE * typical).log().mean() + _MARGIN < by_cosines:
        return _floored(squares), Basis(), None
    return symbol, basis, None


def _sum_of_squares(rows: Sequence[Tensor], basis: Basis) -> Tensor:
    total = torch.zeros_like(rows[0])
    for row in rows:
        coefficients = cosine_transform(row if basis.envelope is None else row / basis.envelope, basis.dims)
        total.addcmul_(coefficients, coefficients)
    return total


def _floored(values: Tensor) -> Tensor:
    """Entries that no datum sees still get a step of finite length."""
    return values + _LEAST_VALUE * values.max()


def _smoothed(values: Tensor, dims: tuple[int, ...], passes: int) -> Tensor:
    values = values.clone()
    for dim in dims * passes:
        inner = values.shape[dim] - 1
        flux = values.diff(dim=dim).div_(4)
        values.narrow(dim, 0, inner).add_(flux)
        values.narrow(dim, 1, inner).sub_(flux)
    return values
