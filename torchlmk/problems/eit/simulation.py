"""Simulated tanks, measured by an imperfect instrument."""

from dataclasses import dataclass

import numpy as np
import torch
from skfem import MeshTri

from torchlmk.problems.eit.measurement import Measurement
from torchlmk.problems.eit.model import ElectrodeModel
from torchlmk.problems.eit.phantoms import random_inclusions
from torchlmk.problems.eit.tank import PIXELS, Tank


@dataclass(frozen=True, eq=False)
class Simulation:
    """The measurements of a tank with inclusions (`data`) and without (`reference`), and its labels (`truth`)."""

    data: Measurement
    reference: Measurement
    truth: np.ndarray


def standard_patterns(num_electrodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Currents between neighbours and from all to four hubs, and voltages between neighbours.

    From 32 electrodes on, only every second one carries current, as in the challenge.
    """
    identity = np.eye(num_electrodes)
    active = list(range(0, num_electrodes, 2 if num_electrodes >= 32 else 1))
    pairs = list(zip(active, active[1:] + active[:1], strict=True))
    pairs += [(source, hub) for hub in active[:: -(-len(active) // 4)] for source in active if source != hub]
    currents = np.stack([identity[source] - identity[sink] for source, sink in pairs], axis=1)
    return currents, identity[:, :-1] - identity[:, 1:]


def pixels_at(image: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The pixels under points of shape (2, n) in [−1, 1]²."""
    column, row = ((1 + points * [[1], [-1]]) * PIXELS / 2).astype(int).clip(0, PIXELS - 1)
    return image[row, column]


def _as_built(tank: Tank, error: float, random: np.random.Generator) -> Tank:
    """The tank on a finer mesh, slightly out of shape, with every electrode a little off its place and size."""
    points = tank.points
    moved = points + error * 0.003 * random.normal(size=(2, 3)) @ np.stack([*points**2, points[0] * points[1]])
    for edges in tank.electrodes:
        ends = points[:, edges]
        middle = ends.mean(axis=(1, 2))[:, None]
        along = np.linalg.svd(ends.reshape(2, -1) - middle)[0][:, :1]
        width = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=0).sum()
        shift = 0.02 * width * random.normal() + random.normal(0.08, 0.03) * along.T @ (points - middle)
        moved += error * along * shift * np.exp(-((((points - middle) ** 2).sum(axis=0) / (0.9 * width) ** 2) ** 2))
    mesh = tank.mesh
    # Refinement numbers the new nodes after the old ones, in the order of the edges that they halve.
    electrodes = [
        np.r_[edges.ravel(), points.shape[1] + np.flatnonzero(np.isin(mesh.facets, edges).all(axis=0))]
        for edges in tank.electrodes
    ]
    built = Tank(MeshTri(moved * tank.radius + tank.centre[:, None], mesh.t).refined(), electrodes)
    built.centre, built.radius = tank.centre, tank.radius
    return built


def simulate(tank: Tank, *, seed: int = 0, inclusions: int | None = None, error: float = 1.0) -> Simulation:
    """Measure a tank with random inclusions, on a finer mesh than its own.

    The errors are of the kinds and sizes seen in the challenge's data: misplaced electrodes, uneven contacts, gains
    of channels and current sources, a source that sags under load, crosstalk, drift of these and of the water
    between the two measurements, and noise with outliers.

    Args:
        tank: The tank as the reconstruction will know it.
        seed: Decides the inclusions and the errors.
        inclusions: How many to place; by default 1 to 4.
        error: Scales all errors; 0 leaves only the difference between the meshes.
    """
    if not 0 <= error <= 3:
        raise ValueError(f"error must be from 0 to 3, got {error!r}")
    random = np.random.default_rng(seed)
    count = random.choice([1, 2, 2, 3, 3, 4]) if inclusions is None else inclusions
    truth, relative = random_inclusions(tank.inside, count, random)
    model = ElectrodeModel(_as_built(tank, error, random))
    currents, patterns = standard_patterns(tank.num_electrodes)
    rows, sources, sinks = np.arange(currents.shape[1]), currents.argmax(axis=0), currents.argmin(axis=0)

    def errors(size: float, shape: tuple[int, ...] = (tank.num_electrodes,)) -> np.ndarray:
        return error * size * random.normal(size=shape)

    contact, gains, strengths = 1e-3 * tank.radius * np.exp(errors(0.5)), 1 + errors(0.008), 1 + errors(0.025)
    crosstalk = np.eye(tank.num_electrodes) + errors(3e-4, (tank.num_electrodes,) * 2)
    middles = model.tank.points[:, model.tank.mesh.t].mean(axis=1)
    measurements = []
    for conductivity in (pixels_at(relative, middles), 1.0):
        water = np.exp(errors(0.03, ()) + errors(1.5e-3, (2,)) @ middles)
        impedance = torch.from_numpy(contact * np.exp(errors(0.15)))
        resistance = model(torch.from_numpy(water * conductivity), impedance, np.eye(tank.num_electrodes)).numpy()
        potentials = currents.T @ resistance
        potentials -= potentials[rows, sinks, None]
        load = potentials[rows, sources, None]
        potentials *= (strengths + errors(3e-4))[sources, None] / (1 + error * 0.006 * load)
        # The instrument reads amplitudes against the sink, so the part that is out of phase bends small readings.
        potentials = np.hypot(potentials + error * 0.08, error * 0.02 * load) @ crosstalk * (gains + errors(1e-4))
        noise = error * 6e-5 * random.standard_t(3, size=potentials.shape)
        voltages = (potentials + noise) @ patterns
        measurements.append(Measurement(currents, patterns, voltages + errors(8e-5, voltages.shape)))
    return Simulation(measurements[0], measurements[1], truth)
