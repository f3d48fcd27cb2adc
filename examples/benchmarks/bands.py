"""How often the two-sigma band under `Smooth` holds the truth, and how wide it is.

python examples/benchmarks/bands.py [curves|images]
"""

import sys

import numpy as np
import torch
from numpy import exp, pi, sin

from torchlmk import priors, solve

GRID = (np.arange(100) + 0.5) / 100
CURVES = {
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
CURVE_MODELS = {
    "noise only": np.eye(100),
    "blur": exp(-(((GRID[:, None] - GRID) / 0.05) ** 2)) / 9,
    "gravity": 0.25 / (0.25**2 + (GRID[:, None] - GRID) ** 2) ** 1.5 / 100,
    "integration": np.tri(100) / 100,
}
SHARES = 0.001, 0.01, 0.05

SIDE = 26
CELLS = (np.arange(SIDE) + 0.5) / SIDE
DOWN, ACROSS = np.meshgrid(CELLS, CELLS, indexing="ij")


def bump(draws, width):
    return exp(-((DOWN - draws.uniform(0.3, 0.7)) ** 2 + (ACROSS - draws.uniform(0.3, 0.7)) ** 2) / width**2)


def projections(angles):
    """Each cell is shared between the two nearest of the parallel rays."""
    places = np.array([(DOWN - 0.5) * np.cos(angle) + (ACROSS - 0.5) * sin(angle) for angle in angles]) * SIDE
    rays = np.arange(-0.7 * SIDE, 0.7 * SIDE)
    return (1 - abs(places.reshape(len(angles), 1, -1) - rays[:, None])).clip(0).reshape(-1, SIDE**2)


IMAGES = {
    "A slow wave": lambda draws: sin(3 * DOWN + draws.uniform(0, 6)) * sin(2 * ACROSS + draws.uniform(0, 6)),
    "A broad hill": lambda draws: bump(draws, 0.22),
    "A narrow peak": lambda draws: bump(draws, 0.09),
    "A slope on a plinth": lambda draws: draws.uniform(2, 5) + DOWN + ACROSS / 2,
}
IMAGE_MODELS = {
    "noise only": np.eye(SIDE**2),
    "blur": np.kron(*[exp(-(((CELLS[:, None] - CELLS) / 0.08) ** 2)) / 3.7] * 2),
    "twelve views": projections(np.arange(12) * pi / 12),
    "a quarter turn": projections(np.arange(12) * pi / 24),
}


def errors_and_stds(truths, family, matrix, share, seed):
    draws = np.random.default_rng([seed, int(1000 * share), *family.encode()])
    truth = truths[family](draws)
    exact, model = matrix @ truth.ravel(), torch.from_numpy(matrix)
    std = share * np.sqrt(np.mean(exact**2))
    data = exact + std * draws.standard_normal(len(matrix))
    result = solve([lambda x: model @ x.flatten()], [data], 0 * truth, noise_std=std, prior=priors.Smooth())
    return (result.x.numpy() - truth).ravel(), result.uncertainty().std.numpy().ravel()


def coverage_and_width(truths, family, models, share, seeds):
    """The width is the band's σ over the root mean square error, as a geometric mean over the models."""
    runs = np.array([[errors_and_stds(truths, family, one, share, seed) for seed in seeds] for one in models.values()])
    errors, stds = runs[:, :, 0], runs[:, :, 1]
    widths = np.sqrt((stds**2).mean((1, 2)) / (errors**2).mean((1, 2)))
    return (abs(errors) < 2 * stds).mean(), exp(np.log(widths).mean())


def print_table(truths, models, seeds):
    print("| Truth |", *(f"Noise of {share:.1%}: coverage | Width |" for share in SHARES))
    print("|---" * (1 + 2 * len(SHARES)) + "|")
    for family in truths:
        cells = (coverage_and_width(truths, family, models, share, seeds) for share in SHARES)
        print(f"| {family} |", *(f"{coverage:.0%} | {width:.2f} |" for coverage, width in cells), flush=True)


if __name__ == "__main__":
    TABLES = {"curves": (CURVES, CURVE_MODELS, range(10)), "images": (IMAGES, IMAGE_MODELS, range(3))}
    for name in sys.argv[1:] or TABLES:
        print_table(*TABLES[name])
