"""How often the plain 95% interval covers the truth where the Gaussian fails: the figures of docs/uncertainty.md."""

import argparse
import time

import numpy as np
import torch

from torchlmk import solve

PLACES = torch.linspace(-5, 5, 40, dtype=torch.float64)
LINE, TIMES = torch.softmax(-2 * PLACES**2, 0), PLACES + 5


def line(p):
    return p[0] * LINE + p[1]


def decay(p):
    return p[0] * torch.softmax(-TIMES / p[1], 0)


#: The model, the truth, the start, and the standard deviation of noise that is not that of counts.
FITS = {
    "A line of 2 counts, on 0.5 in each bin": (line, [2.0, 0.5], [2.0, 1.0], None),
    "A decay of 12 counts": (decay, [12.0, 2.0], [10.0, 1.0], None),
    "A line that is one standard error above its bound": (line, [0.25, 1.0], [1.0, 1.0], 0.1),
}


def covers(name, seed):
    """For each unknown."""
    (model, truth, start, std), generator = FITS[name], torch.Generator().manual_seed(seed)
    exact = model(truth := PLACES.new_tensor(truth))
    data = exact + std * torch.randn(40, generator=generator) if std else torch.poisson(exact, generator)
    noise = {"noise_std": std} if std else {"loss": "poisson"}
    result = solve([model], [data], PLACES.new_tensor(start), bounds=(0, None), progress=False, **noise)
    low, high = result.uncertainty().interval(0.95)
    return ((low <= truth) & (truth <= high)).numpy()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=400)
    count = parser.parse_args().count
    print("| Fit | First unknown | Second | Seconds for each |\n|---|---|---|---|")
    for name in FITS:
        started, shares = time.perf_counter(), np.mean([covers(name, seed) for seed in range(count)], 0)
        print(f"| {name} | {shares[0]:.1%} | {shares[1]:.1%} | {(time.perf_counter() - started) / count:.2f} |")


if __name__ == "__main__":
    main()
