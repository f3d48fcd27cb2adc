"""The peak memory of a run under a prior, for fields of ten million unknowns: the figures of docs/priors.md."""

import argparse
import multiprocessing
import resource
import time

import torch

from torchlmk import priors, solve

CASES = [
    ("TotalVariation", 1, torch.float32),
    ("TotalVariation", 2, torch.float32),
    ("TotalVariation", 3, torch.float32),
    ("TotalVariation", 2, torch.complex64),
    ("Sparse", 2, torch.float32),
    ("Smooth", 2, torch.float32),
]


def blur(x):
    return (x + x.roll(1, 0)) / 2


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def measured(name, dims, dtype, unknowns, cycles):
    """A row of the table. A complex entry counts as two unknowns."""
    torch.manual_seed(0)
    side = round((unknowns * 4 / dtype.itemsize) ** (1 / dims))
    truth = torch.zeros((side,) * dims, dtype=dtype)
    truth[side // 3 :] = 1
    data, x0 = blur(truth) + 0.05 * torch.randn_like(truth), torch.zeros_like(truth)
    # The first call loads code, which is no part of the figure.
    solve([blur], [torch.ones(600)], torch.zeros(600), noise_std=0.1, max_cycles=2)
    before, started = peak_bytes(), time.perf_counter()
    result = solve([blur], [data], x0, noise_std=0.05, prior=getattr(priors, name)(), max_cycles=cycles)
    peak, seconds = peak_bytes() - before, (time.perf_counter() - started) / result.cycles
    field = f"{dims}-D, {'complex' if dtype.is_complex else 'real'}"
    return f"| `{name}` | {field} | {peak / 1e9:.1f} | {peak / x0.nbytes:.0f} | {seconds:.0f} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--unknowns", type=float, default=1e7)
    parser.add_argument("--cycles", type=int, default=10)
    arguments = parser.parse_args()
    print("| Prior | Field | Peak, GB | In vectors | Seconds a cycle |\n|---|---|---|---|---|")
    # A process for each, since the peak never falls.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for case in CASES:
            print(pool.apply(measured, (*case, arguments.unknowns, arguments.cycles)), flush=True)


if __name__ == "__main__":
    main()
