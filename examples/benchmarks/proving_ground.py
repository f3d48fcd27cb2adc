"""The defaults on many problems, of which a third served only as a check.

python examples/benchmarks/proving_ground.py [--only WORD ...] [--ablate] [--draws N]
"""

import argparse
import contextlib
import functools
import itertools
import os
import re
import statistics
import warnings
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import first_kind
import nist
import numpy as np
import simulators
import torch

from torchlmk import LMKOptimizer, Status, priors, solve
from torchlmk.problems import doping

NIST = Path(os.environ.get("TORCHLMK_DATA", "../shared/data")) / "nist"


class Outcome(NamedTuple):
    error: float
    passes: float  # for each equation
    converged: bool


def run(models, data, start, in_loop, **options):
    """The estimate, the passes for each equation, and whether it converged; by `solve` or in a loop of one's own."""
    if in_loop:
        x, data = torch.as_tensor(start).clone().requires_grad_(), [torch.as_tensor(y) for y in data]
        result = LMKOptimizer([x], num_equations=len(models), **options)
        while result.status is Status.RUNNING and result.cycle < 1000:
            result.step(lambda: models[result.index](x) - data[result.index])
    else:
        result = solve(models, data, start, progress=False, **options)
    return result.x, passes(result) / len(models), result.converged


def passes(result):
    return float(result.history.column("forward_passes").sum() + result.history.column("derivative_passes").sum())


def level(std, stated):
    return {"delta": "auto"} if stated == "auto" else {} if stated is None else {"noise_std": stated * std}


def classical(
    held_out, blocks, stated, in_loop=False, seeds=5, shares=(0.001, 0.01, 0.05), flaws=(None,), size=256, **options
):
    """The error over that of Tikhonov regularization with the best weight. A given level is that of the whole error."""
    for kind, share, flaw in itertools.product(first_kind.HELD_OUT if held_out else first_kind.TUNING, shares, flaws):
        matrix, truth = kind(size)
        std = share * np.sqrt(np.mean((matrix @ truth) ** 2))
        models = [lambda x, rows=torch.tensor(matrix[k::blocks]): rows @ x for k in range(blocks)]  # noqa: B008
        for seed in range(seeds):
            draws = np.random.default_rng([seed, int(1000 * share), *kind.__name__.encode()])
            data, whole = matrix @ truth + std * draws.standard_normal(size), std
            if flaw is not None:
                data += flaw(matrix @ truth, draws) - matrix @ truth
                whole = np.sqrt(np.mean((data - matrix @ truth) ** 2))
            parts = [data[k::blocks] for k in range(blocks)]
            x, *rest = run(models, parts, 0 * truth, in_loop, **level(whole, stated), **options)
            best = first_kind.best_tikhonov_error(matrix, data, truth)
            yield Outcome(np.linalg.norm(x.numpy() - truth) / best, *rest)


def nonlinear_with_flaws(held_out, stated):
    """The relative error under `Smooth`, where the classical kernels see the exponential of the unknown.

    A given level is that of the white noise alone, as when nobody knows of the flaw.
    """
    for kind, flaw in itertools.product(first_kind.HELD_OUT if held_out else first_kind.TUNING, first_kind.FLAWS):
        (matrix, truth), draws = kind(96), np.random.default_rng(list((kind.__name__ + flaw.__name__).encode()))
        truth = 2 * truth / abs(truth).max()
        clean = matrix @ np.exp(truth)
        std = 0.005 * np.sqrt(np.mean(clean**2))
        data = flaw(clean, draws) + std * draws.standard_normal(len(clean))
        models = [lambda x, rows=torch.tensor(matrix): rows @ x.exp()]  # noqa: B008
        x, *rest = run(models, [data], 0 * truth, False, prior=priors.Smooth(), **level(std, stated))
        yield Outcome(np.linalg.norm(x.numpy() - truth) / np.linalg.norm(truth), *rest)


def simulated(held_out, kinds, stated, in_loop=False):
    """The relative error."""
    for kind in kinds:
        task = simulators.make(kind, held_out)
        x, *rest = run(task.models, task.data, task.start, in_loop, bounds=task.bounds, **level(task.std, stated))
        yield Outcome(task.error(x), *rest)


