"""The terms that ADMM splits off: each is a function g(z) of z = K·x, for one block x, with an easy proximal map.

All tensors are real. A complex block has its two parts along the last axis.
"""

from typing import Any

import scipy.sparse as sp
import torch
from torch import Tensor

from torchlmk.curvature import penalties
from torchlmk.curvature.model import Curvature, Part, as_block_matrix
from torchlmk.devices import alike, on_host
from torchlmk.objective.objective import Objective
from torchlmk.objective.terms import Nonsmooth, Quadratic
from torchlmk.priors.penalties import Denoiser
from torchlmk.priors.smooth import preconditioner_length
from torchlmk.space.conjugate import preimage
from torchlmk.space.groups import Block
from torchlmk.space.vectors import dot

#: The relative defect of the conjugate gradients for a quadratic term's proximal point. Empirical.
_DEFECT = 1e-4


class Split:
    """By default K is the identity. The augmented Lagrangian has ½‖K·x − z‖², with ρ·`factors` on its squares."""

    factors: Tensor | None = None
    is_known = True  # whether g has a `value`
    is_denoiser = False
    inexactness = 0.0  # what the last proximal point may have missed, in values of 2·J

    def __init__(self, index: int, curvature: Curvature) -> None:
        self.index, self._majorant = index, curvature.values.new_ones(())

    def majorant(self, rho: Any) -> Part:
        """An operator on the block's coefficients that is no less than the Hessian of that square."""
        return (
            (self.index, 1.0, self._majorant * rho.cpu()) if torch.is_tensor(rho) else (self.index, rho, self._majorant)
        )

    def apply(self, piece: Tensor) -> Tensor:
        return piece

    def transposed(self, z: Tensor) -> Tensor:
        return z

    def prox(self, target: Tensor, rho: Any) -> Tensor:
        """`rho` has the factors."""
        raise NotImplementedError

    def prox_after(self, former: Tensor, target: Tensor, rho: Any) -> Tensor:
        """For a term that searches for it, from the `former` one."""
        return self.prox(target, rho)

    def value(self, z: Tensor) -> float:
        raise NotImplementedError

    def stiffness(self, z: Tensor, y: Tensor) -> Tensor | None:
        """If g is a sum over entries or vectors: the curvature of each, which is infinite at a kink."""
        return None

    def hessian_rows(self, z: Tensor) -> Tensor | None:
        """If g is smooth, and may couple its entries: about the length of each row of its Hessian."""
        return None

    def snapped(self, piece: Tensor, z: Tensor, y: Tensor) -> Tensor:
        """The block with the exact zeros or bounds that `z` has and x only nears."""
        return piece


class Bounds(Split):
    def __init__(self, block: Block, index: int, curvature: Curvature, squares: Tensor) -> None:
        super().__init__(index, curvature)
        factors, self._majorant = penalties.of_entries(index, squares, curvature)
        like = curvature.precise(block.parameter.new_zeros((), dtype=torch.float32))
        self.factors = None if factors is None else _beside(factors, like)
        self._limits = [None if limit is None else _beside(limit, like) for limit in (block.low, block.high)]

    def prox(self, target: Tensor, rho: Any) -> Tensor:
        return target.clamp(*(None if limit is None else limit.to(target) for limit in self._limits))

    def value(self, z: Tensor) -> float:
        return 0.0

    def stiffness(self, z: Tensor, y: Tensor) -> Tensor:
        return torch.zeros_like(y).masked_fill_(y != 0, torch.inf)

    def snapped(self, piece: Tensor, z: Tensor, y: Tensor) -> Tensor:
        return piece.where(y == 0, z)


