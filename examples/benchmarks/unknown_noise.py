"""How close `delta="auto"` stops to the best iterate, on four kinds of problem.

python examples/benchmarks/unknown_noise.py [SEEDS]
"""

import itertools
import sys

import numpy as np
import torch

from torchlmk import solve

UNKNOWNS, ROWS = 200, 400
GRID, SENSORS = (torch.linspace(0, 1, count, dtype=torch.float64) for count in (UNKNOWNS, ROWS))
PROFILE = torch.sin(torch.pi * GRID) + 0.5 * torch.sin(2 * torch.pi * GRID) + torch.exp(-(((GRID - 0.7) / 0.04) ** 2))
OFFSETS = SENSORS[:, None] - GRID


def random_basis():
    decay = 1 / torch.arange(1, UNKNOWNS + 1, dtype=torch.float64)
    left = torch.linalg.qr(torch.randn(ROWS, UNKNOWNS, dtype=torch.float64)).Q
    return left * decay**1.5, torch.clone, decay * torch.randn(UNKNOWNS)


# Each gives a matrix, a function of its product with x, and the true x.
KINDS = {
    "Gaussian blur": lambda: (torch.exp(-((OFFSETS / 0.04) ** 2) / 2) / UNKNOWNS, torch.clone, PROFILE),
    "Gravity survey": lambda: (0.25 / (0.25**2 + OFFSETS**2) ** 1.5 / UNKNOWNS, torch.clone, PROFILE),
    "Growth rate (nonlinear)": lambda: (3 * (OFFSETS >= 0).double() / UNKNOWNS, torch.exp, PROFILE),
    "Random singular vectors": random_basis,
}


def error_ratio(kind, noise, blocks, seed):
    """The error at the automatic stop, over the least error on its path and on that of a run that never lopes."""
    torch.manual_seed(seed)
    matrix, function, truth = KINDS[kind]()
    models = [lambda x, rows=matrix[i::blocks]: function(rows @ x) for i in range(blocks)]
    deviation = noise * function(matrix @ truth).square().mean().sqrt()
    data = [model(truth) + deviation * torch.randn(ROWS // blocks) for model in models]
    errors = []

    def record(optimizer):
        errors.append(float((optimizer.x - truth).norm()))

    solve(models, data, torch.zeros_like(truth), max_cycles=12, callback=record, progress=False)
    solve(models, data, torch.zeros_like(truth), delta="auto", callback=record, progress=False)
    return errors[-1] / min(errors)


def main(seeds=10):
    print("| Problem | Runs | Median | Worst |\n|---|---|---|---|")
    for kind in KINDS:
        ratios = [error_ratio(kind, *case) for case in itertools.product((0.001, 0.01, 0.05), (1, 4), range(seeds))]
        print(f"| {kind} | {len(ratios)} | {np.median(ratios):.2f} | {max(ratios):.2f} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