def regression(held_out, blocks, stated, in_loop=False):
    """The distance from NIST's certified values, in standard errors. Every third problem is held out."""
    for name in (name for k, name in enumerate(nist.MODELS) if (k % 3 == 2) == held_out):
        if (NIST / f"{name}.dat").exists():
            problem = nist.load(NIST, name)
            left = problem.model(torch.from_numpy(problem.certified)) - problem.data
            std = float(left.norm()) / (len(left) - len(problem.certified)) ** 0.5
            models = [lambda b, k=k, f=problem.model: f(b)[k::blocks] for k in range(blocks)]
            for start in problem.starts:
                x, *rest = run(
                    models, [problem.data[k::blocks] for k in range(blocks)], start, in_loop, **level(std, stated)
                )
                yield Outcome((abs(x.numpy() - problem.certified) / problem.deviations).max(), *rest)


def distant_starts(held_out):
    """The residual over the noise, on curves whose parameters start some tens of percent off."""
    t = torch.linspace(0, 1, 60, dtype=torch.float64)

    def ringing(k, shift):
        return k[0] * (-k[1] * (t + shift)).exp() * (k[2] * (t + shift) + k[3]).cos()

    def peaks(k, shift):
        return sum(height * (-((t - at) ** 2) / (width**2 + shift / 30)).exp() for height, at, width in k.view(2, 3))

    def pulse(k, shift):
        return k[0] * torch.sigmoid(k[1] * (t - k[2] + shift / 2)) * (-k[3] * t).exp()

    curves = [(ringing, [2, 0.8, 5, 1], 0.4), (peaks, [1, 0.3, 0.1, 2, 0.6, 0.08], 0.2), (pulse, [3, 9, 0.5, 1], 0.5)]
    for (curve, truth, scatter), seed in itertools.product(curves[2:] if held_out else curves[:2], range(25)):
        torch.manual_seed(seed)
        truth, models = t.new_tensor(truth), [functools.partial(curve, shift=shift) for shift in (0, 0.3, 0.6)]
        task = simulators.measured(models, truth, truth * (scatter * torch.randn_like(truth)).exp(), 0.02)
        x, *rest = run(task.models, task.data, task.start, True, noise_std=task.std)
        yield Outcome(task.misfit(x), *rest)


def unlike_columns(held_out):
    """The residual over the noise, where the unknowns' sizes span many decades and all start at zero."""
    settings = [(40, 2, 4), (150, 6, 8)] if held_out else itertools.product((20, 100), (4, 8), (3, 6))
    for size, blocks, decades in settings:
        torch.manual_seed(size)
        sizes = torch.logspace(0, decades, size, dtype=torch.float64)
        models = [lambda x, rows=rows: rows @ x for rows in (torch.randn(4 * size, size) / sizes).chunk(blocks)]
        task = simulators.measured(models, sizes * torch.randn(size), 0 * sizes, 0.01)
        x, *rest = run(task.models, task.data, task.start, True, noise_std=task.std)
        yield Outcome(task.misfit(x), *rest)


def large_fits(held_out, stated):
    """The error over that of least squares, for 600 unknowns whose sizes span up to six decades."""
    for decades, blocks in [(1, 3), (4, 2)] if held_out else [(0, 1), (2, 2), (3, 4), (6, 2)]:
        torch.manual_seed(decades)
        sizes, design = torch.logspace(0, decades, 600, dtype=torch.float64), torch.randn(1800, 600).double()
        models = [lambda x, rows=rows: rows @ x for rows in (design / sizes).chunk(blocks)]
        task = simulators.measured(models, sizes * torch.randn(600), 0 * sizes, 0.01)
        x, *rest = run(task.models, task.data, task.start, False, **level(task.std, stated))
        best = torch.linalg.lstsq(design, torch.cat(task.data)).solution
        yield Outcome(float((x / sizes).dist(task.truth / sizes) / best.dist(task.truth / sizes)), *rest)


def devices(held_out):
    """The relative error of the paper's experiment."""
    for seed in range(6, 9) if held_out else range(6):
        experiment = doping.make_experiment(seed=seed)
        result = experiment.solve(progress=False)
        yield Outcome(experiment.error(result.x), passes(result) / len(experiment.models), result.converged)