class Lengths(Split):
    """The sum of the lengths of vectors, whose components lie along the first axis."""

    def __init__(self, term: Nonsmooth, weight: float, curvature: Curvature, squares: Tensor) -> None:
        super().__init__(term.index, curvature)
        assert term.vector_map is not None
        self._term, self._map, self._is_complex = term, term.vector_map, term.block.parameter.is_complex()
        self._weight = weight if self._map.shares is None else weight * self._map.shares
        self._matrix = term.matrix if curvature.is_dense and not self._map.are_entries else None
        factors = None
        if self._map.are_entries:
            squares = squares.mean(-1, keepdim=True) if self._is_complex else squares
            factors, self._majorant = penalties.of_entries(term.index, squares, curvature)
        elif term.domain is not None:
            factors, self._majorant = penalties.of_differences(term, curvature)
        else:
            self._majorant = self._majorant * self._map.bound
        if factors is not None:
            like = curvature.precise(term.block.parameter.new_zeros((), dtype=torch.float32))
            self.factors = _beside(factors[..., 0] if self._is_complex else factors, like)

    def majorant(self, rho: Any) -> Part:
        if self._matrix is None:
            return super().majorant(rho[..., None] if self._is_complex and torch.is_tensor(rho) else rho)
        rhos = on_host(rho if torch.is_tensor(rho) else self._majorant.new_tensor(rho))
        rows = rhos.expand(self._term.image_shape).flatten().numpy()
        normal = self._matrix.T @ (sp.diags_array(rows) @ self._matrix)
        normal = torch.from_numpy(normal.toarray() if sp.issparse(normal) else normal)
        return self.index, 1.0, as_block_matrix(normal, self._term.block.shape)

    def apply(self, piece: Tensor) -> Tensor:
        if self._matrix is None:
            return self._term.apply(piece)
        return torch.from_numpy(self._matrix @ piece.flatten().cpu().numpy()).view(self._term.image_shape).to(piece)

    def transposed(self, z: Tensor) -> Tensor:
        if self._matrix is None:
            return self._term.transposed(z)
        return torch.from_numpy(z.flatten().cpu().numpy() @ self._matrix).view(self._term.block.shape).to(z)

    def prox(self, target: Tensor, rho: Any) -> Tensor:
        return target * _lengths(target).mul_(rho).reciprocal_().mul_(-self._weight).add_(1).clamp_(min=0)

    def value(self, z: Tensor) -> float:
        return _lengths(z).mul_(self._weight).sum().item()

    def stiffness(self, z: Tensor, y: Tensor) -> Tensor:
        # A length is curved only across its vector.
        return (self._weight / _lengths(z)).where((len(z) > 1) | (z[0] == 0), 0.0)

    def snapped(self, piece: Tensor, z: Tensor, y: Tensor) -> Tensor:
        if not self._map.are_entries:
            return piece
        is_kept = z.any(0)
        return piece * (is_kept[..., None] if self._is_complex else is_kept)


class ByProx(Split):
    """A term of which nothing else is known. A denoiser's weight is its strength, so ρ sets what it counts for."""

    is_known = False

    def __init__(self, term: Nonsmooth, weight: float, curvature: Curvature) -> None:
        super().__init__(term.index, curvature)
        self._term, self._weight, self.is_denoiser = term, weight, isinstance(term.prior, Denoiser)

    def prox(self, target: Tensor, rho: float) -> Tensor:
        strength = self._weight if self.is_denoiser else self._weight / rho
        image = self._term.prox(target.clone(), strength, None)[0].to(target).contiguous()
        if not image.isfinite().all():
            raise FloatingPointError("The prior's step is not finite")
        return image

    def snapped(self, piece: Tensor, z: Tensor, y: Tensor) -> Tensor:
        return z


class Form(Split):
    """A quadratic term that the model of the curvature cannot hold, as on a mesh."""

    def __init__(self, term: Quadratic, weight: float, objective: Objective, curvature: Curvature) -> None:
        super().__init__(term.index, curvature)
        self._term, self._weight, self._share = term, weight, objective.length
        self._centre = objective.space.split(objective.centre)[term.index]

    def prox(self, target: Tensor, rho: float) -> Tensor:
        term, share, ratio = self._term, self._share, self._weight / rho
        factor = preconditioner_length(rho, self._weight)
        offset = preimage(
            lambda v: v + ratio * term.gram(v, share),
            (target - self._centre).flatten(),
            _DEFECT,
            lambda v: term.inverse_gram(v, share, factor),
        )[0]
        return self._centre + offset.view_as(target)

    def value(self, z: Tensor) -> float:
        offset = (z - self._centre).flatten()
        return self._weight * dot(offset, self._term.gram(offset, self._share)) / 2


def largest(rho: Any) -> float:
    return rho.max().item() if torch.is_tensor(rho) else rho


def _beside(values: Tensor, like: Tensor) -> Tensor:
    """On its device, which may lack double precision."""
    return values if values.device == like.device else alike(values, like)


def _lengths(vectors: Tensor) -> Tensor:
    if len(vectors) == 1:
        return vectors[0].abs()
    squares = vectors[0].square()
    for component in vectors[1:]:
        squares.addcmul_(component, component)
    return squares.sqrt_()
