"""Scans of discs, from their exact chords."""

import numpy as np

from torchlmk.problems import ct

PARALLEL = ct.Geometry(np.arange(30) * 6.0, 48, 1.0, 25.2)
FAN = ct.Geometry(np.arange(200, 290, 3.0), 60, 1.4, 29.0, 120.0, 168.0)


def chords(geometry, x, y, radius):
    """Through a disc, from the ends of each ray."""
    turn, along = np.exp(1j * np.radians(geometry.angles))[:, None], (np.arange(geometry.cells) - geometry.axis)
    along = along * geometry.cell_width
    near, far = geometry.source_distance, geometry.detector_distance
    source, cell = (-1j * near, along + 1j * (far - near)) if near else (along - 1j, along + 1j)
    direction = (cell - source) * turn / abs(cell - source)
    return 2 * np.sqrt((radius**2 - ((x + 1j * y - source * turn) / direction).imag ** 2).clip(0))


def disc(size, x, y, radius, pixel=1.0):
    ticks = (np.arange(size) - (size - 1) / 2) * pixel
    return ((radius - np.hypot(ticks - x, -ticks[:, None] - y)) / pixel + 0.5).clip(0, 1)


def washer(geometry):
    absorbance = 0.05 * (chords(geometry, 1, -2, 17) - chords(geometry, 6, 3, 5))
    return np.log1p(0.3 * absorbance) / 0.3 + 0.005 * np.random.default_rng(0).standard_normal(absorbance.shape)


SINOGRAM = washer(PARALLEL)