def networks(held_out):
    """The root mean square error after 15 epochs on targets with noise of 0.1, of which the optimizer is not told."""
    targets = [lambda x: (3 * x).sin().prod(1), lambda x: (-4 * x.square().sum(1)).exp(), lambda x: x.prod(1).abs()]
    for target, seed in itertools.product(targets[2:] if held_out else targets[:2], range(2)):
        torch.manual_seed(seed)
        model = torch.nn.Sequential(
            torch.nn.Linear(2, 30), torch.nn.Tanh(), torch.nn.Linear(30, 1), torch.nn.Flatten(0)
        )
        inputs, optimizer = torch.rand(1000, 2) * 2 - 1, LMKOptimizer(model.parameters(), num_equations=10)
        for batch, noisy in 15 * [
            *zip(inputs.split(100), (target(inputs) + 0.1 * torch.randn(1000)).split(100), strict=True)
        ]:
            optimizer.step(lambda model=model, batch=batch, noisy=noisy: model(batch) - noisy)
        error = (model(inputs) - target(inputs)).square().mean().sqrt().item()
        yield Outcome(error, passes(optimizer) / 10, optimizer.converged)


def row(function, **settings):
    return functools.partial(function, **settings)


FLAWED = {"flaws": first_kind.FLAWS, "shares": [0.001], "seeds": 4}
LARGE = {"size": 600, "seeds": 1}
ROWS = {
    "Classical, `noise_std`, 1 equation": row(classical, blocks=1, stated=1),
    "Classical, `noise_std`, 8 equations": row(classical, blocks=8, stated=1),
    'Classical, `delta="auto"`, 1 equation': row(classical, blocks=1, stated="auto"),
    'Classical, `delta="auto"`, 8 equations': row(classical, blocks=8, stated="auto"),
    "Classical, a level 5 times too small": row(classical, blocks=1, stated=0.2),
    "Model error, `noise_std`": row(classical, blocks=1, stated=1, **FLAWED),
    'Model error, `delta="auto"`': row(classical, blocks=1, stated="auto", **FLAWED),
    "Nonlinear, model error, `Smooth`, `noise_std`": row(nonlinear_with_flaws, stated=1),
    'Nonlinear, model error, `Smooth`, `delta="auto"`': row(nonlinear_with_flaws, stated="auto"),
    "600 unknowns, `noise_std`": row(classical, blocks=4, stated=1, **LARGE),
    '600 unknowns, `delta="auto"`': row(classical, blocks=4, stated="auto", **LARGE),
    "600 unknowns, model error, `noise_std`": row(classical, blocks=4, stated=1, **FLAWED | LARGE),
    '600 unknowns, model error, `delta="auto"`': row(classical, blocks=4, stated="auto", **FLAWED | LARGE),
    "Classical, own loop, 8 equations, `finish=True`": row(classical, blocks=8, stated=1, in_loop=True, finish=True),
    "Classical, own loop, 8 equations": row(classical, blocks=8, stated=1, in_loop=True),
    "Classical, own loop, 8 equations, `cg_steps=20`": row(classical, blocks=8, stated=1, in_loop=True, cg_steps=20),
    'Classical, own loop, 4 equations, `delta="auto"`': row(classical, blocks=4, stated="auto", in_loop=True),
    "Classical, own loop, 1 equation, noise of 1e-7": row(classical, blocks=1, stated=1, in_loop=True, shares=[1e-7]),
    "Classical, own loop, a level 5 times too small": row(classical, blocks=4, stated=0.2, in_loop=True),
    "That level in 32 equations of 8 numbers": row(classical, blocks=32, stated=0.2, in_loop=True, seeds=1),
    "Imaging, `noise_std`": row(simulated, kinds=simulators.IMAGING, stated=1),
    'Imaging, `delta="auto"`': row(simulated, kinds=simulators.IMAGING, stated="auto"),
    "Imaging, own loop": row(simulated, kinds=simulators.IMAGING, stated=1, in_loop=True),
    "Imaging, own loop, noise of 0.03%": row(simulated, kinds=simulators.QUIET, stated=1, in_loop=True),
    "Imaging, own loop, a level 5 times too small": row(
        simulated, kinds=simulators.IMAGING[:4], stated=0.2, in_loop=True
    ),
    "Scattering and waveforms, own loop": row(simulated, kinds=simulators.COSTLY, stated=1, in_loop=True),
    "Populations and thin films, `noise_std`": row(simulated, kinds=simulators.FITS, stated=1),
    "Distant starts, own loop": distant_starts,
    "Unlike columns, own loop": unlike_columns,
    "Large fits, `noise_std`": row(large_fits, stated=1),
    'Large fits, `delta="auto"`': row(large_fits, stated="auto"),
    "NIST, no level, 1 equation": row(regression, blocks=1, stated=None),
    "NIST, `noise_std`, 3 equations": row(regression, blocks=3, stated=1),
    "NIST, own loop, no level, 3 equations": row(regression, blocks=3, stated=None, in_loop=True),
    "Doping": devices,
    "Networks on noisy batches": networks,
}
#: For each mechanism: what switches it off, and a pattern that picks the rows on which it acts.
MECHANISMS = {
    "Projections": ({"optim.auto.sweeps.can_project": lambda *_: False}, "Imaging, own loop$"),
    "Shallower early cuts": ({"optim.auto.cuts.SETBACK": 0}, "Distant|Scattering"),
    "AdaGrad's scaling": ({"optim.auto.projections._LINEAR": 2}, "waveforms"),
    "Cuts after trust-region steps": ({"optim.auto.trust_region.USUAL": 0}, "Doping"),
    "The damping floor": ({"rules.damping_floor.ROUND_STEPS": 10**9}, "Networks"),
    "Quasi-optimality": ({"rules.parameter_choice._LEAST_AMPLIFICATION": float("inf")}, "^Model error"),
    "Restarts": ({"optim.auto.restarts.RESTARTS": ()}, "thin films"),
}


