"""The inverse problems of the races, in the form that torchlmk takes and in the form that the peers take."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch

from torchlmk import DomainError
from torchlmk.problems import ct, doping, eit


@dataclass
class Problem:
    models: list
    data: list
    delta: list
    start: torch.Tensor
    tau: float
    error: Callable
    bounds: tuple | None = None
    metric: object = None
    #: All equations in one model, where the problem has a faster form of that than a loop over `models`.
    whole: tuple | None = None

    def __post_init__(self):
        self._root = None
        if callable(self.metric):
            self._root = torch.linalg.cholesky(self.metric(torch.eye(len(self.start), dtype=self.start.dtype)))

    def block_residual(self, index, x):
        """In units of its noise level, so that every equation has the weight that torchlmk gives it."""
        return ((self.models[index](x) - self.data[index]) / self.delta[index]).flatten()

    def residual(self, x):
        if self.whole:
            return ((self.whole[0](x) - self.whole[1]) / self.delta[0]).flatten()
        return torch.cat([self.block_residual(index, x) for index in range(len(self.models))])

    @property
    def noise(self):
        return math.sqrt(len(self.models))

    def unknown(self, z, clamp=True):
        """Peers work on Euclidean coordinates z of the step from the start, which gives them the same metric."""
        if self._root is not None:
            z = self._root @ z
        elif self.metric is not None:
            z = z / self.metric.sqrt()
        x = self.start + z.view_as(self.start)
        if not (self.bounds and clamp):
            return x
        # Unlike clamp itself, this keeps the gradient of an entry that starts on its bound.
        clamped = x.detach().clamp(*self.bounds)
        return torch.where(clamped == x, x, clamped)

    def measure(self, x):
        with torch.no_grad():
            try:
                return bool(self.residual(x).norm() <= self.tau * self.noise), self.error(x)
            except DomainError:
                return False, math.inf


def computed_tomography(seed):
    scan = ct.make_experiment(128, views=180, blocks=18, seed=seed)
    whole = scan.scanner.equation(scan.counts, torch.cat(scan.blocks))
    return Problem(scan.models, scan.data, scan.delta, scan.initial, 1.5, scan.error, scan.bounds, whole=whole)


def impedance_tomography(seed):
    tank = eit.block_problem(seed=seed)

    def error(x):
        return float((x - tank.truth).norm() / tank.truth.norm())

    return Problem(tank.models, tank.data, tank.delta, tank.x0, 2.0, error, metric=tank.metric)


def doping_densities(seed):
    case = doping.make_experiment(seed=seed, measurement="density")
    return Problem(case.models, case.data, case.delta, case.initial, 2.0, case.error, case.bounds, case.device.weights)
