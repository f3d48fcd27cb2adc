"""Seeded problems with constraints, known values and penalties of one's own, judged by CVXPY: see docs/recipes.md.

python examples/benchmarks/knowledge.py [--first 0] [--count 40] [--only NAME ...]

A run is right if its objective is within ½ of the least, and its constraints hold to a hundred roundings. The passes
are relative to the same call without the constraint or the known values.
"""

import argparse
import warnings
from collections import Counter
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import torch
from minimizers import KINDS, signal_operator, term_for, truth_for
from numpy.linalg import norm
from torch.nn.functional import smooth_l1_loss

from torchlmk import Result, priors, solve


class Case(NamedTuple):
    settings: dict
    random: np.random.Generator
    matrix: np.ndarray  # for noise of the variance 1
    data: np.ndarray
    truth: np.ndarray
    x: cp.Variable

    @classmethod
    def of(cls, seed, kinds):
        random = np.random.default_rng(seed)
        choices = {
            "kind": kinds,
            "size": (40, 150, 600),
            "operator": ("blur", "integral", "gravity", "mixed"),
            "is_bounded": (False, True),
            "noise": (0.003, 0.03),
            "dtype": (torch.float32, torch.float64),
        }
        settings = {name: options[random.integers(len(options))] for name, options in choices.items()}
        size, is_fit = settings["size"], settings["kind"] == "fit"
        rows = 2 * size if is_fit else 200
        matrix = signal_operator("mixed" if is_fit else settings["operator"], rows, size, random)
        truth = truth_for(settings["kind"] if settings["kind"] in KINDS else "smooth", (size,), random) + is_fit
        matrix = matrix * rows**0.5 / (settings["noise"] * norm(matrix @ truth))
        return cls(settings, random, matrix, matrix @ truth + random.standard_normal(rows), truth, cp.Variable(size))

    def tensor(self, array):
        return torch.tensor(array, dtype=self.settings["dtype"])

    def prior(self):
        if self.settings["kind"] == "fit":
            return priors.Flat(), 0
        return term_for(self.settings["kind"], self.truth.shape, self.matrix, 1.0, self.x)

    def solved(self, prior, rows=None, values=None):
        """With a constraint, if it has `rows`."""
        pairs = [(self.matrix, self.data), *([] if rows is None else [(rows, values)])]
        models, data = [self.tensor(one).matmul for one, _ in pairs], [self.tensor(one) for _, one in pairs]
        options = {"bounds": (0, None) if self.settings["is_bounded"] else None, "noise_std": [1, 0][: len(pairs)]}
        return solve(models, data, self.tensor(0 * self.truth), prior=prior, progress=False, **options)

    def excess(self, result, penalty, constraints=()):
        objective = cp.sum_squares(self.matrix @ self.x - self.data) / 2 + penalty
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            bounds = [self.x >= 0] * self.settings["is_bounded"]
            least = cp.Problem(cp.Minimize(objective), [*constraints, *bounds]).solve(cp.CLARABEL)
        self.x.value = result.x.double().numpy()
        return objective.value - least


class Outcome(NamedTuple):
    settings: dict
    result: Result
    excess: float
    plain: Result | None = None

    @property
    def verdict(self):
        return "right" if self.excess <= 0.5 else "silently wrong" if self.result.converged else "flagged"

    @property
    def cost(self):
        """In cycles, if there is nothing to compare with. The passes through a constraint do not count."""
        if self.plain is None:
            return self.result.cycles
        own, plain = (
            sum(step.forward_passes + step.derivative_passes for step in one.history if not step.equation)
            for one in (self.result, self.plain)
        )
        return own / plain


def constrained(seed):
    """The sum, one entry, or four random sums, at values that the data have a little against them."""
    case = Case.of(seed, (*KINDS, "fit"))
    size, form = len(case.truth), case.random.integers(3)
    rows = [np.ones((1, size)), np.eye(size)[[case.truth.argmax()]], case.random.random((4, size))][form]
    values, (prior, penalty) = rows @ case.truth * (1 - case.settings["noise"]), case.prior()
    result = case.solved(prior, rows, values)
    holds = np.allclose(rows @ result.x.double().numpy(), values, rtol=100 * torch.finfo(result.x.dtype).eps, atol=0)
    excess = case.excess(result, penalty, [rows @ case.x == values])
    return Outcome(case.settings | {"form": form}, result, excess if holds else np.inf, case.solved(prior))


