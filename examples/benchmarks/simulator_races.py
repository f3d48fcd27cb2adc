"""Races to 1.2 times the noise on other people's simulators. One wrapper counts every solver's passes."""

import contextlib
import math
import statistics
import time
import warnings
from functools import partial
from typing import NamedTuple

import simulators
import torch

from torchlmk import solve

TARGET, MOST_CYCLES = 1.2, 300
#: Adam's, relative to the size of the start, or to 1 if that is zero.
RATES = 0.3, 0.1, 0.03, 0.01, 0.003
#: Seconds are compared where a pass takes longer than this.
SLOW_PASS = 0.005
#: They are the medians of so many runs, taken in turn.
REPEATS = 5


class Outcome(NamedTuple):
    passes: float
    seconds: float
    error: float


class _Over(BaseException):
    """Not an Exception, so that no solver can swallow it."""


class _Counted(torch.autograd.Function):
    """The identity. It counts each pass through it, of whatever order and in either mode."""

    @staticmethod
    def forward(ctx, values, meter):
        ctx.meter, meter.passes = meter, meter.passes + 1
        return values.clone()

    @staticmethod
    def backward(ctx, weights):
        return _Counted.apply(weights, ctx.meter), None

    @staticmethod
    def jvp(ctx, tangent, _):
        ctx.meter.passes += 1
        return tangent


class Meter:
    """`task` has the counted models. `check` is free of charge, and ends the run at the target or the limit."""

    def __init__(self, task, limit):
        self._plain, self._limit, self.passes = task, limit, 0
        self.task = task._replace(models=[lambda x, f=f: _Counted.apply(f(x), self) for f in task.models])
        self.outcome, self._seconds, self._started = Outcome(math.inf, math.inf, math.nan), 0.0, time.perf_counter()

    def check(self, x):
        self._seconds += time.perf_counter() - self._started
        if self.has_arrived(x):
            self.outcome = self.so_far(x)
        if self.passes >= min(self._limit, self.outcome.passes):
            raise _Over
        self._started = time.perf_counter()

    def has_arrived(self, x):
        return self._plain.misfit(x.detach()) <= TARGET

    def so_far(self, x):
        return Outcome(self.passes, self._seconds, self._plain.error(x))


def ours(task, check):
    options = {"noise_std": task.std, "bounds": task.bounds, "progress": False}
    solve(task.models, task.data, task.start, callback=lambda run: check(run.x), **options)


def _size(task):
    return float(task.start.abs().mean()) or 1.0


def lbfgs(task, check):
    """In units of the start's size, with the model clamping to the bounds."""
    scaled = (task.start / _size(task)).requires_grad_()
    optimizer = torch.optim.LBFGS([scaled], 1, 10**5, None, 0, 0, 50, "strong_wolfe")

    def closure():
        optimizer.zero_grad()
        x = scaled * _size(task)
        if task.bounds:
            x = torch.where((inside := x.detach().clamp(*task.bounds)) == x, x, inside)
        check(x)
        loss = sum(task.squares(index, x) for index in range(len(task.models)))
        loss.backward()
        return loss

    optimizer.step(closure)


def adam(rate, by_block, task, check):
    x, count = task.start.clone().requires_grad_(), len(task.models)
    optimizer = torch.optim.Adam([x], rate * _size(task))
    while True:
        for part in [[index] for index in range(count)] if by_block else [range(count)]:
            optimizer.zero_grad()
            sum(task.squares(index, x) for index in part).backward()
            optimizer.step()
            if task.bounds:
                x.detach().clamp_(*task.bounds)
        check(x)


def measure(solver, task, limit):
    return run(solver, Meter(task, limit))


def run(solver, meter):
    with warnings.catch_warnings(), contextlib.suppress(_Over, AssertionError, IndexError, RuntimeError, ValueError):
        warnings.simplefilter("ignore")
        solver(meter.task, meter.check)
    return meter.outcome


def race(task):
    """Our outcome, and the name and outcome of the peer with the fewest passes."""
    limit = 2 * MOST_CYCLES * len(task.models)
    measure(ours, task, 1)
    own, name, peer, best = measure(ours, task, limit), "LBFGS", lbfgs, measure(lbfgs, task, limit)
    for rate in RATES:
        for by_block in {True, len(task.models) == 1}:
            solver = partial(adam, rate, by_block)
            outcome = measure(solver, task, min(limit, best.passes))
            if outcome.passes < best.passes:
                name, peer, best = f"Adam, lr {rate}" + ", by block" * by_block, solver, outcome
    if math.isfinite(own.passes + best.passes):
        times = [[measure(solver, task, limit).seconds for solver in (ours, peer)] for _ in range(REPEATS)]
        ours_seconds, peer_seconds = map(statistics.median, zip(*times, strict=True))
        own, best = own._replace(seconds=ours_seconds), best._replace(seconds=peer_seconds)
    return own, name, best


def table(kinds=(*simulators.IMAGING, *simulators.COSTLY, *simulators.FITS), held_out=True):
    lines = ["| Problem | Best peer | Passes: ours, peer's | Ratio | Seconds | Ratio | Error |", "|---" * 7 + "|"]
    ratios, slow = [], []
    for kind in kinds:
        own, name, peer = race(simulators.make(kind, held_out))
        if math.isinf(min(own.passes, peer.passes)):
            lines.append(f"| {kind.__name__} | No solver reaches the target | | | | | |")
            continue
        if math.isinf(peer.passes):
            alone = f"{own.passes} | | {own.seconds:.2f} | | {own.error:.3g}"
            lines.append(f"| {kind.__name__} | No peer reaches the target | {alone} |")
            continue
        ratios.append(own.passes / peer.passes)
        slow += [own.seconds / peer.seconds] * (peer.seconds / peer.passes > SLOW_PASS)
        passes, seconds = f"{own.passes}, {peer.passes} | {ratios[-1]:.2f}", f"{own.seconds:.2f}, {peer.seconds:.2f}"
        errors = f"{own.error:.3g}, {peer.error:.3g}"
        lines.append(
            f"| {kind.__name__} | {name} | {passes} | {seconds} | {own.seconds / peer.seconds:.2f} | {errors} |"
        )
    means = [f"{statistics.geometric_mean(some):.2f}" if some else "-" for some in (ratios, slow)]
    return "\n".join(
        [*lines, f"| Geometric mean (seconds: passes of 5 ms or more) | | | {means[0]} | | {means[1]} | |"]
    )


if __name__ == "__main__":
    print(table())
