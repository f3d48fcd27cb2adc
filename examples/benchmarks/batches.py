"""`solve_batch` against a plain batched Levenberg-Marquardt in torch, optimistix under `vmap`, and SciPy in a loop."""

import resource
import sys
import time
from itertools import product

import numpy as np
import torch
from scipy.optimize import least_squares

from torchlmk import solve, solve_batch

COUNT, SCIPY_COUNT = 10_000, 300
ACROSS, DOWN = (axis.ravel() for axis in np.meshgrid(np.arange(7.0), np.arange(7.0)))
TIMES = np.linspace(0, 5, 50)
WEIGHTINGS = np.array([0, 10, 20, 30, 40, 60, 80, 100, 150, 200, 300, 400, 500, 600, 800, 1000]) / 1000
CONSTANTS = ACROSS, DOWN, TIMES, WEIGHTINGS


def spot(p, lib):
    squares = (lib.asarray(ACROSS) - p[1]) ** 2 + (lib.asarray(DOWN) - p[2]) ** 2
    return p[0] * lib.exp(-squares / (2 * p[3] ** 2)) + p[4]


def decay(p, lib):
    return p[0] * lib.exp(-lib.asarray(TIMES) / p[1]) + p[2]


def diffusion(p, lib):
    weightings = lib.asarray(WEIGHTINGS)
    return p[0] * (p[1] * lib.exp(-weightings * p[2]) + (1 - p[1]) * lib.exp(-weightings * p[3]))


#: The range of the truths, whose middle is the start, and the noise.
MODELS = {
    spot: ([5, 2.2, 2.2, 0.9, 0], [15, 3.8, 3.8, 1.5, 2], 0.3),
    decay: ([1, 0.4, 0], [3, 2, 1], 0.05),
    diffusion: ([0.8, 0.1, 15, 0.6], [1.2, 0.4, 50, 1.6], 0.01),
}


def make(model, count, is_messy=False):
    """In messy data, one entry in twenty is missing, and one curve in a hundred has no signal."""
    (low, high, std), draws = MODELS[model], np.random.default_rng(0)
    clean = model(draws.uniform(low, high, (count, len(low))).T[..., None], np)
    clean[: count * is_messy : 100] = 0
    data = clean + std * draws.standard_normal(clean.shape)
    data[draws.random(data.shape) < 0.05 * is_messy] = np.nan
    return data, np.add(low, high) / 2, std


def ours(model, data, start, std):
    options = {"noise_std": std, "missing": "omit", "progress": False}
    return solve_batch([lambda p: model(p, torch)], [torch.as_tensor(data)], start.tolist(), **options).x.cpu().numpy()


def plain(model, data, start, std, steps=200):
    """With error bars, and our limit on the steps. A fit is dropped once a step changes its χ² by less than 10⁻⁴."""
    data = torch.as_tensor(data)
    x, weights, data = data.new_tensor(start).repeat(len(data), 1), ~data.isnan() / std, data.nan_to_num()
    value = torch.func.vmap(lambda p: model(p, torch))
    slopes = torch.func.vmap(torch.func.jacfwd(lambda p: model(p, torch)))
    alpha, residual = torch.full_like(x[:, 0], 0.01), (value(x) - data) * weights
    left = torch.arange(len(x), device=x.device)
    for _ in range(steps):
        matrix, own = slopes(x[left]) * weights[left, :, None], residual[left]
        gram = matrix.mT @ matrix
        damped = gram + torch.diag_embed(alpha[left, None] * gram.diagonal(0, 1, 2))
        trial = x[left] - torch.linalg.solve_ex(damped, (matrix.mT @ own[..., None])[..., 0])[0]
        gain = own.square().sum(1) - (reached := (value(trial) - data[left]) * weights[left]).square().sum(1)
        x[left[gain > 0]], residual[left[gain > 0]] = trial[gain > 0], reached[gain > 0]
        alpha[left] *= torch.where(gain > 0, 0.1, 10.0)
        if not len(left := left[~(gain.abs() < 1e-4)]):
            break
    matrix = slopes(x) * weights[..., None]
    torch.linalg.inv_ex(matrix.mT @ matrix)
    return x.cpu().numpy()


