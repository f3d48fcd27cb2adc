"""Blocks of current patterns as the equations of a Kaczmarz method."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchlmk.fem import H1Metric
from torchlmk.problems.eit.model import ElectrodeModel
from torchlmk.problems.eit.phantoms import random_inclusions
from torchlmk.problems.eit.simulation import pixels_at, standard_patterns
from torchlmk.problems.eit.tank import Tank


class PatternBlock(torch.nn.Module):
    """One equation: log σ, on the nodes or the triangles, to the voltages of shape (patterns, measurements).

    Args:
        model: Blocks that share a model share its factorization.
        currents: Shape (electrodes, patterns), or (electrodes,) for one pattern.
        patterns: The measurement patterns, of shape (electrodes, measurements).
        contact_impedance: One value, or one for each electrode. An `nn.Parameter` makes it an unknown.
    """

    currents: Tensor
    patterns: Tensor

    def __init__(
        self, model: ElectrodeModel, currents: ArrayLike, patterns: ArrayLike, contact_impedance: Tensor | float
    ) -> None:
        super().__init__()
        self.model, self.contact_impedance = model, contact_impedance
        for name, values in (("currents", currents), ("patterns", patterns)):
            matrix = torch.tensor(np.asarray(values), dtype=torch.float64)
            if matrix.ndim not in (1, 2) or len(matrix) != model.tank.num_electrodes:
                raise ValueError(
                    f"{name} must have a row for each of {model.tank.num_electrodes} electrodes, "
                    f"got shape {tuple(matrix.shape)}"
                )
            self.register_buffer(name, matrix.reshape(len(matrix), -1))

    def forward(self, log_conductivity: Tensor) -> Tensor:
        potentials = self.model(log_conductivity.exp(), self.contact_impedance, self.currents)
        return potentials @ self.patterns.to(potentials)


@dataclass(frozen=True, eq=False)
class BlockProblem:
    """The arguments of `solve(models, data, x0, delta=delta, metric=metric)`, and the true log σ on the nodes."""

    tank: Tank
    models: list[PatternBlock]
    data: list[Tensor]
    delta: list[float]
    x0: Tensor
    metric: H1Metric
    truth: Tensor


def block_problem(*, blocks: int = 8, noise: float = 1e-3, seed: int = 0, tank: Tank | None = None) -> BlockProblem:
    """A simulated tank with a known noise level and no model error, for comparing optimizers.

    Args:
        blocks: The number of equations. Block i has the current patterns i, i + blocks, i + 2·blocks and so on.
        noise: The norm of each block's noise, relative to that of its voltages.
        seed: Decides the noise and the three inclusions, whose conductivity is 5 times or a fifth of the water's.
        tank: By default a coarse unit disc with 16 electrodes.
    """
    tank = tank or Tank.disc(16, spacing=0.08)
    currents, patterns = standard_patterns(tank.num_electrodes)
    if blocks not in range(1, currents.shape[1] + 1):
        raise ValueError(f"blocks must be a whole number from 1 to {currents.shape[1]}, got {blocks!r}")
    if not 0 <= noise < np.inf:
        raise ValueError(f"noise must be a finite number of at least 0, got {noise!r}")
    random = np.random.default_rng(seed)
    labels, _ = random_inclusions(tank.inside, 3, random)
    truth = torch.from_numpy(np.log([1, 0.2, 5])[pixels_at(labels, tank.points)])
    model = ElectrodeModel(tank)
    models = [PatternBlock(model, currents[:, i::blocks], patterns, 0.01 * tank.radius) for i in range(blocks)]
    exact = [block(truth) for block in models]
    delta = [noise * voltages.norm().item() for voltages in exact]
    errors = [torch.from_numpy(random.normal(size=voltages.shape)) for voltages in exact]
    data = [voltages + size * error / error.norm() for voltages, size, error in zip(exact, delta, errors, strict=True)]
    return BlockProblem(
        tank, models, data, delta, torch.zeros_like(truth), H1Metric(tank.mesh, 0.1 * tank.radius), truth
    )
