"""Scores and times of impedance tomography: the figures of docs/eit.md."""

import argparse
import os
from pathlib import Path

import numpy as np
from scipy import ndimage

from torchlmk import Status
from torchlmk.problems import eit

LEVELS = range(1, 8)
# Resistive and conductive inclusions, in radii. Model-labelled from the archive's photographs, to about 0.1.
KIT4_PLACES = {
    "datamat_2_3": ([], [(0.40, 0.42), (0.18, -0.40)]),
    "datamat_4_1": ([(0.22, -0.24)], [(-0.13, 0.68)]),
    "datamat_4_4": ([(0.10, -0.42)], [(0.45, 0.00)]),
}


def score_levels(title, tank, targets_at):
    print(f"\n{title}\n\n| Level | Mean score | Worst | Converged | Cycles | Longest, s | Largest misfit |")
    print("|---" * 7 + "|")
    total = 0.0
    for level in LEVELS:
        scores, results = [], []
        for target in targets_at(level):
            results.append(eit.reconstruct(tank, eit.at_level(target.data, level), target.reference))
            scores.append(eit.score(target.truth, results[-1].segmentation))
        converged = sum(result.status is Status.CONVERGED for result in results)
        cycles = [result.cycles for result in results]
        total += 3 * np.mean(scores)
        print(
            f"| {level} | {np.mean(scores):.3f} | {min(scores):.3f} | {converged} of {len(results)} "
            f"| {min(cycles)}–{max(cycles)} | {max(result.seconds for result in results):.1f} "
            f"| {max(result.misfit for result in results):.2f} |",
            flush=True,
        )
    print(f"\nThree targets at each level would sum to {total:.1f}.")


def challenge(folder):
    reference = eit.read_measurement(folder / "ref.mat", is_reference=True)
    targets = [
        eit.Simulation(
            eit.read_measurement(folder / f"data{n}.mat"), reference, eit.read_truth(folder / f"true{n}.mat")
        )
        for n in (1, 2, 3, 4)
    ]
    score_levels("KTC2023, the four training targets", eit.KTC2023.tank(), lambda level: targets)


def evaluation(folder):
    """The challenge's 21 evaluation targets, in the layout that its organisers publish."""

    def targets_at(level):
        measured, truths = folder / "evaluation_datasets" / f"level{level}", folder / "GroundTruths" / f"level_{level}"
        reference = eit.read_measurement(measured / "ref.mat", is_reference=True)
        for n in (1, 2, 3):
            data = eit.read_measurement(measured / f"data{n}.mat", like=reference)
            yield eit.Simulation(data, reference, eit.read_truth(truths / f"{n}_true.mat"))

    score_levels("KTC2023, the 21 evaluation targets", eit.KTC2023.tank(), targets_at)


def simulated(count):
    tank = eit.KTC2023.tank()
    # The defaults were chosen on seeds below 1000.
    score_levels(
        f"{count} simulated tanks at each level",
        tank,
        lambda level: (eit.simulate(tank, seed=1000 * level + number) for number in range(count)),
    )


def kit4(folder):
    tank, reference = eit.KIT4.tank(), eit.read_measurement(folder / "datamat_1_0.mat")
    print("\nKIT4\n\n| File | Inclusions | Found | Largest distance, radii | Seconds |\n|---|---|---|---|---|")
    for name, places in KIT4_PLACES.items():
        result = eit.reconstruct(tank, eit.read_measurement(folder / f"{name}.mat"), reference)
        found, distances = 0, []
        for label, expected in enumerate(places, start=1):
            parts, count = ndimage.label(result.segmentation == label)
            centres = ndimage.center_of_mass(parts > 0, parts, range(1, count + 1))
            centres = [((column + 0.5) / 128 - 1, 1 - (row + 0.5) / 128) for row, column in centres]
            found += count
            distances += [min((np.hypot(x - a, y - b) for a, b in centres), default=np.inf) for x, y in expected]
        print(f"| {name} | {len(distances)} | {found} | {max(distances):.2f} | {result.seconds:.1f} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    default = os.environ.get("TORCHLMK_DATA", Path(__file__).resolve().parents[3] / "shared" / "data")
    parser.add_argument("--data", type=Path, default=default, help="the folder that holds ktc2023/ and kit4/")
    parser.add_argument("--tanks", type=int, default=12, help="simulated tanks at each level (%(default)s)")
    parser.add_argument("--evaluation", type=Path, help="a folder with evaluation_datasets/ and GroundTruths/ (--data)")
    arguments = parser.parse_args()

    # Torch loads part of itself with the first optimizer; that is start-up.
    tank = eit.Tank.disc(8, spacing=0.2)
    warm_up = eit.simulate(tank)
    eit.reconstruct(tank, warm_up.data, warm_up.reference)

    for name, benchmark in (("ktc2023", challenge), ("kit4", kit4)):
        if (arguments.data / name).is_dir():
            benchmark(arguments.data / name)
        else:
            print(f"\nSkipped {name}: it is not in {arguments.data}; pass --data or set TORCHLMK_DATA.")
    if arguments.evaluation or (arguments.data / "evaluation_datasets").is_dir():
        evaluation(arguments.evaluation or arguments.data)
    if arguments.tanks > 0:
        simulated(arguments.tanks)


if __name__ == "__main__":
    main()
