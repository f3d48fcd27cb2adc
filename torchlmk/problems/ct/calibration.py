"""What a sinogram tells before any image is formed: its noise, its axis, and the outline of a round object."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchlmk
from torchlmk.problems.ct.geometry import Geometry

#: The median of the magnitude of standard normal noise.
_MEDIAN = 0.67449
#: The share of the cells, at each end, that is taken for air if it is level; and the absorbance of a shadow, as shares
#: of the largest.
_RIM, _SHADOW = 0.02, 0.08
#: The centre of mass shows the axis only over at least this arc, in degrees.
_LEAST_ARC = 120.0
#: An object is a disc if its shadow's edges are within this many cells of a disc's.
_ROUNDNESS = 1.0
#: The rays within this share of the radius from a disc's rim are taken to meet mostly solid material.
_SOLID_RIM = 0.15


class Disc(NamedTuple):
    x: float
    y: float
    radius: float
    attenuation: float
    hardening: float


def hardened(absorbance: Tensor, hardening: Tensor | float) -> Tensor:
    """What a beam reads whose attenuations scatter like a gamma distribution, of the relative variance `hardening`."""
    is_positive = absorbance > 0
    return torch.where(is_positive, torch.log1p(hardening * absorbance * is_positive) / hardening, absorbance)


def noise_level(sinogram: np.ndarray) -> float:
    """The standard deviation of one entry, from second differences. They skip a cell, as neighbours share light."""
    is_shadow = sinogram[:, 2:-2] > _SHADOW * np.nanmax(sinogram)
    second = (sinogram[:, 4:] - 2 * sinogram[:, 2:-2] + sinogram[:, :-4])[is_shadow]
    scatter = np.median(abs(second[np.isfinite(second)])) / _MEDIAN / math.sqrt(6) if np.isfinite(second).any() else 0
    return max(float(scatter), 1e-3 * float(np.nanmax(sinogram)))


def air_level(sinogram: np.ndarray) -> float | None:
    """What air reads; None if the object fills the detector."""
    width = max(1, round(_RIM * sinogram.shape[1]))
    ends = np.hstack([sinogram[:, :width], sinogram[:, -width:]])
    ends = ends[np.isfinite(ends)]
    return float(np.median(ends)) if len(ends) and np.quantile(ends, 0.9) < _SHADOW * np.nanmax(sinogram) else None


def find_axis(sinogram: np.ndarray, degrees: np.ndarray) -> float | None:
    """The cell about which the views' centres of mass swing; None if the arc is too short, or the object too wide."""
    air, angles = air_level(sinogram), np.radians(degrees)
    gaps = np.diff(np.sort(angles % (2 * np.pi)), append=(angles % (2 * np.pi)).min() + 2 * np.pi)
    if air is None or 360 - np.degrees(gaps.max()) < _LEAST_ARC or len(angles) < 4:
        return None
    masses = _filled(sinogram - air)
    centres = masses @ np.arange(masses.shape[1]) / masses.sum(1)
    design = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], 1)
    return float(np.linalg.lstsq(design, centres, rcond=None)[0][0])


def find_disc(sinogram: np.ndarray, geometry: Geometry, noise: float) -> Disc | None:
    """The outline and the material of an object that is round, whatever holes it has."""
    values = _filled(sinogram)
    is_shadow = values > _SHADOW * values.max()
    edges = np.stack([is_shadow.argmax(1) - 0.5, geometry.cells - 0.5 - is_shadow[:, ::-1].argmax(1)], 1)
    angles, distances = geometry.lines(edges)
    design = np.stack([np.cos(angles), np.sin(angles), 0 * angles + [-1, 1]], -1).reshape(-1, 3)
    x, y, radius = circle = np.linalg.lstsq(design, distances.ravel(), rcond=None)[0]
    if not np.std(design @ circle - distances.ravel()) < _ROUNDNESS * geometry.pixel:
        return None
    angles, distances = geometry.lines()
    depths = radius - abs(distances - x * np.cos(angles) - y * np.sin(angles))
    is_rim = (depths > 2 * geometry.pixel) & (depths < _SOLID_RIM * radius)
    if is_rim.sum() < 100:
        return None
    chords = 2 * np.sqrt(depths * (2 * radius - depths), where=is_rim, out=np.ones_like(depths))
    angle, distance, data = (torch.from_numpy(array[is_rim]) for array in (angles, distances, values))

    def model(p: dict[str, Tensor]) -> Tensor:
        offsets = distance - p["x"] * angle.cos() - p["y"] * angle.sin()
        return hardened(2 * p["attenuation"] * (p["radius"] ** 2 - offsets**2).clamp(min=1e-9).sqrt(), p["hardening"])

    start = Disc(x, y, radius, np.median((values / chords)[is_rim]), 0.1)._asdict()
    options: dict[str, Any] = {
        "noise_std": noise,
        "loss": "cauchy",
        "bounds": {"hardening": (1e-3, 2.0)},
        "max_cycles": 100,
    }
    fit = torchlmk.solve([model], [data], start, progress=False, **options).x
    # An ellipse casts a disc's shadow over a short arc, but not its profile.
    is_disc = (model(fit) - data).abs().median() < 3 * noise
    return Disc(**{name: value.item() for name, value in fit.items()}) if is_disc else None


def _filled(sinogram: np.ndarray) -> np.ndarray:
    cells = np.arange(sinogram.shape[1])
    known = np.isfinite(sinogram)
    return np.stack(
        [
            np.interp(cells, cells[ok], row[ok]) if ok.any() else 0.0 * cells
            for row, ok in zip(sinogram, known, strict=True)
        ]
    )