def compiled_optimistix(model):
    import jax
    import optimistix

    jax.config.update("jax_enable_x64", True)
    solver = optimistix.LevenbergMarquardt(rtol=1e-4, atol=1e-4)

    def one(y, start):
        def residual(p, _):
            return jax.numpy.where(jax.numpy.isnan(y), 0, model(p, jax.numpy) - y)

        return optimistix.least_squares(residual, solver, start, throw=False).value

    mapped = jax.jit(jax.vmap(one, (0, None)))
    return lambda model, data, start, std: np.asarray(mapped(data, start))


def scipy_loop(model, data, start, std):
    def one(y):
        is_known = ~np.isnan(y)
        return least_squares(lambda p: (model(p, np) - y)[is_known], start, method="lm").x

    return np.array([one(y) for y in data[:SCIPY_COUNT]])


def race(model, is_messy):
    """For each solver, the processor time of its later calls, and how many fits are at the best minimum found."""
    data, start, std = make(model, COUNT, is_messy)
    seconds, misfits = [], []
    for solver in ours, plain, compiled_optimistix(model), scipy_loop:
        clock = []
        for _ in range(6 if solver in (ours, plain) else 2):
            x = solver(model, data, start, std)
            clock.append(time.process_time())
        seconds.append(np.median(np.diff(clock)) * COUNT / len(x))
        own = data[: len(x)]
        misfits.append(np.square(np.where(np.isnan(own), 0, model(x.T[..., None], np) - own) / std).sum(1))
    best = np.nanmin([np.pad(one, (0, COUNT - len(one)), constant_values=np.inf) for one in misfits], 0)
    return [
        f"{took:.2f} s, {np.mean(one < best[: len(one)] + 0.01):.2%}"
        for took, one in zip(seconds, misfits, strict=True)
    ]


def table():
    lines = ["| Model | Data | `solve_batch` | Plain torch | optimistix | SciPy in a loop |", "|---" * 6 + "|"]
    for model, (kind, is_messy) in product(MODELS, {"clean": False, "messy": True}.items()):
        lines.append(f"| {model.__name__} | {kind} | {' | '.join(race(model, is_messy))} |")
    return "\n".join(lines)


def single():
    """One fit at a time, as the median over 30 data sets, and the passes of `solve`."""
    lines = [
        "| Model | `solve` | Without a noise level | Its forward and derivative passes | SciPy |",
        "|---" * 5 + "|",
    ]
    for model in MODELS:
        data, start, std = make(model, 30)
        seconds, passes = [], []
        for y in data:
            problem, clock = ([lambda p, model=model: model(p, torch)], [y], start), [time.process_time()]
            for options in {"noise_std": std}, {}:
                history = solve(*problem, progress=False, **options).history
                clock.append(time.process_time())
            scipy_loop(model, y[None], start, std)
            seconds.append(np.diff([*clock, time.process_time()]))
            passes.append([history.column(f"{kind}_passes").sum() for kind in ("forward", "derivative")])
        (given, found, peer), (forward, derivative) = 1000 * np.median(seconds, 0), np.median(passes, 0)
        cells = f"{given:.0f} ms", f"{found:.0f} ms", f"{forward:.0f}, {derivative:.0f}", f"{peer:.1f} ms"
        lines.append(f"| {model.__name__} | {' | '.join(cells)} |")
    return "\n".join(lines)


def million():
    data, start, std = make(decay, 10_000)
    for count in 10**5, 10**6:
        whole = torch.from_numpy(data).repeat(count // len(data), 1)
        before, started = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
        ours(decay, whole, start, std)
        growth = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
        print(f"{count} decays: {time.perf_counter() - started:.1f} s, and the peak memory grows by {growth:.0f} MiB")


if __name__ == "__main__":
    print(table()) if len(sys.argv) == 1 else million()
