"""Large fits with a sparse Jacobian, beside GTSAM and SciPy: the figures of docs/large-fits.md.

torchlmk gets the model alone. SciPy is given the pattern, and GTSAM the factor graph. Ladybug is read from
$TORCHLMK_DATA/bal; it is from Agarwal, Snavely, Seitz and Szeliski, Bundle Adjustment in the Large, ECCV 2010.
"""

import argparse
import multiprocessing
import os
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from scipy.optimize import least_squares

from torchlmk import solve

LADYBUG = Path(os.environ.get("TORCHLMK_DATA", "data")) / "bal/problem-49-7776-pre.txt"


class Fit(NamedTuple):
    model: Any
    data: torch.Tensor
    x0: dict[str, torch.Tensor]
    columns: np.ndarray  # for each row, those of its entries


def turned(vectors, points):
    """By rotation vectors, after Rodrigues."""
    angles = vectors.norm(dim=-1, keepdim=True)
    across = torch.linalg.cross(vectors, points)
    return (
        points + across * angles.sin() / angles + torch.linalg.cross(vectors, across) * (1 - angles.cos()) / angles**2
    )


def items(indices, width, first=0):
    return first + width * np.asarray(indices)[:, None] + np.arange(width)


def ladybug(copies=1):
    """Each further copy of the points is seen by the same cameras."""
    words = np.array(LADYBUG.read_text().split(), float)
    count, points, seen = words[:3].astype(int)
    table, values = np.tile(words[3 : 3 + 4 * seen].reshape(-1, 4), (copies, 1)), torch.tensor(words[3 + 4 * seen :])
    camera, point = torch.tensor(table[:, :2].T).long()
    point = point + points * torch.arange(copies).repeat_interleave(seen)

    def model(x):
        rotation, shift, lens = x["cameras"][camera].split(3, 1)
        ahead = turned(rotation, x["points"][point]) + shift
        plane = -ahead[:, :2] / ahead[:, 2:]
        radius = plane.square().sum(1, keepdim=True)
        return lens[:, :1] * (1 + radius * (lens[:, 1:2] + radius * lens[:, 2:])) * plane

    x0 = {"cameras": values[: 9 * count].view(-1, 9), "points": values[9 * count :].view(-1, 3).repeat(copies, 1)}
    return Fit(model, torch.tensor(table[:, 2:]), x0, np.c_[items(camera, 9), items(point, 3, 9 * count)].repeat(2, 0))


def decays(curves=3000, samples=100, seed=0):
    """Three lifetimes that all curves share, with noise of 0.1."""
    random, times = np.random.default_rng(seed), torch.linspace(0, 24, samples, dtype=torch.float64)

    def model(x):
        return x["heights"] @ (-times.to(x["heights"]) / x["lifetimes"][:, None]).exp()

    truth = {"lifetimes": times.new_tensor([0.6, 2.5, 9]), "heights": torch.tensor(random.random((curves, 3)))}
    data = model(truth) + torch.tensor(random.normal(0, 0.1, (curves, samples)))
    x0 = {"lifetimes": times.new_tensor([0.3, 1.5, 6]), "heights": torch.full_like(truth["heights"], 0.2)}
    return Fit(model, data, x0, np.c_[items([0] * curves, 3), items(range(curves), 3, 3)].repeat(samples, 0))


def poses(count=3500, seed=0):
    """A robot's way through a grid of streets, from its odometry and the corners that it passes again."""
    random = np.random.default_rng(seed)
    heading = np.pi / 2 * random.choice([-1, 0, 1], count, p=[0.12, 0.76, 0.12]).cumsum()
    truth = np.c_[np.cos(heading).cumsum(), np.sin(heading).cumsum(), heading]
    pairs, last_visit = [(k, k + 1) for k in range(count - 1)], {}
    for index, corner in enumerate(map(tuple, truth[:, :2].round())):
        pairs += [(last_visit[corner], index)] if corner in last_visit else []
        last_visit[corner] = index
    first, second = torch.tensor(pairs).T
    stds = torch.tensor([0.05, 0.05, 0.01])

    def model(x):
        move, angle = x["poses"][second] - x["poses"][first], x["poses"][first, 2]
        local = torch.complex(move[:, 0], move[:, 1]) * torch.exp(-1j * angle)
        return torch.cat([torch.stack([local.real, local.imag, move[:, 2]], 1), x["poses"][:1]]) / stds

    data = model({"poses": torch.tensor(truth)}) + torch.tensor(random.standard_normal((len(pairs) + 1, 3)))
    x0 = {"poses": torch.tensor(truth + random.normal(0, [0.05, 0.05, 0.005], truth.shape).cumsum(0))}
    return Fit(model, data, x0, np.c_[items([*first, 0], 3), items([*second, 0], 3)].repeat(3, 0))


