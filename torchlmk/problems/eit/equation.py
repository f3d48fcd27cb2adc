"""All patterns as one equation, weighted so that every kind of error becomes white noise of size 1."""

import numpy as np
import scipy.linalg as la
import torch
from torch import Tensor

from torchlmk.problems.eit.model import ElectrodeModel
from torchlmk.problems.eit.redundancy import Change

# Errors that repeating a pattern does not average out. Resistances are in units of the water's resistivity.
CONTACT_DRIFT = 0.003
GAIN_ERROR = 0.003
MODEL_ERROR = 0.003  # relative to the change
LEAST_ERROR = 1e-5


def _shared_covariance(change: Change) -> np.ndarray:
    driven, sensed, values = change.driven, change.sensed, change.values
    by_electrode = [
        (CONTACT_DRIFT * driven, sensed),
        (GAIN_ERROR * driven, driven @ values),
        (GAIN_ERROR * sensed @ values.T, sensed),
    ]
    effects = np.concatenate(
        [(left[:, :, None] * right[:, None]).reshape(-1, values.size) for left, right in by_electrode]
    )
    return effects.T @ effects + (MODEL_ERROR**2 * np.mean(values**2) + LEAST_ERROR**2) * np.eye(values.size)


def _reciprocity_defect(change: Change, covariance: np.ndarray) -> float:
    """The mean square of ΔR − ΔRᵀ, as far as both are measured, over what `covariance` expects of it."""
    left, cosines, right = np.linalg.svd(change.driven.T @ change.sensed, full_matrices=False)
    first, second = np.triu_indices(int(np.sum(cosines > 1 - 1e-9)), 1)
    if not first.size:
        return 1.0
    tests = left.T[first, :, None] * right[second, None] - left.T[second, :, None] * right[first, None]
    tests = tests.reshape(first.size, -1)
    defects = tests @ change.values.ravel()
    return float(defects @ np.linalg.solve(tests @ covariance @ tests.T, defects) / first.size)


class DifferenceEquation:
    """Maps a conductivity, relative to the reference's water, to the weighted misfit of the change that it causes."""

    def __init__(self, model: ElectrodeModel, contact: float, change: Change) -> None:
        covariance = change.covariance + _shared_covariance(change)
        covariance *= max(1.0, _reciprocity_defect(change, covariance))
        whitening = la.solve_triangular(la.cholesky(covariance, lower=True), np.eye(len(covariance)), lower=True)
        self._model, self._contact = model, contact
        self._driven, self._sensed = torch.from_numpy(change.driven), torch.from_numpy(change.sensed)
        self._whitening = torch.from_numpy(whitening)
        self._target = self._transfer(torch.ones((), dtype=torch.float64)) + torch.from_numpy(change.values).flatten()
        self.rows = len(covariance)

    def __call__(self, conductivity: Tensor, resistivity: Tensor) -> Tensor:
        """The residual, where the whole tank's `resistivity` has drifted by that factor since the reference."""
        return self._whitening @ (resistivity * self._transfer(conductivity) - self._target)

    def _transfer(self, conductivity: Tensor) -> Tensor:
        return self._model.transfer(conductivity, self._contact, self._driven, self._sensed).flatten()
