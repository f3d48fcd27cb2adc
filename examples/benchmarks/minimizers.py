"""Seeded convex problems with given weights, whose least objective comes from CVXPY.

python examples/benchmarks/minimizers.py [--first 0] [--count 100] [--only NAME ...]

A run is right if its objective is within ½ of the least, which is one standard error. One that is not is flagged if it
does not say converged, and else silently wrong.
"""

import argparse
import warnings
from collections import Counter
from functools import partial
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch
from numpy.linalg import norm

from torchlmk import Result, priors, solve

KINDS = "edges", "spikes", "smooth"


class Outcome(NamedTuple):
    settings: dict
    result: Result
    excess: float  # of the objective over its least value

    @property
    def verdict(self):
        return "right" if self.excess <= 0.5 else "silently wrong" if self.result.converged else "flagged"


def signal_operator(kind, rows, size, random):
    places, grid = (np.arange(rows)[:, None] + 0.5) / rows, (np.arange(size) + 0.5) / size
    if kind == "blur":
        return np.exp(-(((places - grid) / 0.02) ** 2))
    if kind == "integral":
        return np.clip((places - grid) * size + 0.5, 0, 1)
    if kind == "gravity":
        return (0.01 + (places - grid) ** 2) ** -1.5
    return random.random((rows, size)) * (random.random((rows, size)) < 0.1)


def picture_operator(kind, side, random):
    if kind == "rays":
        north, east = np.indices((side, side)).reshape(2, -1) - side / 2
        angles = np.linspace(0, random.uniform(2, np.pi), 16, endpoint=False)[:, None]
        cells = (east * np.cos(angles) + north * np.sin(angles) + side).astype(int) + 2 * side * np.arange(16)[:, None]
        matrix = sp.csr_array((np.ones(cells.size), (cells.ravel(), np.tile(np.arange(side**2), 16))))
        return matrix[matrix.sum(1) > 0]
    line = sp.diags_array([1.0, 4.0, 6.0, 4.0, 1.0], offsets=range(5), shape=(side - 4, side))
    if kind == "blur":
        return sp.csr_array(sp.kron(line, line))
    if kind == "shaded":
        return sp.csr_array(sp.kron(line, line @ sp.diags_array(np.geomspace(1, 0.03, side))))
    return sp.eye_array(side**2, format="csr")[random.random(side**2) < 0.4]


def truth_for(kind, shape, random):
    places = (np.indices(shape).reshape(len(shape), -1).T + 0.5) / shape[0]
    distances = norm(places - random.uniform(0.15, 0.85, (4, 1, len(shape))), axis=-1) / len(shape)
    shapes = {
        "edges": distances < 0.08,
        "spikes": 5 * (distances == distances.min(1, keepdims=True)),
        "smooth": np.exp(-((distances / 0.07) ** 2)),
    }
    return random.uniform(0.5, 1.5, 4) @ shapes[kind]


def term_for(kind, shape, whitened, factor, x):
    """A prior at about the weight that an expert would choose, and its penalty for CVXPY."""
    side, columns = shape[0], np.sqrt((whitened * whitened).sum(0))
    line = sp.diags_array([np.append(-np.ones(side - 1), 0), np.ones(side - 1)], offsets=[0, 1])
    slopes = [line] if len(shape) == 1 else [sp.kron(line, sp.eye_array(side)), sp.kron(sp.eye_array(side), line)]
    if kind == "smooth":
        length, weight = side / 20, factor * 20 / side
        root = sp.eye_array(x.size) + length**2 * sum(slope.T @ slope for slope in slopes)
        return priors.Smooth(length, weight=weight), weight * cp.sum_squares(root @ x) / 2
    if kind == "spikes":
        weight = factor * np.median(columns[columns > 0])
        return priors.Sparse(weight=weight), weight * cp.norm1(x)
    if len(shape) == 1:
        weight = factor * np.median(norm(whitened.cumsum(1), axis=0)) / 10
        return priors.TotalVariation(weight), weight * cp.norm1(line @ x)
    weight = factor * np.median(columns[columns > 0]) / 3
    return priors.TotalVariation(weight), weight * cp.sum(cp.norm(cp.vstack([slope @ x for slope in slopes]), axis=0))


