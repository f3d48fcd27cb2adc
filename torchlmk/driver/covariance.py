"""Correlated noise, as a map that makes a residual's noise independent and of the variance 1."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchlmk.devices import on_host
from torchlmk.driver.tensors import as_tensor
from torchlmk.errors import MisuseError


def by_equation(noise_cov: Any, count: int) -> list[Any]:
    """A matrix or a callable for each. One callable serves all equations, and one matrix a single one."""
    if callable(noise_cov) and not isinstance(noise_cov, torch.nn.ModuleList):
        return [noise_cov] * count
    listed = [noise_cov] if getattr(noise_cov, "ndim", None) == 2 or not hasattr(noise_cov, "__len__") else noise_cov
    if len(listed) != count:
        raise ValueError(
            f"noise_cov has {len(listed)} entries, but there are {count} models. Give a list with a matrix or a "
            "callable for each."
        )
    return [c if callable(c) else as_tensor(c, f"noise_cov[{k}]", keeps_graph=True) for k, c in enumerate(listed)]


def whitening(covariance: Any, values: Tensor, mask: Tensor | None, name: str) -> Callable[[Tensor], Tensor]:
    """For residuals like the data `values`; with a `mask`, for those that it keeps."""
    if callable(covariance):
        if mask is not None:
            raise MisuseError(f"{name} is a callable, which cannot leave out missing data. Give a matrix.")
        return lambda residual: _checked(covariance(residual), name)
    if covariance.shape != (values.numel(),) * 2 or (covariance.is_complex() and not values.is_complex()):
        raise MisuseError(
            f"{name} must be a {'' if values.is_complex() else 'real '}matrix with a row and a column for each of the "
            f"{values.numel()} entries of its data, got the shape {tuple(covariance.shape)}. Independent errors go in "
            "noise_std."
        )
    if mask is not None:
        covariance = covariance[kept := mask.flatten().to(covariance.device)][:, kept]
    factor = _cholesky(covariance, name).to(values)
    return lambda residual: torch.linalg.solve_triangular(factor, residual.to(factor).reshape(-1, 1), upper=False).view(
        residual.shape
    )


def _cholesky(covariance: Tensor, name: str) -> Tensor:
    eps = torch.finfo(covariance.dtype).eps
    matrix = on_host(covariance)
    sizes = matrix.diagonal().abs().sqrt()
    if not (matrix.isfinite().all() and ((matrix - matrix.mH).abs() <= eps**0.5 * sizes * sizes[:, None]).all()):
        raise MisuseError(f"{name} must be finite and symmetric. Pass the covariance itself, and no factor of it.")
    factor, failed_at = torch.linalg.cholesky_ex(matrix)
    # A singular matrix may pass by rounding, and would then amplify that rounding.
    if failed_at or (factor.diagonal().real.square() <= 4 * len(matrix) ** 0.5 * eps * sizes**2).any():
        values = torch.linalg.eigvalsh(matrix)
        raise MisuseError(
            f"{name} is not positive definite: its eigenvalues reach from {values[0]:.3g} to {values[-1]:.3g}. Add the "
            "variance of the independent part of the noise to its diagonal."
        )
    return factor


def _checked(whitened: Any, name: str) -> Tensor:
    if not isinstance(whitened, Tensor):
        raise MisuseError(f"{name} must return the whitened residual as a tensor, got {type(whitened).__name__}.")
    return whitened
