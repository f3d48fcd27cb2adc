"""From a measurement and its water-only reference to a conductivity and its segmentation."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from torchlmk import LMKOptimizer, Status
from torchlmk.problems.eit.calibration import calibrate
from torchlmk.problems.eit.equation import DifferenceEquation
from torchlmk.problems.eit.levelset import LevelSet, mixture, resistivity, segment
from torchlmk.problems.eit.measurement import Measurement
from torchlmk.problems.eit.model import ElectrodeModel
from torchlmk.problems.eit.redundancy import estimate_change
from torchlmk.problems.eit.tank import Tank

# For each step of the search: the softness of edges, the weight of the unknowns' norm, and α. The last two are in
# units of the residual's mean square, so that both fall as the fit improves.
SEARCH = np.geomspace((0.35, 2.0, 3.0), (0.07, 5.0, 8.0), 12)
SHARPEST, SHARPENING, RELAXATION = 0.05, 0.85, 0.7
CG_STEPS, TAU, MAX_CYCLES = 15, 1.05, 12
# The mean square of the noise is believed within these limits; 1 is what the equation's weights expect.
NOISE_RANGE = (0.1, 25.0)
# Above this misfit, what the search has left is no noise.
MOST_MISFIT = 2.0
# The equation's weights are a dense matrix of this order.
MOST_ROWS = 4096
# With fewer rows than this the penalty is scaled down, or it would outweigh the data.
FEW_ROWS = 150


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """What `reconstruct` found. Images have 256×256 pixels, with row 0 at the top and column 0 at the left.

    Attributes:
        conductivity: In the data's units of current over voltage. Pixels outside the tank hold `water`.
        segmentation: 0 for water (and outside the tank), 1 for resistive and 2 for conductive inclusions.
        water: The conductivity of the water.
        status: `CONVERGED` if the discrepancy principle ended the run, at a misfit of at most 2.
        cycles: The steps taken, those of the search included.
        misfit: The root mean square of the weighted residual: about 1 if the model explains the data.
        reference_misfit: The share of the reference that water in this tank does not explain.
        seconds: The time taken.
    """

    conductivity: np.ndarray
    segmentation: np.ndarray
    water: float
    status: Status
    cycles: int
    misfit: float
    reference_misfit: float
    seconds: float


class _Fit:
    """The unknowns, and the two runs of the optimizer that move them."""

    def __init__(self, equation: DifferenceEquation, level_set: LevelSet) -> None:
        self.equation, self.level_set = equation, level_set
        self.shape = torch.zeros(level_set.num_nodes, dtype=torch.float64, requires_grad=True)
        self.materials = torch.zeros(3, dtype=torch.float64, requires_grad=True)
        self.softness, self.weight, self.scale = float(SEARCH[0, 0]), 0.0, 1.0
        self.share = min(1.0, equation.rows / FEW_ROWS)

    def misfit(self) -> Tensor:
        conductivity = self.level_set.on_triangles(self.shape, self.materials, self.softness)
        return self.equation(conductivity, resistivity(self.materials))

    def mean_square(self) -> float:
        with torch.no_grad():
            return self.misfit().square().mean().item()

    def level(self) -> float:
        """The unit of the penalty and of α."""
        return max(self.mean_square(), NOISE_RANGE[0]) * self.share

    def residual(self) -> tuple[Tensor, ...]:
        pull = math.sqrt(self.weight)
        return self.scale * self.misfit(), pull * self.shape, pull * self.materials

    def search(self) -> None:
        """Let inclusions form while their edges are soft."""
        optimizer = LMKOptimizer([self.shape, self.materials], alpha=1.0, cg_steps=CG_STEPS)
        for softness, weight, alpha in SEARCH.tolist():
            # Dividing the residual by √α is the same as changing α.
            self.scale = 1 / math.sqrt(alpha * self.level())
            self.softness, self.weight = softness, weight / alpha
            optimizer.step(self.residual)

    def sharpen(self) -> LMKOptimizer:
        """Sharpen the edges and relax the penalty until the residual, penalty included, is within the noise."""
        _, weight, alpha = SEARCH[-1].tolist()
        # What the search left is taken for noise, model error included.
        noise, level = float(np.clip(self.mean_square(), *NOISE_RANGE)), self.level()
        delta = math.sqrt(self.equation.rows * noise / level)
        optimizer = LMKOptimizer([self.shape, self.materials], delta=delta, tau=TAU, alpha=alpha, cg_steps=CG_STEPS)
        self.weight, self.scale = weight, 1 / math.sqrt(level)
        while optimizer.status is Status.RUNNING and optimizer.cycle < MAX_CYCLES:
            self.softness = max(SHARPEST, SHARPENING * self.softness)
            optimizer.step(self.residual)
            self.weight *= RELAXATION
        return optimizer


@contextmanager
def _one_thread() -> Iterator[None]:
    """The operations are too small to share out, and on a busy machine waiting for threads costs tenfold."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1, user_api="blas"):
            yield
    finally:
        torch.set_num_threads(threads)


