"""`TotalVariation()` with no weight given, against the best weight and against deepinv's FISTA.

python examples/benchmarks/total_variation.py
"""

import math
import time
import warnings

import deepinv
import simulators
import torch

from torchlmk import priors, solve

FACTORS, FISTA_SECONDS = (0.35, 0.6, 1.0, 1.7, 2.8), 30


def decibels(task, x):
    """The peak signal-to-noise ratio, for a peak of 1."""
    return -20 * math.log10(float(x.dist(task.truth)) / task.truth.shape[-1])


def estimate(task, weight=None):
    prior = priors.TotalVariation(weight, dims=(-2, -1))
    return solve(
        task.models, task.data, task.start, noise_std=task.std, bounds=task.bounds, prior=prior, progress=False
    )


def fista(task, weight, target):
    """The cycles and seconds to `target` decibels, by deepinv's iteration and proximal map. Its step is free."""

    def gradient(x):
        x = x.detach().requires_grad_()
        with torch.enable_grad():
            return torch.autograd.grad(sum(task.squares(k, x) for k in range(len(task.models))) / 2, x)[0]

    class Misfit(deepinv.optim.DataFidelity):
        def grad(self, x, *_, **__):
            return gradient(x)

    direction, offset = torch.rand_like(task.start), gradient(0 * task.start)
    for _ in range(20):
        direction = gradient(direction / direction.norm()) - offset
    settings = {"stepsize": 1 / float(direction.norm()), "lambda": weight, "a": 3, "beta": 1.0, "g_param": None}
    iteration, prior = deepinv.optim.optim_iterators.FISTAIteration(has_cost=False), deepinv.optim.TVPrior()
    state, cycles, seconds = {"est": (task.start, task.start), "it": 0}, 0, 0.0
    while seconds < FISTA_SECONDS and decibels(task, state["est"][0]) < target:
        started = time.perf_counter()
        with torch.no_grad():
            state = iteration(state, Misfit(), prior, settings, None, None)
        cycles, seconds = cycles + 1, seconds + time.perf_counter() - started
    reached = decibels(task, state["est"][0])
    return f"{cycles}, {seconds:.1f}" + (f", still at {reached:.1f} dB" if reached < target else "")


def cost(result):
    """Two passes through each equation count as a cycle, which is what a step of FISTA takes."""
    return f"{sum(result.passes.values()) / 2 / result.history.num_equations:.0f}, {result.seconds:.1f}"


def main():
    warnings.simplefilter("ignore")
    print("| Problem | No prior, dB | `TotalVariation()` | Best weight | Cycles, seconds | Given that weight | FISTA |")
    print("|---" * 7 + "|")
    for held_out in (False, True):
        for kind in (simulators.tomography, simulators.blur, simulators.mri):
            task = simulators.make(kind, held_out)
            plain = solve(task.models, task.data, task.start, noise_std=task.std, bounds=task.bounds, progress=False)
            result = estimate(task)
            runs = {result.weight * k: estimate(task, result.weight * k) for k in FACTORS}
            best = max(runs, key=lambda weight: decibels(task, runs[weight].x))
            scores = [decibels(task, one.x) for one in (plain, result, runs[best])]
            name = kind.__name__ + ", second form" * held_out
            costs = cost(result), cost(runs[best]), fista(task, best, min(scores[1:]) - 0.05)
            print("|", " | ".join([name, *(f"{score:.1f}" for score in scores), *costs]), "|", flush=True)


if __name__ == "__main__":
    main()
