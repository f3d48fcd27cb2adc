"""The terms of the regularizer. Each belongs to one block of unknowns: a quadratic form, or a nonsmooth penalty."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchlmk.devices import as_array, on_host, widest_dtype
from torchlmk.priors.base import GroupNorm, Prior, SpatialPrior, VectorMap
from torchlmk.priors.domains import Domain, Grid
from torchlmk.priors.smooth import Smooth
from torchlmk.space.conjugate import Map
from torchlmk.space.groups import Block
from torchlmk.space.vectors import as_real


@dataclass(frozen=True, eq=False)
class Term:
    block: Block  # with this term's prior alone
    index: int  # of the block
    _cache: dict[Any, Any] = field(default_factory=dict, repr=False)

    @property
    def given_weight(self) -> float | None:
        return None if self.block.prior is None else self.block.prior.weight

    @cached_property
    def domain(self) -> Domain | None:
        """Where its entries have neighbours."""
        prior = self.block.prior
        if not isinstance(prior, SpatialPrior) or self.block.level_set:
            return None
        return prior._domain(self.block.parameter.detach())

    @property
    def grid_dims(self) -> tuple[int, ...]:
        """The axes along which the block is, or may be, an even grid."""
        if isinstance(self.block.prior, SpatialPrior) or self.block.prior is None:
            return self.domain.dims if isinstance(self.domain, Grid) else ()
        return tuple(dim for dim, size in enumerate(self.block.parameter.shape) if size > 1)


class Quadratic(Term):
    """½‖x − x0‖² in the block's metric: the caller's, that of `Smooth`, or that of a level set."""

    @property
    def is_smoothness(self) -> bool:
        return isinstance(self.block.prior, Smooth)

    @property
    def has_open_length(self) -> bool:
        return isinstance(self.block.prior, Smooth) and not self.block.prior.length

    @property
    def is_even(self) -> bool:
        """Whether it has no weight map."""
        return self.block.prior is None or self.block.prior._shares is None

    def at_length(self, share: float, factor: float = 1.0) -> Block:
        """See `Block.smoothed`."""
        if (share, factor) not in self._cache:
            self._cache[share, factor] = self.block.smoothed(share, factor)
        return self._cache[share, factor]

    def gram(self, entries: Tensor, share: float) -> Tensor:
        """For a stated prior, on the block's entries as a vector of any precision."""
        level_set = self.block.level_set
        return level_set.gram(entries) if level_set else self._on_entries(self.at_length(share).gram, entries)

    def inverse_gram(self, entries: Tensor, share: float, factor: float) -> Tensor:
        """For `Smooth` at `factor` times its length, as a preconditioner. A level set needs none."""
        if self.block.level_set:
            return entries.clone()
        return self._on_entries(self.at_length(share, factor).inverse_gram, entries)

    def matrix(self, share: float) -> Tensor:
        """Of `gram`, in double precision on the CPU."""
        if self.block.level_set or share not in self._cache:
            device = self.block.parameter.device
            basis = torch.eye(self.block.shape.numel(), dtype=widest_dtype(device), device=device)
            self._cache[share] = on_host(torch.stack([self.gram(vector, share) for vector in basis]))
        return self._cache[share]

    def _on_entries(self, function: Map | None, entries: Tensor) -> Tensor:
        assert function is not None
        piece = entries.view(self.block.shape)
        piece = torch.complex(*piece.unbind(-1)) if self.block.parameter.is_complex() else piece
        return as_real(function(piece)).flatten()

    def reported(self, weight: float, share: float, piece: Tensor) -> Prior | None:
        """The prior with what the data have chosen."""
        prior, level_set = self.block.prior, self.block.level_set
        if prior is None:
            return None if self.block.facts else self.block.group.get("prior")
        length = level_set.state["length"] if level_set else self.at_length(share).length
        prior = prior._with(weight=weight or None, length=length)
        return prior if level_set is None else prior._with(values=level_set.values(piece).tolist())


class Nonsmooth(Term):
    """`TotalVariation`, `Sparse`, `Denoiser`, `Penalty` or the caller's own. All have a proximal map."""

    @property
    def prior(self) -> Prior:
        assert self.block.prior is not None
        return self.block.prior

    def prox(self, piece: Tensor, strength: float, warm: Any) -> tuple[Tensor, Any]:
        """The proximal point of the block's entries, and the `warm` start for the next one."""
        assert self.block.prox is not None
        with torch.no_grad():
            image, warm = self.block.prox(self.block.like_parameter(piece), strength, warm)
        return self.block.checked_image(image, f"The prior {self.prior!r}"), warm

    @cached_property
    def vector_map(self) -> VectorMap | None:
        """If R is known to be the sum of the lengths of vectors."""
        return self.prior._vector_map(self.block.parameter.detach())

    def apply(self, piece: Tensor) -> Tensor:
        """The `vector_map` on real numbers of any precision. The parts of complex ones become further components."""
        vectors = self._vectors(piece)
        return (torch.cat([vectors.real, vectors.imag]) if vectors.is_complex() else vectors).to(piece.dtype)

    def transposed(self, vectors: Tensor) -> Tensor:
        assert self.vector_map is not None
        image = self.vector_map.transposed(torch.complex(*vectors.chunk(2)) if self._image[1] else vectors)
        return as_real(image).to(vectors.dtype)

    @property
    def image_shape(self) -> torch.Size:
        """Of `apply`."""
        return self._image[0]

    @cached_property
    def matrix(self) -> Any:
        """Of `apply`, in double precision: a SciPy array for differences, and else a NumPy one."""
        parameter = self.block.parameter
        if self.domain is None:
            basis = torch.eye(self.block.shape.numel(), dtype=parameter.real.dtype, device=parameter.device)
            columns = [self.apply(vector.view(self.block.shape)).flatten() for vector in basis]
            return as_array(torch.stack(columns, 1))
        parts = np.eye(1 + parameter.is_complex())
        return sp.csr_array(sp.vstack([sp.kron(self.domain.matrix(parameter.shape), [part]) for part in parts]))

    @cached_property
    def _image(self) -> tuple[torch.Size, bool]:
        """Its shape, and whether the vectors are complex."""
        zeros = torch.zeros_like(as_real(self.block.parameter.detach()))
        return self.apply(zeros).shape, self._vectors(zeros).is_complex()

    def _vectors(self, piece: Tensor) -> Tensor:
        assert self.vector_map is not None
        return self.vector_map.apply(torch.complex(*piece.unbind(-1)) if self.block.parameter.is_complex() else piece)

    def group_norm(self) -> GroupNorm | None:
        """R as the implicit gradients take it."""
        return self.prior._group_norm(self.block.parameter.detach())

    def reported(self, weight: float, factor: float) -> Prior:
        """The prior with its `weight`, for a misfit that is `factor` times the scaled one."""
        return self.prior._with(weight=self.prior.weight or self.prior._scaled(weight, factor) or None)


def terms_of(block: Block, index: int) -> list[Quadratic | Nonsmooth]:
    return [(Quadratic if part.prox is None else Nonsmooth)(part, index) for part in block.summands or [block]]
