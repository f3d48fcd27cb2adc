"""Voltages as instruments record them: with zeros for gaps, with a phase, in frames, and without their patterns."""

import math
from collections.abc import Callable

import numpy as np

#: Beyond this phase, in degrees, the tank is not the resistor that the model takes it for.
_LARGEST_PHASE = 45.0


def measured_parts(voltages: np.ndarray, note: Callable[[str], None]) -> np.ndarray:
    """Real voltages, with NaN for exact zeros, which no measurement gives."""
    is_zero = voltages == 0
    if np.iscomplexobj(voltages):
        phase = math.degrees(
            math.atan2(*(np.linalg.norm(np.nan_to_num(part)) for part in (voltages.imag, voltages.real)))
        )
        if phase > _LARGEST_PHASE:
            raise ValueError(
                f"the voltages are complex, with a phase of {phase:.0f}°; save the part in phase with the current"
            )
        note(f"the voltages are complex, with a phase of {phase:.1f}°; their real part is used")
    if is_zero.any() and np.nan_to_num(voltages).any():
        note(f"{is_zero.sum()} of {voltages.size} voltages are exactly 0, and are taken as not measured")
        return np.where(is_zero, np.nan, voltages.real)
    return voltages.real


def adjacent_patterns(known: np.ndarray | None, voltages: np.ndarray) -> np.ndarray:
    """Pattern j is 1 at electrode j and −1 at the next. The `known` patterns, or else the voltages, tell how many."""
    sizes = [voltages.size, *voltages.shape, math.prod(voltages.shape[:2]), math.prod(voltages.shape[-2:])]
    counts = [n for size in sizes for n in range(4, 65) if size in (n * n, n * (n - 1), n * (n - 3))]
    if known is None and not counts:
        raise ValueError(
            f"the adjacent protocol of N electrodes has N², N(N−1) or N(N−3) voltages, and not {voltages.size}"
        )
    count = counts[0] if known is None else min(known.shape) + (abs(np.diff(known.shape)).item() == 1)
    return np.eye(count) - np.roll(np.eye(count), 1, axis=0)


def split_frames(voltages: np.ndarray, currents: np.ndarray, patterns: np.ndarray) -> list[np.ndarray]:
    """Frames lie along the first or the last axis. One that lacks the values at driven electrodes gets NaN there."""
    is_free = (currents != 0).T.astype(int) @ (patterns != 0) == 0
    is_open = np.ones_like(is_free)
    is_open[:, -1] = False
    for mask in (np.ones_like(is_free), is_free, is_open):
        size = mask.sum()
        if voltages.size == size:
            frames = [voltages]
        elif voltages.ndim > 1 and voltages[0].size == size:
            frames = list(voltages)
        elif voltages.ndim > 1 and voltages[..., 0].size == size:
            frames = list(np.moveaxis(voltages, -1, 0))
        else:
            continue
        if mask.all():
            return frames
        if mask is is_free or currents.shape == patterns.shape:
            return [_spread(frame, mask) for frame in frames]
    return [voltages]


def _spread(frame: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Each pattern's values start at electrode 1, or after the driven pair. Reciprocity tells which."""
    values = (frame.T if frame.ndim == 2 and len(frame) != len(mask) else frame).ravel()
    rows, columns = np.nonzero(mask)
    ways = []
    for order in (columns, (columns - rows) % mask.shape[1]):
        whole, index = np.full(mask.shape, np.nan), np.lexsort((order, rows))
        whole[rows[index], columns[index]] = values
        ways.append(whole)
    if mask.shape[0] != mask.shape[1]:
        return ways[0]
    return min(ways, key=lambda whole: np.nansum((whole - whole.T) ** 2))
