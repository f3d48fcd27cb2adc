"""A triangulation of the unit disc with nodes at the ends of every electrode."""

import math

import numpy as np
from scipy.spatial import Delaunay
from skfem import MeshTri

# From one ring of nodes to the next, the spacing grows by this factor.
GROWTH = 1.3


def _rim(starts: np.ndarray, widths: np.ndarray, spacing: float) -> tuple[np.ndarray, list[np.ndarray]]:
    """The angles of the boundary nodes, counter-clockwise, and each electrode's nodes."""
    order = np.argsort(starts)
    gaps = np.diff(starts[order], append=starts[order[0]] + 2 * math.pi) - widths[order]
    if gaps.min() <= 1e-6:
        raise ValueError(f"electrode {order[gaps.argmin()] + 1} touches its neighbour; make the electrodes narrower")
    angles: list[float] = []
    nodes = {}
    for electrode, gap in zip(order, gaps, strict=True):
        start, width = starts[electrode], widths[electrode]
        on, off = max(2, round(width / spacing)), max(1, round(gap / spacing))
        nodes[electrode] = len(angles) + np.arange(on + 1)
        angles.extend(start + width * np.arange(on) / on)
        angles.extend(start + width + gap * np.arange(off) / off)
    return np.array(angles), [nodes[electrode] for electrode in range(len(starts))]


def disc_mesh(centres: np.ndarray, widths: np.ndarray, spacing: float) -> tuple[MeshTri, list[np.ndarray]]:
    """Rings of nodes, `spacing` apart inside and closer at the rim, for electrodes given in radians."""
    step = spacing * min(2 / 3, 21 / len(centres))
    angles, electrodes = _rim((centres - widths / 2) % (2 * math.pi), widths, step)
    rings, radius = [np.exp(1j * angles)], 1.0
    while True:
        step = min(spacing, GROWTH * step)
        radius -= step * math.sqrt(3) / 2
        if radius < step / 2:
            break
        count = round(2 * math.pi * radius / step)
        if count > 3 * len(centres):  # Every electrode gets the same triangles, and so the same error.
            count = len(centres) * round(count / len(centres))
        rings.append(radius * np.exp(1j * (centres[0] + 2 * math.pi * (np.arange(count) + len(rings) / 2) / count)))
    nodes = np.concatenate([*rings, [0]])
    points = np.stack([nodes.real, nodes.imag])
    return MeshTri(points, np.ascontiguousarray(Delaunay(points.T).simplices.T)), electrodes
