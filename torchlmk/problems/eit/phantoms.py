"""Random inclusions of assorted shapes."""

import numpy as np
from matplotlib.path import Path
from scipy.ndimage import distance_transform_edt

from torchlmk.problems.eit.challenge import CONDUCTIVE, RESISTIVE
from torchlmk.problems.eit.tank import PIXELS, pixel_centres

# In pixels: the water that stays between an inclusion and the wall or another inclusion.
CLEARANCE = 10


def _outline(random: np.random.Generator) -> np.ndarray:
    """The corners of a shape of about unit radius, as complex numbers."""
    turn = np.linspace(0, 2 * np.pi, 60, endpoint=False)
    aspect, sides = random.uniform(0.45, 1), int(random.integers(3, 7))
    shapes = [
        0.85 * np.exp(1j * turn),
        np.cos(turn) + 1j * aspect * np.sin(turn),
        0.8 * (np.array([1, -1, -1, 1]) + 1j * aspect * np.array([1, 1, -1, -1])),
        1.1 * np.exp(2j * np.pi * (np.arange(3) + random.uniform(-0.12, 0.12, 3)) / 3),
        np.exp(2j * np.pi * (np.arange(sides) + random.uniform(-0.25, 0.25, sides)) / sides),
        (0.8 + 0.3 * np.cos(min(sides, 5) * turn)) * np.exp(1j * turn),
        0.8 * np.array([-1 - 1j, 1 - 1j, 1 - 0.1j, -0.1 - 0.1j, -0.1 + 1j, -1 + 1j]),
    ]
    return shapes[random.integers(len(shapes))]


def random_inclusions(inside: np.ndarray, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Place up to `count` inclusions in the pixels `inside`; return their labels and conductivity relative to water."""
    pixels = np.stack(pixel_centres(), axis=-1)
    labels, conductivity = np.zeros((PIXELS, PIXELS), dtype=np.uint8), np.ones((PIXELS, PIXELS))
    for _ in range(count):
        free = distance_transform_edt(np.pad(inside & (labels == 0), 1))[1:-1, 1:-1] > CLEARANCE
        shape = _outline(random) * random.uniform(0.2, 0.48 - 0.03 * min(count, 4))
        for attempt in range(300):
            corners = shape * 0.998**attempt * np.exp(2j * np.pi * random.random()) + complex(*random.uniform(-1, 1, 2))
            outline = np.stack([corners.real, corners.imag], axis=-1)
            if np.abs(outline).max() >= 1:
                continue
            column, row = ((1 + outline * [1, -1]) * PIXELS / 2).astype(int).T
            if not free[row, column].all():
                continue
            covered = Path(outline).contains_points(pixels.reshape(-1, 2)).reshape(labels.shape)
            if free[covered].all():
                labels[covered] = label = random.choice([RESISTIVE, CONDUCTIVE])
                # Plastic insulates. Metal is held back by the impedance of its surface.
                exponent = random.uniform(-3, -1.3) if label == RESISTIVE else random.uniform(0.9, 2.3)
                conductivity[covered] = 10**exponent
                break
    return labels, conductivity