def cells(outcomes):
    outcomes = list(outcomes)
    if not outcomes:
        return "no data | | | |"
    errors = [outcome.error for outcome in outcomes]
    mean_passes = statistics.geometric_mean(outcome.passes for outcome in outcomes)
    converged = f"{sum(outcome.converged for outcome in outcomes)}/{len(outcomes)}"
    quantiles = " | ".join(f"{error:.3g}" for error in np.quantile(errors, [0.5, 0.9, 1]))
    return f"{quantiles} | {mean_passes:.0f} | {converged}"


def table(names):
    columns = "Median error | 90th percentile | Worst | Passes | Converged"
    yield f"| | {columns} | Held out: {columns[0].lower()}{columns[1:]} |\n{'|---' * 11}|"
    for name in names:
        yield f"| {name} | {cells(ROWS[name](False))} | {cells(ROWS[name](True))} |"


def ablations(names):
    def both(name):
        return cells(itertools.chain(ROWS[name](False), ROWS[name](True)))

    columns = "median error | 90th percentile | Worst | Passes | Converged"
    yield f"| Mechanism | Problems | With: {columns} | Without: {columns} |\n{'|---' * 12}|"
    with_all = functools.cache(both)
    for mechanism, (switches, word) in MECHANISMS.items():
        for name in (name for name in names if re.search(word, name)):
            before = with_all(name)
            with contextlib.ExitStack() as stack:
                for place, value in switches.items():
                    stack.enter_context(mock.patch(f"torchlmk.{place}", value))
                yield f"| {mechanism} | {name} | {before} | {both(name)} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[""], metavar="WORD", help="the rows whose names hold a word")
    parser.add_argument("--ablate", action="store_true", help="switch each mechanism off in turn")
    parser.add_argument("--draws", type=int, metavar="N", help="of the noise, for each classical problem")
    arguments = parser.parse_args()
    for name, runs in ROWS.items():
        if arguments.draws and getattr(runs, "func", None) is classical:
            ROWS[name] = row(runs, seeds=arguments.draws)
    warnings.simplefilter("ignore")
    names = [name for name in ROWS if any(word in name for word in arguments.only)]
    for line in (ablations if arguments.ablate else table)(names):
        print(line, flush=True)


if __name__ == "__main__":
    main()