def run(seed, terms=1, rows=200, is_picture=False):
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    settings = {
        "priors": list(map(str, random.permutation(KINDS)[:terms])),
        "operator": pick("rays", "blur", "shaded", "mask")
        if is_picture
        else pick("blur", "integral", "gravity", "mixed"),
        "shape": (pick(32, 66),) * 2 if is_picture else (pick(120, 600),),
        "loss": pick("squares", "squares", "huber", "poisson"),
        "is_bounded": pick(False, True),
        "noise": pick(0.003, 0.03),
        "dtype": pick(torch.float32, torch.float64),
        "equations": pick(1, 4),
    }
    shape, kind = settings["shape"], settings["operator"]
    matrix = picture_operator(kind, shape[0], random) if is_picture else signal_operator(kind, rows, *shape, random)
    matrix, truth = matrix / matrix.sum(1).mean(), truth_for(settings["priors"][0], shape, random)
    x, exact, count = cp.Variable(len(truth)), matrix @ truth, matrix.shape[0]
    options = {"loss": settings["loss"], "bounds": (0, None) if settings["is_bounded"] else None}
    if settings["loss"] == "poisson":
        scale = 0.1 / settings["noise"] ** 2 / (exact.mean() or 1.0)
        matrix, data, offset = matrix * scale, random.poisson(exact * scale + 1).astype(float), 1.0
        whitened, misfit = matrix / np.sqrt(exact * scale + 1)[:, None], cp.sum(cp.kl_div(data, matrix @ x + 1))
        options["bounds"] = (0, None)
    else:
        std, is_huber = settings["noise"] * (norm(exact) or 1.0) / count**0.5, settings["loss"] == "huber"
        data = exact + std * random.standard_normal(count) * np.where((random.random(count) < 0.03) & is_huber, 20, 1)
        whitened, offset, options["noise_std"] = matrix / std, 0.0, std
        residual = whitened @ x - data / std
        misfit = (cp.sum(cp.huber(residual, 1)) if is_huber else cp.sum_squares(residual)) / 2
    factors = 10 ** random.uniform(-0.5, 0.5, terms)
    pairs = [term_for(one, shape, whitened, f, x) for one, f in zip(settings["priors"], factors, strict=True)]
    objective = misfit + sum(penalty for _, penalty in pairs)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        cp.Problem(cp.Minimize(objective), [x >= 0] if options["bounds"] else []).solve(cp.CLARABEL)
        x.value = x.value.clip(0) if options["bounds"] else x.value
        least = objective.value
        result = solved(matrix, offset, data, settings, prior=[prior for prior, _ in pairs], **options)
    x.value = result.x.double().flatten().numpy()
    return Outcome(settings, result, objective.value - least)


def solved(matrix, offset, data, settings, **options):
    """With the rows in interleaved equations."""
    dtype, count = settings["dtype"], settings["equations"]
    blocks = [matrix[k::count] for k in range(count)]
    blocks = [torch.tensor(one.toarray()).to_sparse() if sp.issparse(one) else torch.tensor(one) for one in blocks]
    models = [lambda x, block=block.to(dtype): block @ x.flatten() + offset for block in blocks]  # noqa: B008
    parts = [torch.tensor(data[k::count], dtype=dtype) for k in range(count)]
    return solve(models, parts, torch.zeros(settings["shape"], dtype=dtype), progress=False, **options)


FAMILIES = {
    "signals": run,
    "sums": partial(run, terms=2),
    "long": partial(run, rows=700),
    "pictures": partial(run, is_picture=True),
    "summed-pictures": partial(run, terms=2, is_picture=True),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--only", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    arguments, table = parser.parse_args(), []
    for name in arguments.only:
        outcomes = []
        for seed in range(arguments.first, arguments.first + arguments.count):
            try:
                outcomes.append(outcome := FAMILIES[name](seed))
            except cp.SolverError:
                continue
            if outcome.verdict != "right" or not outcome.result.converged:
                status = f"{outcome.result.status} after {outcome.result.cycles} cycles"
                print(name, seed, outcome.verdict, f"by {outcome.excess:.3g},", status, outcome.settings, flush=True)
        counts = Counter(outcome.verdict for outcome in outcomes)
        cycles, seconds = np.median([(one.result.cycles, one.result.seconds) for one in outcomes], axis=0)
        verdicts = " | ".join(str(counts[verdict]) for verdict in ("right", "flagged", "silently wrong"))
        table.append(f"| {name} | {verdicts} | {cycles:.0f} | {seconds:.1f} |")
    print("| Family | Right | Flagged | Silently wrong | Median cycles | Median seconds |", "|---" * 6 + "|", sep="\n")
    print(*table, sep="\n")


if __name__ == "__main__":
    main()
