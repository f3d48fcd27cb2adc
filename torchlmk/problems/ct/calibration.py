"""What a sinogram tells before any image is formed: its noise, its axis, and the outline of a round object."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from torch import Tensor

import torchlmk
from torchlmk.problems.ct.geometry import Geometry

#: The median of the magnitude of standard normal noise.
_MEDIAN = 0.67449
#: The share of the cells, at each end, that is taken for air if it is level; and the absorbance of a shadow, as shares
#: of the largest.
_RIM, _SHADOW = 0.02, 0.08
#: What lies beyond the last cell with this share of a view's deepest shadow is air.
_FAINT = 0.01
#: Where the object reaches the ends of some views, this share of the ends, the clearest, may still show air.
_CLEAR = 0.1
#: The centre of mass shows the axis only over at least this arc, in degrees.
_LEAST_ARC = 120.0
#: A view shows an outline or a centre only if it has this share of the cells.
_WHOLE = 0.75
#: An object is a disc if its shadow's edges are within this many cells of a disc's.
_ROUNDNESS = 1.0
#: The rays within this share of the radius from a disc's rim are taken to meet mostly solid material.
_SOLID_RIM = 0.15


class Air(NamedTuple):
    level: float  # that a ray through it reads
    is_all_around: bool  # whether it shows at both ends of the views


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


def find_air(sinogram: np.ndarray) -> Air:
    """From the ends of the views. Where the object covers them all, air is taken to read 0."""
    # Dead cells at either end show nothing.
    sinogram, highest = sinogram[:, np.isfinite(sinogram).any(0)], np.nanmax(sinogram)
    width = max(1, round(_RIM * sinogram.shape[1]))
    sides = np.vstack([sinogram[:, : 2 * width], sinogram[:, : -2 * width - 1 : -1]])
    sides = sides[np.isfinite(sides[:, :width]).any(1) & np.isfinite(sides[:, width:]).any(1)]
    if not len(sides):
        return Air(0.0, False)
    ends, inner = sides[:, :width], np.nanmedian(sides[:, width:], 1)
    level, most = np.nanquantile(ends, [0.5, 0.9])
    if most < _SHADOW * highest and level >= 0:
        return Air(float(level), True)
    is_all_around = bool(most - level < _SHADOW * (highest - level))
    is_clear = inner <= np.quantile(inner, 1.0 if is_all_around else _CLEAR)
    level = np.nanmedian(ends[is_clear])
    # A wide object may read the same at both ends too, but its shadow deepens inwards.
    is_level = np.median(inner[is_clear]) - level < _SHADOW / 4 * (highest - level)
    return Air(float(level), is_all_around) if is_level or level < 0 else Air(0.0, False)


def find_axis(sinogram: np.ndarray, degrees: np.ndarray) -> float | None:
    """The cell about which the views' centres of mass swing; None if the arc is too short, or the object too wide."""
    sinogram, degrees = sinogram[is_whole := _is_whole(sinogram)], degrees[is_whole]
    air, angles = find_air(sinogram), np.radians(degrees)
    gaps = np.diff(np.sort(angles % (2 * np.pi)), append=(angles % (2 * np.pi)).min() + 2 * np.pi)
    if not air.is_all_around or 360 - np.degrees(gaps.max()) < _LEAST_ARC or len(angles) < 4:
        return None
    masses = _shadows(_filled(sinogram))
    design = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], 1)
    # Moments in place of centres, so that an empty view has no say.
    moments = masses @ np.arange(masses.shape[1])
    return float(np.linalg.lstsq(design * masses.sum(1, keepdims=True), moments, rcond=None)[0][0])


def find_disc(sinogram: np.ndarray, geometry: Geometry, noise: float) -> Disc | None:
    """The outline and the material of an object that is round, whatever holes it has."""
    values = _filled(sinogram[is_whole := _is_whole(sinogram)])
    geometry = replace(geometry, angles=geometry.angles[is_whole])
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


def _shadows(values: np.ndarray) -> np.ndarray:
    """Without the air, whose level may differ between views and slope along the detector, and without its noise."""
    cells, width = np.arange(values.shape[1]), max(1, round(_RIM * values.shape[1]))
    is_end = (cells < width) | (cells >= len(cells) - width)

    def without(is_air: np.ndarray) -> np.ndarray:
        places, left = (part - part.mean(1, where=is_air, keepdims=True) for part in (cells + 0 * values, values))
        return left - places * (places * left).sum(where=is_air) / np.square(places).sum(where=is_air)

    smooth = uniform_filter1d(without(np.broadcast_to(is_end, values.shape)), 2 * width + 1)
    is_shadow = smooth > _FAINT * smooth.max(1, keepdims=True)
    is_within = np.logical_or.accumulate(is_shadow, 1) & np.logical_or.accumulate(is_shadow[:, ::-1], 1)[:, ::-1]
    is_within = maximum_filter1d(is_within, 2 * width + 1)
    return without(is_end | ~is_within) * is_within


def _is_whole(sinogram: np.ndarray) -> np.ndarray:
    """A mask of the views that have about as many measured cells as the best one."""
    counts = np.isfinite(sinogram).sum(1)
    return counts >= _WHOLE * counts.max()


def _filled(sinogram: np.ndarray) -> np.ndarray:
    cells = np.arange(sinogram.shape[1])
    known = np.isfinite(sinogram)
    return np.stack([np.interp(cells, cells[ok], row[ok]) for row, ok in zip(sinogram, known, strict=True)])
