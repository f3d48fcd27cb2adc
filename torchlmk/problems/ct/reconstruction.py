"""From a measured scan to an image, by `solve` and the public priors."""

import math
import time
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

import torchlmk
from torchlmk import priors
from torchlmk.problems.ct.calibration import Disc, air_level, find_disc, hardened, noise_level
from torchlmk.problems.ct.geometry import Geometry, RayProjector
from torchlmk.problems.ct.scans import Scan

PRIORS = "tv", "phases", "smooth", "none"
#: By default cells are binned until a projection takes at most this many operations, and a disc has this many pixels.
_WORK, _DISC_SIZE = 2e6, 180
#: Any other object takes fewer solves than a disc, and so may have this many times the operations.
_FINER = 3
_VIEWS_PER_BLOCK, _LEAST_CELLS = 12, 8
#: The hardening lies within these limits, and a disc's attenuation within this factor of what its rim shows.
_HARDENING, _LEEWAY = (1e-3, 2.0), 1.1
#: This share of a disc's radius, from the rim, is solid.
_SOLID = 0.04
#: The weight of edges, relative to the scatter that noise gives an entry of the gradient.
_EDGE_WEIGHT = 0.6
#: Stage by stage, how hard grey is pushed to air or material, relative to that weight and per side of the image.
_PUSHES, _LAST_PUSH = (128.0, 350.0), 128.0
#: For any other object, the cycles that form the grey image from which the materials are told apart.
_GREY_CYCLES = 30
#: The level set of a disc: its length in pixels, its steps, and the CG steps of each.
_BORDER, _LEVEL_SET_STEPS, _CG_STEPS = 3.0, 12, 15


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


class _Binary(priors.Prior):
    """Total variation plus push·x(1 − x)/2, which drives grey values to 0 or 1."""

    def __init__(self, weight: float, push: float, like: Tensor) -> None:
        super().__init__(weight)
        self.push, self._edges = push, priors.TotalVariation().running_prox(like)

    def prox(self, x: Tensor, strength: float) -> Tensor:
        return self._edges(x + strength * self.push * (x - 0.5), strength)


class _Problem:
    """The unknown image is in units of `attenuation`, on a grid whose pixels are `binning` cells wide."""

    def __init__(self, scan: Scan, binning: int | None, disc: Disc | None, noise: float, deadline: float) -> None:
        self.full_size, self._noise, self._deadline = scan.size or scan.geometry.cells, noise, deadline
        least, work = (math.ceil(self.full_size / _DISC_SIZE), _WORK) if disc else (1, _FINER * _WORK)
        self.binning = binning or next(
            k for k in count(least) if _views(scan, k)[1] * (self.full_size / k) ** 2 <= work
        )
        if scan.geometry.cells // self.binning < _LEAST_CELLS:
            raise ValueError(
                f"a binning of {self.binning} leaves fewer than {_LEAST_CELLS} cells; choose a smaller one"
            )
        self.size, geometry = math.ceil(self.full_size / self.binning), scan.geometry.binned(self.binning)
        (merged, views), cells = _views(scan, self.binning), geometry.cells
        values = scan.sinogram[: views * merged, : cells * self.binning].reshape(views, merged, cells, self.binning)
        counts = np.isfinite(values).sum((1, 3))
        data = torch.from_numpy(np.where(counts > 0, np.nansum(values, (1, 3)) / counts.clip(1), np.nan)).float()
        angles = geometry.angles[: views * merged].reshape(views, merged).mean(1)
        # A fan's rays are read from parallel views all around its own, which blocks would each compute again.
        blocks = 1 if geometry.source_distance else math.ceil(views / _VIEWS_PER_BLOCK)
        self._projectors = [RayProjector(replace(geometry, angles=angles[k::blocks]), self.size) for k in range(blocks)]
        self._data, self._pixel = [data[k::blocks] for k in range(blocks)], geometry.pixel
        if disc is None:
            attenuation = float(np.nanmax(scan.sinogram)) / (self.size * self._pixel / 2)
            self._bounds: dict[str, Any] = {"image": (0.0, None), "hardening": _HARDENING}
            self.x: dict[str, Any] = {
                "image": torch.zeros(self.size, self.size),
                "attenuation": attenuation,
                "hardening": _HARDENING[0],
            }
            return
        solid, leeway = self._within(disc, 1.0), (disc.attenuation / _LEEWAY, disc.attenuation * _LEEWAY)
        self._bounds = {
            "image": (solid - self._within(disc, 1 - _SOLID), solid),
            "attenuation": leeway,
            "hardening": _HARDENING,
        }
        self.x = {"image": solid, "attenuation": disc.attenuation, "hardening": disc.hardening}

    def solve(self, prior: priors.Prior | None, names: tuple[str, ...], **options: Any) -> "torchlmk.Result":
        """For the image and the unknowns of these `names`. The others keep their values."""
        names = ("image", *names)
        models = [lambda free, one=one: _predicted(one, self.x | free) for one in self._projectors]
        result = torchlmk.solve(
            models,
            self._data,
            {name: self.x[name] for name in names},
            # Binning averages the noise down but not the model's errors, which the level of one cell then covers.
            noise_std=self._noise,
            bounds={name: self._bounds[name] for name in names},
            prior={"image": prior},
            missing="omit",
            max_seconds=max(self._deadline - time.perf_counter(), 1e-3),
            progress=False,
            **options,
        )
        self.x = self.x | result.x
        return result

    def edge_weight(self) -> float:
        slope = 1 / (1 + self.x["hardening"] * self.x["attenuation"] * self.size * self._pixel / 2)
        scatter = slope * self.x["attenuation"] * self._pixel * math.sqrt(sum(map(len, self._data))) / self._noise
        return _EDGE_WEIGHT * scatter

    def solve_disc(self) -> "torchlmk.Result":
        """Holes form under a growing push. A level set then fits the beam, which grey values would leave open."""
        weight = self.edge_weight()
        for push in _PUSHES:
            self.solve(_Binary(weight, push / self.size, self.x["image"]), ())
        phases = priors.Phases([0, 1], length=_BORDER)
        self.solve(phases, ("attenuation", "hardening"), tau=1.0, cg_steps=_CG_STEPS, max_cycles=_LEVEL_SET_STEPS)
        return self.solve(_Binary(weight, _LAST_PUSH / self.size, self.x["image"]), ())

    def misfit(self) -> float:
        left = torch.cat(
            [_predicted(one, self.x) - data for one, data in zip(self._projectors, self._data, strict=True)]
        )
        return left.square().nanmean().sqrt().item() / self._noise

    def image(self) -> Tensor:
        """At the full size."""
        ticks = (2 * torch.arange(self.full_size) + 1 - self.full_size) / (self.size * self.binning)
        grid = torch.stack(torch.meshgrid(ticks, ticks, indexing="xy"), -1)[None]
        return grid_sample(self.x["image"][None, None], grid, padding_mode="border", align_corners=False)[0, 0]

    def _within(self, disc: Disc, share: float) -> Tensor:
        """How much of each pixel lies within this share of the disc's radius."""
        ticks = (torch.arange(self.size) - (self.size - 1) / 2) * self._pixel
        distances = torch.hypot(ticks - disc.x, -ticks[:, None] - disc.y)
        return ((share * disc.radius - distances) / self._pixel + 0.5).clamp(0, 1)