def _in_single_precision(measurement: Measurement) -> Measurement:
    """Round to 24 bits, far below any noise, so that a file gives the same result in float32 as in float64."""
    parts = map(np.frexp, (measurement.currents, measurement.patterns, measurement.voltages))
    return Measurement(*(np.ldexp(digits.astype(np.float32).astype(np.float64), power) for digits, power in parts))


def _comparable(data: Measurement, reference: Measurement) -> tuple[np.ndarray, Measurement]:
    """The data's voltages at the strength of the reference's currents, and the reference where both were measured."""
    overlap = (data.currents * reference.currents).sum(axis=0)
    strength = np.divide(overlap, (reference.currents**2).sum(axis=0), out=np.ones_like(overlap), where=overlap > 0)
    voltages = data.voltages / strength[:, None]
    return voltages, replace(reference, voltages=np.where(np.isnan(voltages), np.nan, reference.voltages))


def _check_inputs(tank: Tank, data: Measurement, reference: Measurement) -> None:
    """Raise ValueError unless the three belong together."""
    data.check_reference(reference)
    if len(data.currents) != tank.num_electrodes:
        raise ValueError(f"the data have {len(data.currents)} electrodes, and the tank has {tank.num_electrodes}")
    ranks = [min(tank.num_electrodes - 1, count) for count in data.voltages.shape]
    if math.prod(ranks) > MOST_ROWS:
        ranks = [int(np.linalg.matrix_rank(patterns)) for patterns in (data.currents, data.patterns)]
    if math.prod(ranks) > MOST_ROWS:
        raise ValueError(
            f"{ranks[0]} independent current patterns times {ranks[1]} measurements is more than {MOST_ROWS}; "
            "use fewer patterns, or solve with PatternBlock"
        )


def water_misfit(tank: Tank, data: Measurement, reference: Measurement) -> float:
    """As `Reconstruction.reference_misfit`, had the two been swapped."""
    with _one_thread():
        return calibrate(ElectrodeModel(tank), _comparable(reference, data)[1]).misfit


def reconstruct(tank: Tank, data: Measurement, reference: Measurement) -> Reconstruction:
    """Find resistive and conductive inclusions in a tank of water.

    Args:
        tank: The geometry.
        data: The measurement with the inclusions. Only voltages that the reference has too are used.
        reference: The same measurement with water only.
    """
    start = time.perf_counter()
    _check_inputs(tank, data, reference)
    voltages, reference = _comparable(_in_single_precision(data), _in_single_precision(reference))
    with _one_thread():
        model = ElectrodeModel(tank)
        calibration = calibrate(model, reference)
        change = estimate_change(calibration, voltages, reference.voltages)
        fit = _Fit(DifferenceEquation(model, calibration.contact, change), LevelSet(tank))
        fit.search()
        optimizer = fit.sharpen()
        materials = fit.materials.detach()
        image = tank.image(fit.level_set.function(fit.shape.detach()).numpy())
        relative = mixture(torch.from_numpy(np.nan_to_num(image))[None], materials, fit.softness).numpy()
        misfit = math.sqrt(fit.mean_square())
    status = Status.MAX_CYCLES if optimizer.status is Status.RUNNING else optimizer.status
    water = calibration.water / resistivity(materials).item()
    return Reconstruction(
        conductivity=water * np.where(tank.inside, relative, 1.0),
        segmentation=segment(image),
        water=water,
        status=Status.STALLED if optimizer.converged and misfit > MOST_MISFIT else status,
        cycles=len(SEARCH) + optimizer.cycle - optimizer.converged,
        misfit=misfit,
        reference_misfit=calibration.misfit,
        seconds=time.perf_counter() - start,
    )
