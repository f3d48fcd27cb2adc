"""How often the two-sigma band under `Smooth` holds the truth, and how wide it is.

python examples/benchmarks/bands.py
"""

import itertools

import numpy as np
import torch
from numpy import exp, pi, sin

from torchlmk import priors, solve

GRID = (np.arange(100) + 0.5) / 100
TRUTHS = {
    "A slow wave": lambda draws: sin(draws.uniform(2, 5) * GRID + draws.uniform(0, 2 * pi)),
    "Quick waves": lambda draws: sin(draws.uniform(12, 20) * GRID + draws.uniform(0, 2 * pi)),
    "A broad hill": lambda draws: exp(-(((GRID - draws.uniform(0.3, 0.7)) / 0.2) ** 2)),
    "A narrow peak": lambda draws: exp(-(((GRID - draws.uniform(0.3, 0.7)) / 0.05) ** 2)),
    "A slope on a plinth": lambda draws: draws.uniform(2, 5) + GRID,
    "A decay": lambda draws: exp(-draws.uniform(2, 6) * GRID),
    "A soft step": lambda draws: np.tanh((GRID - draws.uniform(0.3, 0.7)) / 0.08),
    "Random waves": lambda draws: sum(
        draws.normal() / k * sin(3 * k * GRID + draws.uniform(0, 6)) for k in range(1, 6)
    ),
}
MATRICES = {
    "noise only": np.eye(100),
    "blur": exp(-(((GRID[:, None] - GRID) / 0.05) ** 2)) / 9,
    "gravity": 0.25 / (0.25**2 + (GRID[:, None] - GRID) ** 2) ** 1.5 / 100,
    "integration": np.tri(100) / 100,
}
SHARES = 0.001, 0.01, 0.05


def errors_and_stds(family, matrix, share, seed):
    draws = np.random.default_rng([seed, int(1000 * share), *family.encode()])
    truth = TRUTHS[family](draws)
    std = share * np.sqrt(np.mean((matrix @ truth) ** 2))
    data = matrix @ truth + std * draws.standard_normal(len(matrix))
    result = solve([lambda x: torch.from_numpy(matrix) @ x], [data], 0 * truth, noise_std=std, prior=priors.Smooth())
    return result.x.numpy() - truth, result.uncertainty().std.numpy()


def coverage_and_width(family, share, seeds):
    """The width is the band's σ over the root mean square error, as a geometric mean over the models."""
    runs = np.array([[errors_and_stds(family, matrix, share, seed) for seed in seeds] for matrix in MATRICES.values()])
    errors, stds = runs[:, :, 0], runs[:, :, 1]
    widths = np.sqrt((stds**2).mean((1, 2)) / (errors**2).mean((1, 2)))
    return (abs(errors) < 2 * stds).mean(), exp(np.log(widths).mean())


def main():
    print("| Truth |", *(f"Noise of {share:.1%}: coverage | Width |" for share in SHARES))
    print("|---" * (1 + 2 * len(SHARES)) + "|")
    for family in TRUTHS:
        cells = itertools.chain(coverage_and_width(family, share, range(10)) for share in SHARES)
        print(f"| {family} |", *(f"{coverage:.0%} | {width:.2f} |" for coverage, width in cells), flush=True)


if __name__ == "__main__":
    main()