def _predicted(projector: RayProjector, x: dict[str, Any]) -> Tensor:
    return hardened(x["attenuation"] * projector(x["image"]), x["hardening"])


def _views(scan: Scan, binning: int) -> tuple[int, int]:
    """How many neighbouring views are merged, since they differ by less than a pixel; and how many that leaves."""
    angles, size = scan.geometry.angles, (scan.size or scan.geometry.cells) / binning
    merged = max(1, min(int(2 / size / (np.radians(abs(np.diff(angles))).max() or 1.0)), len(angles) // 2))
    return merged, len(angles) // merged


def reconstruct(
    scan: Scan, prior: str = "tv", *, binning: int | None = None, max_seconds: float = 45.0
) -> Reconstruction:
    """Find the image, together with the beam's hardening. The noise level, and the axis if need be, come from the data.

    Args:
        scan: The measurement.
        prior: "tv" (total variation), "phases" (one material and air), "smooth" or "none".
        binning: How many cells make one pixel of the solve. By default, as few as are quick.
        max_seconds: The run ends after about this time, with what it has.
    """
    if prior not in PRIORS:
        raise ValueError(f"prior must be one of {', '.join(PRIORS)}, got {prior!r}")
    started, scan = time.perf_counter(), scan.with_axis()
    noise, air = noise_level(scan.sinogram), air_level(scan.sinogram)
    scan = replace(scan, sinogram=scan.sinogram - (air or 0.0))
    disc = find_disc(scan.sinogram, scan.geometry, noise) if prior == "phases" and air is not None else None
    problem, threshold = _Problem(scan, binning, disc, noise, started + max_seconds), 0.5
    # The errors of a binned model are no independent noise, so a weight from the data would have them fitted.
    edges = priors.TotalVariation(problem.edge_weight() if problem.binning > 1 else None)
    if disc is not None:
        result = problem.solve_disc()
    elif prior == "phases":
        problem.solve(edges, ("hardening",), max_cycles=_GREY_CYCLES)
        result = problem.solve(priors.Phases(2), ("hardening",))
        threshold = (problem.x["image"].min() + problem.x["image"].max()).item() / 2
    else:
        result = problem.solve({"tv": edges, "smooth": priors.Smooth(1.0), "none": None}[prior], ("hardening",))
    image = problem.image()
    return Reconstruction(
        attenuation=(image * problem.x["attenuation"]).numpy(),
        segmentation=(image > threshold).numpy().astype(np.uint8) if prior == "phases" else None,
        geometry=scan.geometry,
        hardening=float(problem.x["hardening"]),
        noise_std=noise,
        misfit=problem.misfit(),
        binning=problem.binning,
        is_disc=disc is not None,
        status=result.status,
        message=result.message,
        seconds=time.perf_counter() - started,
    )
