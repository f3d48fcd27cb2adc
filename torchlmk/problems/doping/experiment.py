"""The set-up of the paper's experiment."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchlmk
from torchlmk.problems.doping.device import Device, Measurement
from torchlmk.problems.doping.refinement import refined_device

DATA_ELEMENTS = 8000


def true_gamma(points: Tensor) -> Tensor:
    """The γ to be found, at points of shape (n, 2): a smooth step from 9 down to 1 across an S-shaped curve."""
    x, y = points.unbind(-1)
    return 1 + 8 * torch.sigmoid(-25 * (y - 0.3 - 0.55 * torch.sigmoid(-12 * (x - 0.5))))


@dataclass(frozen=True)
class Experiment:
    """An inverse doping problem with a known answer.

    Attributes:
        device: The device on the mesh of the inversion.
        models: The F_i.
        data: The noisy measurement of each contact.
        delta: The norm of each measurement's noise.
        initial: The initial guess.
        truth: The true γ at `device.points`.
        bounds: The range allowed for γ.
    """

    device: Device
    models: list[torch.nn.Module]
    data: list[Tensor]
    delta: list[float]
    initial: Tensor
    truth: Tensor
    bounds: tuple[float, float] = (0.1, 10.0)

    def error(self, gamma: Tensor) -> float:
        """The relative L² error of γ."""
        weights = self.device.weights
        return math.sqrt(weights @ (gamma.detach() - self.truth).square() / (weights @ self.truth.square()))

    def solve(self, method: str = "lmk", **options: Any) -> "torchlmk.Result":
        """`torchlmk.solve` with the paper's settings (τ = 2, three CG steps, L²), which `options` override."""
        paper: dict[str, Any] = dict(delta=self.delta, tau=2.0, bounds=self.bounds, metric=self.device.weights)
        paper |= {"cg_steps": 3} if method == "lmk" else {"lr": 1.0}
        return torchlmk.solve(self.models, self.data, self.initial, method=method, **(paper | options))


@functools.cache
def _data_device() -> Device:
    return refined_device(true_gamma, DATA_ELEMENTS)


def _exact_data(device: Device, measurement: Measurement) -> list[Tensor]:
    """What `device` would measure, computed on the adaptively refined mesh."""
    fine = _data_device()
    gamma = true_gamma(fine.points)
    data = [model(gamma) for model in fine.models(measurement)]
    if measurement == "current":
        return data
    at, known_at = device.sensor_points[:, 0].numpy(), fine.sensor_points[:, 0].numpy()
    densities = [np.interp(at, known_at, (values / fine.sensor_weights.sqrt()).numpy()) for values in data]
    return [torch.from_numpy(density) * device.sensor_weights.sqrt() for density in densities]


def make_experiment(
    *, seed: int = 0, noise: float = 0.05, resolution: int = 32, measurement: Measurement = "current"
) -> Experiment:
    """Set up the paper's experiment: data from an adaptive mesh of about 8,000 triangles, and the guess 9 − 8y.

    Args:
        seed: Chooses the direction of the noise.
        noise: Each measurement y_i gets an error of norm exactly δ_i = noise·‖y_i‖.
        resolution: The inversion runs on 2·resolution² triangles.
        measurement: "current" or "density"; see `Device.models`.
    """
    if not 0 <= noise < math.inf:
        raise ValueError(f"noise must be a finite number of at least 0, got {noise!r}")
    device = Device(resolution)
    models = device.models(measurement)
    generator = np.random.default_rng(seed)
    data, delta = [], []
    for exact in _exact_data(device, measurement):
        direction = torch.from_numpy(generator.standard_normal(exact.shape))
        delta.append(noise * float(exact.norm()))
        data.append(exact + delta[-1] * direction / direction.norm())
    return Experiment(device, models, data, delta, 9 - 8 * device.points[:, 1], true_gamma(device.points))
