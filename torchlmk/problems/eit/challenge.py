"""The levels and the score of the Kuopio Tomography Challenge 2023."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from torchlmk.problems.eit.measurement import Measurement

WATER, RESISTIVE, CONDUCTIVE = 0, 1, 2


def at_level(measurement: Measurement, level: int) -> Measurement:
    """Remove data as the challenge does, by setting them to NaN.

    Level L, from 1 to 7, removes the first 2(L−1) measurements of every pattern, and every pattern that injects
    through electrodes 1..2(L−1).
    """
    if level not in range(1, 8):
        raise ValueError(f"level must be a whole number from 1 to 7, got {level!r}")
    removed = 2 * (int(level) - 1)
    voltages = measurement.voltages.copy()
    voltages[:, :removed] = voltages[measurement.currents[:removed].any(axis=0)] = np.nan
    if np.isnan(voltages).all():
        raise ValueError(f"level {level} removes all of the data; choose a lower one")
    return replace(measurement, voltages=voltages)


def _similarity(first: np.ndarray, second: np.ndarray) -> float:
    """The mean SSIM of two binary images, under a Gaussian window of 80 pixels that is cut off at 160."""
    windows = []
    for size in first.shape:
        distance = np.abs(np.arange(size)[:, None] - np.arange(size))
        window = np.exp(-0.5 * (distance / 80) ** 2) * (distance <= 160)
        windows.append(window / window.sum(axis=1, keepdims=True))
    a, b, both = (windows[0] @ image @ windows[1].T for image in (first, second, first & second))
    means = (2 * a * b + 1e-4) / (a**2 + b**2 + 1e-4)
    spreads = (2 * (both - a * b) + 9e-4) / (a - a**2 + b - b**2 + 9e-4)
    return float((means * spreads).mean())


def score(truth: ArrayLike, segmentation: ArrayLike) -> float:
    """The challenge's score, at most 1, of two images labelled 0 (water), 1 (resistive) and 2 (conductive)."""
    truth, segmentation = np.asarray(truth), np.asarray(segmentation)
    if truth.ndim != 2 or truth.shape != segmentation.shape:
        raise ValueError(f"expected two images of one shape, got {truth.shape} and {segmentation.shape}")
    for image in (truth, segmentation):
        if (other := image[~np.isin(image, (WATER, RESISTIVE, CONDUCTIVE))]).size:
            raise ValueError(f"labels must be 0, 1 or 2, got {other[0]}")
    return sum(_similarity(truth == label, segmentation == label) for label in (RESISTIVE, CONDUCTIVE)) / 2
