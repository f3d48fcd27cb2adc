"""Seeded dense fits of over 512 unknowns that the data determine, judged by least squares: see docs/large-fits.md."""

import argparse
import statistics
from collections import Counter

import numpy as np
import torch

from torchlmk import solve

NOISE = 1e-2


def problem(seed):
    """The design in like units, the units, the truth in those, the data, and the options of the call."""
    random = np.random.default_rng(seed)
    size, condition = random.choice([530, 650]), random.choice([1, 10, 100, 1000])
    rows = int(size * random.choice([1.2, 2, 4]))
    mixing = np.linalg.qr(random.standard_normal((size, size)))[0]
    design = random.standard_normal((rows, size)) * np.geomspace(condition, 1, size) @ mixing
    # Regressors that are not centred share a stiff direction.
    design += random.choice([0, 2]) * design.std()
    units, truth = 10 ** (random.choice([0, 1, 3]) * random.uniform(-1, 1, size)), random.standard_normal(size)
    level = [{"noise_std": NOISE}, {"delta": "auto"}, {}][random.integers(3)]
    return design, units, truth, design @ truth + NOISE * random.standard_normal(rows), level, random.choice([1, 3])


def outcome(seed):
    """Right means at most twice the error of least squares."""
    design, units, truth, data, level, count = problem(seed)
    models = [lambda x, rows=torch.tensor(design[k::count] / units): rows @ x for k in range(count)]  # noqa: B008
    result = solve(models, [data[k::count] for k in range(count)], np.zeros(len(truth)), **level)
    best = np.linalg.lstsq(design, data, rcond=None)[0]
    ratio = np.linalg.norm(result.x.numpy() / units - truth) / np.linalg.norm(best - truth)
    is_silent = result.converged and not result.cautions
    return "right" if ratio <= 2 else "silently wrong" if is_silent else "flagged", sum(result.passes.values()) / count


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="seed (%(default)s)")
    parser.add_argument("--count", type=int, default=40)
    arguments = parser.parse_args()
    verdicts, passes = zip(*map(outcome, range(arguments.first, arguments.first + arguments.count)), strict=True)
    print(dict(Counter(verdicts)), f"in a median of {statistics.median(passes):.0f} passes for each equation")


if __name__ == "__main__":
    main()