def known(seed):
    """Three entries, or all of them."""
    case = Case.of(seed, (*KINDS, "fit"))
    size, (prior, penalty) = len(case.truth), case.prior()
    places = case.random.permutation(size)[: case.random.choice([3, size])]
    stds = np.full(size, np.inf)
    stds[places] = 10 ** case.random.uniform(-2, 0)
    means = case.truth + np.nan_to_num(stds, posinf=0) * case.random.standard_normal(size)
    fact = priors.Gaussian(means, stds)
    result = case.solved(fact if isinstance(prior, priors.Flat) else [prior, fact])
    penalty = penalty + cp.sum_squares((case.x - means)[places] / stds[places]) / 2
    return Outcome(case.settings | {"known": len(places)}, result, case.excess(result, penalty), case.solved(prior))


def own_penalty(case):
    """As a function, and for CVXPY, in units over twelve decades; with a weight that suits it."""
    x, kind, unit = case.x, case.settings["kind"], 10 ** case.random.uniform(-6, 6)
    weight = (case.prior()[0].weight if kind != "smooth" else (len(case.truth) / 10) ** 3) / unit
    if kind == "smooth":
        return lambda x: unit * x.diff(2).square().sum(), unit * cp.sum_squares(cp.diff(x, 2)), weight
    if kind == "spikes":
        return (
            lambda x: unit * smooth_l1_loss(x, 0 * x, reduction="sum", beta=0.01),
            unit * cp.sum(cp.huber(x, 0.01)) * 50,
            weight,
        )
    rounded = cp.norm(cp.vstack([cp.diff(x), np.full(x.size - 1, 0.01)]), axis=0)
    return lambda x: unit * (x.diff() ** 2 + 1e-4).sqrt().sum(), unit * cp.sum(rounded), weight


def penalized(seed):
    case = Case.of(seed, KINDS)
    function, penalty, weight = own_penalty(case)
    result = case.solved(priors.Penalty(function, weight))
    return Outcome(case.settings, result, case.excess(result, weight * penalty))


def chosen(seed):
    """Here right means at most twice the error of the best of seven weights."""
    case = Case.of(seed, KINDS)
    function, penalty, weight = own_penalty(case)
    result, errors = case.solved(priors.Penalty(function)), []
    for factor in np.geomspace(1e-3, 1e3, 7):
        objective = cp.sum_squares(case.matrix @ case.x - case.data) / 2 + factor * weight * penalty
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            cp.Problem(cp.Minimize(objective), [case.x >= 0] * case.settings["is_bounded"]).solve(cp.CLARABEL)
        errors.append(norm(case.x.value - case.truth))
    return Outcome(case.settings, result, norm(result.x.numpy() - case.truth) / min(errors) / 4)


FAMILIES = {"constraints": constrained, "Gaussian": known, "Penalty": penalized, "Penalty-open": chosen}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--only", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--all", action="store_true", help="print each run, and not only those that fail")
    arguments, table = parser.parse_args(), []
    for name in arguments.only:
        outcomes = []
        for seed in range(arguments.first, arguments.first + arguments.count):
            try:
                outcomes.append(one := FAMILIES[name](seed))
            except cp.SolverError:
                continue
            if arguments.all or one.verdict != "right" or not one.result.converged:
                run = f"{one.result.status}, cost {one.cost:.3g}, {one.result.seconds:.1f} s"
                print(name, seed, one.verdict, f"by {one.excess:.3g},", run, *one.settings.values(), flush=True)
        counts, costs = Counter(one.verdict for one in outcomes), [one.cost for one in outcomes]
        verdicts = " | ".join(str(counts[kind]) for kind in ("right", "flagged", "silently wrong"))
        seconds = np.median([one.result.seconds for one in outcomes])
        table.append(f"| {name} | {verdicts} | {np.median(costs):.3g}, {max(costs):.3g} | {seconds:.1f} |")
    print(
        "| Family | Right | Flagged | Silently wrong | Cost: median, most | Median seconds |\n|---|---|---|---|---|---|"
    )
    print("\n".join(table))


if __name__ == "__main__":
    main()
