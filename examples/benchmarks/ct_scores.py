"""Scores and times on measured and simulated discs, and on a tooth: the figures of docs/ct.md."""

import argparse
import os
from pathlib import Path

import discs
import numpy as np
import torch

from torchlmk.problems import ct

ARCS = 90, 60, 30
#: No default was chosen at these starting angles, nor on these seeds.
STARTS, SEEDS = (10, 115, 220), range(100, 106)


def row(name, cases):
    scores, seconds = [], []
    for scan, truth in cases:
        result = ct.reconstruct(scan, "phases")
        scores.append(ct.score(truth, result.segmentation))
        seconds.append(result.seconds)
    print(f"| {name} | {len(scores)} | {np.mean(scores):.3f} | {min(scores):.3f} | {max(seconds):.0f} |", flush=True)
    return scores


def teaching(folder, degrees, count):
    for turn, name in enumerate(("ta", "tb", "tc", "td")):
        scan = ct.read_scan(folder / f"htc2022_{name}_full.mat")
        truth = ct.read_truth(folder / f"htc2022_{name}_full_recon_fbp_seg.mat")
        for k in range(count):
            yield scan.arc(STARTS[(turn + k) % len(STARTS)], degrees), truth


def challenge(folder):
    """The 21 test scans. The challenge adds up the scores, of three discs on each of seven levels."""
    total = 0.0
    for level in range(1, 8):
        names = [folder / f"htc2022_0{level}{disc}" for disc in "abc"]
        pairs = [(ct.read_scan(f"{name}_limited.mat"), ct.read_truth(f"{name}_recon_fbp_seg.mat")) for name in names]
        total += sum(row(f"Test set, level {level}", pairs))
    print(f"\nThe test set's score is {total:.2f} of 21.")


def backprojection(scan):
    """Of a parallel scan over 180°, per cell."""
    geometry, size = scan.geometry, scan.geometry.cells
    projector = ct.Projector(size, np.radians(geometry.angles))
    places = np.arange(projector.num_bins) - (projector.num_bins - 1) / 2 + geometry.axis
    views = [np.interp(places, np.arange(size), view, 0, 0) for view in scan.sinogram]
    return projector.filtered_backprojection(torch.tensor(np.array(views)) / size).numpy()


def tooth(path):
    scan = ct.read_scan(path).with_axis()
    sparse, whole = scan.views(slice(None, None, 6)), backprojection(scan)
    is_inside = np.hypot(*np.indices(whole.shape) - len(whole) / 2) < 0.45 * len(whole)
    print(f"\nThe tooth's axis is at {scan.geometry.axis:.2f}. From every sixth view, the distance to all views' FBP:")
    for name, image in (("FBP", backprojection(sparse)), ("tv", ct.reconstruct(sparse).attenuation)):
        print(f"{name}: {np.linalg.norm((image - whole)[is_inside]) / np.linalg.norm(whole[is_inside]):.3f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    default = os.environ.get("TORCHLMK_DATA", Path(__file__).resolve().parents[3] / "shared" / "data")
    parser.add_argument("--data", type=Path, default=default, help="the folder that holds htc2022/ and tomopy/")
    parser.add_argument("--test-set", type=Path, metavar="FOLDER", help="score only the challenge's 21 test scans")
    parser.add_argument("--starts", type=int, default=1, help="starting angles for each disc (%(default)s)")
    parser.add_argument("--only", nargs="+", default=["teaching", "simulated", "tooth"])
    arguments = parser.parse_args()
    print("| Discs | Scans | Mean score | Worst | Longest, s |\n|---|---|---|---|---|")
    if arguments.test_set:
        challenge(arguments.test_set)
        return
    for degrees in ARCS if "teaching" in arguments.only and (arguments.data / "htc2022").is_dir() else ():
        row(f"Measured, {degrees}°", teaching(arguments.data / "htc2022", degrees, arguments.starts))
    for degrees in ARCS if "simulated" in arguments.only else ():
        row(
            f"Simulated, {degrees}°",
            (discs.simulate(seed + degrees, degrees) for seed in SEEDS[: 3 * arguments.starts]),
        )
    if "tooth" in arguments.only and (arguments.data / "tomopy").is_dir():
        tooth(arguments.data / "tomopy" / "tooth.h5")


if __name__ == "__main__":
    main()
