"""From a measured scan to an image, by `solve` and the public priors."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np
import torch

import torchlmk
from torchlmk import priors
from torchlmk.problems.ct.binning import Binned, resampled
from torchlmk.problems.ct.calibration import find_air, find_disc, hardened, noise_level
from torchlmk.problems.ct.coarse import Coarse, quick_binning
from torchlmk.problems.ct.fine import Fine
from torchlmk.problems.ct.geometry import Geometry
from torchlmk.problems.ct.projector import check_count
from torchlmk.problems.ct.scans import Scan

PRIORS = "tv", "phases", "smooth", "none"
#: Before a solve at full resolution, the beam is found on at most so many pixels a side.
_BEAM_SIZE = 80
#: A fine image that has settled explains the scan up to this misfit.
_EXPLAINED = 1.5


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """What `reconstruct` found. Images have the axis in the middle, row 0 at the top and column 0 at the left.

    Attributes:
        attenuation: Before hardening, per unit of the geometry's length.
        segmentation: For the prior "phases": 1 for material and 0 for air. Else None.
        geometry: The scan's, with the axis that was used.
        hardening: b, where a ray of the absorbance p reads ln(1 + b·p)/b.
        noise_std: The level that the sinogram shows.
        misfit: The root mean square of the residual, over that level.
        binning: How many cells made one, in the solve.
        is_disc: Whether the object was found to be round, and its outline used.
        status: That of the solve.
        message: The same in words.
        seconds: The time taken.
        air: What a ray through air reads. It has been taken off.
        is_late: Whether the time ran out.
    """

    attenuation: np.ndarray
    segmentation: np.ndarray | None
    geometry: Geometry
    hardening: float
    noise_std: float
    misfit: float
    binning: int
    is_disc: bool
    status: torchlmk.Status
    message: str
    seconds: float
    air: float = 0.0
    is_late: bool = False


def reconstruct(
    scan: Scan,
    prior: str = "tv",
    *,
    binning: int | None = None,
    max_seconds: float = 100.0,
    neighbour: np.ndarray | None = None,
) -> Reconstruction:
    """Find the image, together with the beam's hardening. The noise, the air's level and the axis come from the data.

    Args:
        scan: The measurement.
        prior: "tv" (total variation), "phases" (one material and air), "smooth" or "none".
        binning: How many cells make one pixel of the solve. By default 1; for "phases", as few as are quick.
        max_seconds: The run ends after about this time, with what it has.
        neighbour: The attenuation of a like slice, from which "tv" starts. The other priors would keep its noise.
    """
    if prior not in PRIORS:
        raise ValueError(f"prior must be one of {', '.join(PRIORS)}, got {prior!r}")
    check_count("binning", 1 if binning is None else binning, 1)
    started, scan = time.perf_counter(), scan.with_axis()
    if neighbour is not None and (np.shape(neighbour) != (scan.side,) * 2 or not np.isfinite(neighbour).all()):
        raise ValueError(f"neighbour must be a finite image of {scan.side} pixels a side, got {np.shape(neighbour)}")
    deadline, air = started + max_seconds, find_air(scan.sinogram)
    scan = replace(scan, sinogram=scan.sinogram - air.level, size=scan.side)
    noise = noise_level(scan.sinogram)
    disc = find_disc(scan.sinogram, scan.geometry, noise) if prior == "phases" and air.is_all_around else None
    quick = quick_binning(scan, is_disc=disc is not None)
    binning = binning or (quick if prior == "phases" else 1)
    is_fine = binning < quick and prior != "phases"
    coarse = Coarse(scan, max(quick, math.ceil(scan.side / _BEAM_SIZE)) if is_fine else binning, disc, noise, deadline)
    start = torch.tensor(neighbour, dtype=torch.float32).relu() if neighbour is not None and prior == "tv" else None
    if start is not None:
        coarse.x["image"] = resampled(start, coarse.size, coarse.binning) / coarse.x["attenuation"]
    threshold = 0.5
    if disc is not None:
        result = coarse.solve_disc()
    elif prior == "phases":
        result = coarse.solve_materials()
        threshold = (coarse.x["image"].min() + coarse.x["image"].max()).item() / 2
    else:
        result = coarse.solve_beam() if is_fine else coarse.solve_grey(prior)
    attenuation = resampled(coarse.attenuation(), scan.side, 1 / coarse.binning)
    is_material = attenuation > threshold * coarse.x["attenuation"]
    found = Reconstruction(
        attenuation=attenuation.numpy(),
        segmentation=is_material.numpy().astype(np.uint8) if prior == "phases" else None,
        geometry=scan.geometry,
        hardening=float(coarse.x["hardening"]),
        noise_std=noise,
        misfit=coarse.misfit(),
        binning=coarse.binning,
        is_disc=disc is not None,
        status=result.status,
        message=result.message,
        seconds=0.0,
        air=air.level,
    )
    if is_fine and time.perf_counter() < deadline:
        found = _refined(found, Binned.of(scan, binning), prior, attenuation if start is None else start, deadline)
    elif is_fine:
        found = replace(found, status=torchlmk.Status.MAX_CYCLES)
    now = time.perf_counter()
    if found.status is torchlmk.Status.MAX_CYCLES and now >= deadline:
        found = replace(found, is_late=True, message=f"The time ran out. Raise max_seconds from {max_seconds:g}.")
    return replace(found, seconds=now - started)


def _refined(
    coarse: Reconstruction, binned: Binned, prior: str, start: torch.Tensor, deadline: float
) -> Reconstruction:
    readings, hardening, noise = binned.data, coarse.hardening, coarse.noise_std
    integrals = torch.where(readings > 0, torch.expm1(hardening * readings) / hardening, readings)
    # Undoing the hardening amplifies the noise.
    amplified = noise * (1 + hardening * integrals.relu()).square().nanmean().sqrt().item()
    fine = Fine(binned._replace(data=integrals), amplified / math.sqrt(binned.binning), deadline)
    start = resampled(start, binned.size, binned.binning)
    chosen = priors.Smooth(1.0) if prior == "smooth" else None
    result = fine.solve_for_edges(start) if prior == "tv" else fine.solve(start, chosen)
    attenuation, status, message = result.x, result.status, result.message
    misfit = (hardened(fine.project(attenuation), hardening) - readings).square().nanmean().sqrt().item() / noise
    if status is torchlmk.Status.CONVERGED and misfit > _EXPLAINED:
        status, message = torchlmk.Status.STALLED, f"The image misses the scan by {misfit:.1f} times its noise."
    full = resampled(attenuation, len(coarse.attenuation), 1 / binned.binning).numpy()
    return replace(coarse, attenuation=full, misfit=misfit, binning=binned.binning, status=status, message=message)
