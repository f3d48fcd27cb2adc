"""`torchlmk ct` with its default flags on a synchrotron's slice, beside filtered back-projection.

python examples/benchmarks/full_size.py [--cells 2048] [--views 1800] [--photons 1e4] [--seed 0]
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
from skimage.transform import iradon

HOLE_RADIUS = 3.0


def specimen(cells, seed):
    """Discs as rows of x, y, radius and the attenuation that they add: a body, grains, and holes six cells wide."""
    draws, body = np.random.default_rng(seed), 2.5 / cells
    discs = [(0.02 * cells, -0.01 * cells, 0.42 * cells, body)]
    while len(discs) < 100:
        is_hole = len(discs) >= 60
        x, y = draws.uniform(-0.38, 0.38, 2) * cells
        radius = HOLE_RADIUS if is_hole else cells * 0.004 * 15 ** draws.uniform()
        is_apart = all(np.hypot(x - u, y - v) > radius + r + 4 for u, v, r, _ in discs[1:])
        if is_apart and np.hypot(x, y) + radius < 0.38 * cells:
            discs.append((x, y, radius, -body if is_hole else body * draws.uniform(-0.6, 1.0)))
    return np.array(discs)


def absorbances(discs, cells, degrees, axis):
    """Exact line integrals, averaged over each cell, so that no projector of the solver has made them."""
    angles, total = np.radians(degrees)[:, None], np.zeros((len(degrees), cells))
    for x, y, radius, value in discs:
        centres = axis + x * np.cos(angles) + y * np.sin(angles)
        first = (centres - radius - 1).astype(int).clip(0, cells - int(2 * radius) - 4)
        near = first + np.arange(int(2 * radius) + 5)
        sines = ((near - 0.5 - centres) / radius).clip(-1, 1)
        areas = radius**2 * (np.arcsin(sines) + sines * np.sqrt(1 - sines**2))
        total[np.arange(len(angles))[:, None], near[:, :-1]] += value * np.diff(areas)
    return total


def picture(discs, cells):
    """The image, and a mask of the pixels that lie wholly in a hole."""
    ticks = np.arange(cells, dtype=np.float32) - (cells - 1) / 2
    image, is_hole = np.zeros((cells, cells), np.float32), np.zeros((cells, cells), bool)
    for x, y, radius, value in discs:
        rows, columns = np.ix_(abs(ticks + y) < radius + 1, abs(ticks - x) < radius + 1)
        shares = (radius + 0.5 - np.hypot(ticks[columns] - x, ticks[rows] + y)).clip(0, 1)
        image[rows, columns] += value * shares
        is_hole[rows, columns] |= (shares == 1) & (radius == HOLE_RADIUS)
    return image, is_hole


def judged(image, discs):
    """The relative error within the detector's reach, and the share of the holes' contrast that is left."""
    truth, is_hole = picture(discs, len(image))
    is_seen = np.hypot(*np.indices(truth.shape) - len(truth) / 2) < 0.48 * len(truth)
    error = np.linalg.norm((image - truth)[is_seen]) / np.linalg.norm(truth)
    return f"{error:.3f} | {1 - image[is_hole].mean() / discs[0, 3]:.0%}"


def backprojection(sinogram, degrees, axis, window):
    """scikit-image turns about the middle of a pixel, half a pixel from ours in each direction."""
    cells, angles = sinogram.shape[1], np.radians(degrees)[:, None]
    shifts = cells // 2 - axis - (cells // 2 - (cells - 1) / 2) * (np.cos(angles) - np.sin(angles))
    moved = np.fft.irfft(np.fft.rfft(sinogram) * np.exp(-2j * np.pi * np.fft.rfftfreq(cells) * shifts), cells)
    return iradon(moved.T.astype(np.float32), degrees, filter_name=window)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for flag, default in {"--cells": 2048, "--views": 1800, "--photons": 1e4, "--seed": 0}.items():
        parser.add_argument(flag, type=type(default), default=default)
    cells, views, photons, seed = vars(parser.parse_args()).values()
    discs, degrees, axis = specimen(cells, seed), np.arange(views) * 180 / views, cells * 0.505
    counts = np.random.default_rng(seed).poisson(photons * np.exp(-absorbances(discs, cells, degrees, axis)))
    print("| Views | Method | Error | Holes' contrast | Seconds | Peak memory |\n|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        with h5py.File(path := Path(folder) / "scan.h5", "w") as file:
            file["exchange/data"], file["exchange/theta"] = counts[:, None].astype(np.float32), degrees
            file["exchange/data_white"] = np.full((1, 1, cells), photons)
        for every in 8, 1:
            started, flags = time.perf_counter(), ["--out", folder, "--every", str(every)]
            subprocess.run([sys.executable, "-m", "torchlmk", "ct", path, *flags], check=True, stdout=sys.stderr)
            seconds, peak = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
            figures = judged(np.load(path.with_suffix(".npz"))["attenuation"], discs)
            print(f"| {len(degrees[::every])} | `torchlmk ct` | {figures} | {seconds:.0f} | {peak / 1e6:.1f} GB |")
            started = time.perf_counter()
            image = backprojection(-np.log(counts[::every].clip(0.5) / photons), degrees[::every], axis, "hann")
            seconds = time.perf_counter() - started
            print(f"| | Back-projection | {judged(image, discs)} | {seconds:.0f} | |", flush=True)


if __name__ == "__main__":
    main()
