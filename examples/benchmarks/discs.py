"""Simulated discs like those of the Helsinki Tomography Challenge, with many holes of intricate shapes."""

import numpy as np
import torch
from scipy import ndimage

from torchlmk.problems import ct

SIZE, PIXEL, RADIUS = 512, 0.1483, 34.85


def _cells(random, x, y):
    """Polygons between thin walls."""
    seeds = random.uniform(-27, 27, (2, random.integers(14, 30), 1, 1))
    nearest = np.sort(np.hypot(x - seeds[0], y - seeds[1]), axis=0)
    return nearest[1] - nearest[0] > random.uniform(2.5, 4.5)


def _worms(random, x, y):
    field = ndimage.gaussian_filter(random.standard_normal(x.shape), random.uniform(11, 18))
    return field > np.quantile(field, random.uniform(0.62, 0.75))


def _crosses(random, x, y):
    holes = np.zeros(x.shape, bool)
    for a, b in random.permutation([(a, b) for a in range(-21, 22, 14) for b in range(-21, 22, 14)])[:13]:
        turned = (x - a + 1j * (y - b) + random.uniform(-2, 2)) * np.exp(1j * random.uniform(0, np.pi))
        for arm in (turned, 1j * turned)[: random.integers(1, 3)]:
            holes |= (abs(arm.real) < random.uniform(4, 6.5)) & (abs(arm.imag) < random.uniform(1.2, 2.4))
    return holes


def simulate(seed, degrees):
    """A scan over an arc that starts anywhere, and its truth. The beam has two energies, unlike the solver's model."""
    random, ticks = np.random.default_rng(seed), (np.arange(SIZE) - (SIZE - 1) / 2) * PIXEL
    x, y = np.meshgrid(ticks - random.uniform(-1, 1), -ticks - random.uniform(-1, 1))
    holes = (_cells, _worms, _crosses)[seed % 3](random, x, y) & (np.hypot(x, y) < 30)
    truth = (np.hypot(x, y) < RADIUS) & (ndimage.gaussian_filter(1.0 * holes, 3) < 0.5)
    geometry = ct.Geometry(random.uniform(0, 360) + np.arange(0, degrees + 0.1, 0.5), 560, 0.2, 279.5, 410.66, 553.74)
    lengths = ct.RayProjector(geometry, SIZE)(torch.from_numpy(truth).float()).numpy()
    transmitted = 0.55 * np.exp(-0.0235 * lengths) + 0.45 * np.exp(-0.072 * lengths)
    noise = 0.004 * random.standard_normal(lengths.shape) / np.sqrt(transmitted)
    return ct.Scan(0.015 - np.log(transmitted) + noise, geometry, SIZE), truth