PROBLEMS = {
    "Ladybug": ladybug,
    "global fit": decays,
    "pose graph": poses,
    "Ladybug ×10": lambda: ladybug(10),
    "global fit ×10": lambda: decays(30_000),
}


def by_torchlmk(fit, most_seconds):
    result = solve([fit.model], [fit.data], fit.x0)
    return float((fit.model(result.x) - fit.data).square().sum()), sum(result.passes.values()), result.converged


def residual_of(fit):
    """As a function of one NumPy vector."""

    def residual(vector):
        parts = torch.from_numpy(vector).split([part.numel() for part in fit.x0.values()])
        x = {name: part.view_as(fit.x0[name]) for name, part in zip(fit.x0, parts, strict=True)}
        return (fit.model(x) - fit.data).flatten().numpy()

    return residual, torch.cat([part.flatten() for part in fit.x0.values()]).numpy()


def by_scipy(fit, most_seconds):
    (residual, start), calls, deadline = residual_of(fit), [], time.perf_counter() + most_seconds
    rows = np.arange(len(fit.columns)).repeat(fit.columns.shape[1])
    pattern = sp.csr_array((np.ones(len(rows)), (rows, fit.columns.flatten())))

    def stop_in_time(x):
        if time.perf_counter() > deadline:
            raise StopIteration

    def counted(x):
        calls.append(None)
        return residual(x)

    found = least_squares(counted, start, jac_sparsity=pattern, x_scale="jac", ftol=1e-6, callback=stop_in_time)
    return 2 * found.cost, len(calls), found.success


def by_gtsam(fit, most_seconds):
    import gtsam

    scene, graph, values = gtsam.SfmData.FromBalFile(str(LADYBUG)), gtsam.NonlinearFactorGraph(), gtsam.Values()
    unit, (camera, point) = gtsam.noiseModel.Unit.Create(2), (gtsam.symbol_shorthand.C, gtsam.symbol_shorthand.P)
    for index in range(scene.numberCameras()):
        values.insert(camera(index), scene.camera(index))
    for index in range(scene.numberTracks()):
        track = scene.track(index)
        values.insert(point(index), track.point3())
        for seer, place in map(track.measurement, range(track.numberMeasurements())):
            graph.add(gtsam.GeneralSFMFactorCal3Bundler(place, unit, camera(seer), point(index)))
    options, started = gtsam.LevenbergMarquardtParams.CeresDefaults(), time.perf_counter()
    optimizer = gtsam.LevenbergMarquardtOptimizer(graph, values, options)
    least = 2 * graph.error(optimizer.optimize())
    # Its seconds leave out the building of the graph.
    return least, "", optimizer.iterations() < options.getMaxIterations(), time.perf_counter() - started


SOLVERS = {"torchlmk": by_torchlmk, "SciPy": by_scipy, "GTSAM": by_gtsam}


def measured(problem, solver, most_seconds):
    # The first call loads code, which is no part of the figures.
    by_torchlmk(decays(200, 20), most_seconds)
    fit, before = PROBLEMS[problem](), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    started = time.perf_counter()
    least, passes, has_ended, *own = SOLVERS[solver](fit, most_seconds)
    seconds = own[0] if own else time.perf_counter() - started
    megabytes = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    size, ending = sum(part.numel() for part in fit.x0.values()), "" if has_ended else ", unfinished"
    return f"| {problem} | {size:,} | {solver} | {least:,.1f} | {passes} | {seconds:.1f}{ending} | {megabytes:.0f} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=list(PROBLEMS), choices=list(PROBLEMS))
    parser.add_argument("--solvers", nargs="+", default=list(SOLVERS), choices=list(SOLVERS))
    parser.add_argument("--seconds", type=float, default=60, help="after which SciPy is stopped (%(default)s)")
    arguments = parser.parse_args()
    print("| Problem | Unknowns | Solver | Sum of squares | Passes | Seconds | MiB |\n|---|---|---|---|---|---|---|")
    # A process for each, since the peak of memory never falls.
    for problem in arguments.only:
        rivals = ["SciPy"] * ("×" not in problem) + ["GTSAM"] * (problem == "Ladybug")
        for solver in filter(arguments.solvers.__contains__, ["torchlmk", *rivals]):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                print(pool.submit(measured, problem, solver, arguments.seconds).result(), flush=True)


if __name__ == "__main__":
    main()
