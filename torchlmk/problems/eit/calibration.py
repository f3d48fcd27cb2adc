"""What the water-only measurement says about the contacts and the instrument."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import spsolve

from torchlmk.problems.eit.measurement import Measurement
from torchlmk.problems.eit.model import ElectrodeModel

# The range of σz, in radii.
CONTACTS = (1e-4, 1.0)
# Expected sizes: the misfit, the gains of patterns and channels, and the common mode and series resistance.
MISFIT, PATTERN_GAIN, CHANNEL_GAIN, COMMON_MODE, SERIES = 0.01, 0.05, 0.01, 1.0, 0.3


@dataclass(frozen=True, eq=False)
class Calibration:
    """The voltages are about `currents.T @ R @ patterns`, with the resistance matrix R at a conductivity of 1.

    Attributes:
        water: The conductivity of the water.
        contact: The contact impedance times `water`.
        currents: The current patterns times their gains, divided by `water`.
        patterns: The measurement patterns times the gains of the channels.
        misfit: The share of the reference that the calibrated model misses.
    """

    water: float
    contact: float
    currents: np.ndarray
    patterns: np.ndarray
    misfit: float


def _fit_water(model: ElectrodeModel, reference: Measurement) -> tuple[float, float, np.ndarray]:
    """The resistivity and contact of the best uniform tank, and its potentials."""
    measured = np.isfinite(reference.voltages)
    voltages = reference.voltages[measured]
    one, identity = torch.ones((), dtype=torch.float64), np.eye(model.tank.num_electrodes)

    def fit(log_contact: float) -> tuple[float, float, np.ndarray]:
        potentials = reference.currents.T @ model(one, np.exp(log_contact) * model.tank.radius, identity).numpy()
        predicted = (potentials @ reference.patterns)[measured]
        scale = predicted @ voltages / (predicted @ predicted)
        return float(np.linalg.norm(scale * predicted - voltages) / np.linalg.norm(voltages)), scale, scale * potentials

    best = minimize_scalar(lambda x: fit(x)[0], bounds=np.log(CONTACTS), method="bounded", options={"xatol": 0.3}).x
    misfit, resistivity, potentials = fit(best)
    if not (misfit < 0.6 and resistivity > 0):
        cause = "have the opposite sign" if misfit < 0.6 else f"are missed by {misfit:.0%}"
        raise ValueError(
            f"the reference does not look like water in this tank: its voltages {cause}; "
            "check the tank, and the order and signs of the patterns"
        )
    return resistivity, float(np.exp(best) * model.tank.radius), potentials


def calibrate(model: ElectrodeModel, reference: Measurement) -> Calibration:
    """Fit the water, the contacts, and a gain for each current pattern and each channel."""
    resistivity, contact, potentials = _fit_water(model, reference)
    currents, patterns = reference.currents.T, reference.patterns
    measured = np.flatnonzero(np.isfinite(reference.voltages))
    size = np.sqrt(np.nanmean(reference.voltages**2))
    num_patterns, num_electrodes = currents.shape
    # Instruments measure against the sink, so that a channel's gain acts on a large common mode.
    sinks = np.maximum(-currents, 0)
    potentials -= (potentials * sinks).sum(axis=1, keepdims=True) / sinks.sum(axis=1, keepdims=True).clip(1e-300)
    into, out_of = resistivity * np.maximum(currents, 0), resistivity * np.minimum(currents, 0)
    counts = [num_patterns] * 2 + [num_electrodes] * 3
    spreads = np.repeat([PATTERN_GAIN, COMMON_MODE * potentials.std(), CHANNEL_GAIN, SERIES, SERIES], counts)
    by_pattern = sp.kron(sp.identity(num_patterns), np.ones((num_electrodes, 1)), format="csr")
    by_electrode = sp.kron(np.ones((num_patterns, 1)), sp.identity(num_electrodes), format="csr")
    measure = sp.kron(sp.identity(num_patterns), sp.csr_matrix(patterns.T), format="csr")[measured] / (MISFIT * size)
    unknowns = np.zeros(spreads.size)
    for _ in range(4):  # The model is nearly linear in these few unknowns.
        strength, common, gain, source, sink = np.split(unknowns * spreads, np.cumsum(counts)[:-1])
        strength, gain = 1 + strength[:, None], 1 + gain
        ideal = potentials + common[:, None] + source * into + sink * out_of
        both = strength * gain
        residual = ((both * ideal) @ patterns - reference.voltages).ravel()[measured] / (MISFIT * size)
        slopes = (gain * ideal, both, strength * ideal, both * into, both * out_of)
        spread = [by_pattern] * 2 + [by_electrode] * 3
        columns = [sp.diags(slope.ravel()) @ ones for slope, ones in zip(slopes, spread, strict=True)]
        jacobian = measure @ sp.hstack(columns, format="csr") @ sp.diags(spreads)
        normal = (jacobian.T @ jacobian + sp.identity(unknowns.size)).tocsc()
        unknowns -= spsolve(normal, jacobian.T @ residual + unknowns)
    return Calibration(
        water=float(1 / (resistivity * strength.mean())),
        contact=contact,
        currents=resistivity * (strength * currents).T,
        patterns=gain[:, None] * patterns,
        misfit=float(MISFIT * np.sqrt(np.mean(residual**2))),
    )
