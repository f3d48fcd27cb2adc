"""What an earlier measurement says of an unknown."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlmk.devices import on_host
from torchlmk.priors.base import Prior


class Gaussian(Prior):
    """The unknown is known to be `mean`, give or take `std`. This adds ½‖(x − mean)/std‖² to the objective.

    It is a fact, so it has no weight, and no estimate of the noise rescales it. Nothing else regularizes that unknown,
    unless a list adds further priors.

    Args:
        mean: A number, or an array that broadcasts to the unknown.
        std: The same. Infinity says that nothing is known of an entry. For a complex one it is that of each part.
        cov: In place of `std`, the covariance matrix of all entries of a real unknown, flattened.
    """

    def __init__(self, mean: Any, std: Any = None, *, cov: Any = None) -> None:
        super().__init__()
        if (std is None) == (cov is None):
            raise ValueError("Gaussian takes the mean, and either std or cov.")
        self.mean = _as_numbers("mean", mean)
        self.std = None if std is None else _as_numbers("std", std)
        self.cov = None if cov is None else _as_numbers("cov", cov)
        if not self.mean.isfinite().all():
            raise ValueError(f"The mean of Gaussian must be finite, got {mean!r:.200}.")
        if self.std is not None and (self.std.is_complex() or not (self.std > 0).all() or self.std.isinf().all()):
            raise ValueError(
                f"The std of Gaussian must be above 0, and finite somewhere; got {std!r:.200}. To fix a value, give it "
                "equal bounds."
            )
        self._root = None if self.cov is None else _root_of(self.cov.detach())

    def _for(self, parameter: Tensor) -> "Gaussian":
        count, shape = parameter.numel(), tuple(parameter.shape)
        for name, given in ("mean", self.mean), ("std", self.std):
            try:
                torch.empty(() if given is None else given.shape, device="meta").expand(shape)
            except RuntimeError:
                raise ValueError(
                    f"The {name} of Gaussian does not broadcast to its unknown's shape {shape}. Give one number, or "
                    "one for each entry; with several unknowns, give the prior under a name."
                ) from None
        if self.cov is not None and (parameter.is_complex() or len(self.cov) != count):
            raise ValueError(f"The cov of Gaussian needs a real unknown with {len(self.cov)} entries, got {shape}.")
        if self.mean.is_complex() and not parameter.is_complex():
            raise ValueError("The mean of Gaussian is complex, but its unknown is real. Start from a complex x0.")
        return self

    def _residual(self, x: Tensor) -> Tensor:
        """Standard normal, with an entry for each that is known. It has the graphs of all that was given."""
        offset, like = x - self.mean.to(x), x.real
        if self.std is not None:
            stds = self.std.to(like).expand(x.shape)
            return offset[stds < math.inf] / stds[stds < math.inf]
        assert self.cov is not None and self._root is not None
        root = torch.linalg.cholesky(self.cov) if self.cov.requires_grad else self._root
        return torch.linalg.solve_triangular(root.to(like), offset.reshape(-1, 1), upper=False)


def _as_numbers(name: str, value: Any) -> Tensor:
    """The caller's very tensor, which training may go on changing."""
    try:
        tensor = value if isinstance(value, Tensor) else torch.from_numpy(np.array(value))
    except (TypeError, ValueError):
        raise TypeError(f"The {name} of Gaussian must be a number or an array, got {value!r:.200}.") from None
    return tensor if tensor.is_floating_point() or tensor.is_complex() else on_host(tensor)


def _root_of(cov: Tensor) -> Tensor:
    is_square = cov.ndim == 2 and cov.shape == cov.T.shape and not cov.is_complex()
    if is_square and (cov - cov.T).abs().max() <= 1e-5 * cov.abs().max():
        root, failure = torch.linalg.cholesky_ex(on_host(cov))
        if not failure:
            return root
    raise ValueError(
        f"The cov of Gaussian must be a real matrix that is symmetric and positive definite, got {cov!r:.200}. For "
        "independent entries, give std."
    )
