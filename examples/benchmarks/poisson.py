"""A physics-informed network for −Δu = f on the unit square: the error after a fixed time."""

import itertools
import math
import statistics
import time

import torch
from torch import nn
from torch.func import functional_call, grad, hessian, vmap

from torchlmk import LMKOptimizer

SECONDS, INSIDE, EDGE = 10, 600, 160


def exact(points):
    return torch.sin(math.pi * points[..., 0]) * torch.sin(2 * math.pi * points[..., 1])


class Problem:
    def __init__(self, seed):
        torch.manual_seed(seed)
        self.model = nn.Sequential(nn.Linear(2, 24), nn.Tanh(), nn.Linear(24, 24), nn.Tanh(), nn.Linear(24, 1)).double()
        self.inside, self.edge = torch.rand(INSIDE, 2).double(), torch.rand(EDGE, 2).double()
        self.edge[torch.arange(EDGE), torch.arange(EDGE) % 2] = (torch.arange(EDGE) // 2 % 2).double()

    def residual(self):
        points = self.inside.clone().requires_grad_()
        (slopes,) = torch.autograd.grad(self.model(points).sum(), points, create_graph=True)
        laplacian = sum(torch.autograd.grad(slopes[:, k].sum(), points, create_graph=True)[0][:, k] for k in range(2))
        return torch.cat([laplacian / (5 * math.pi**2) + exact(self.inside), self.model(self.edge)[:, 0]])

    def error(self):
        grid = torch.cartesian_prod(*[torch.linspace(0, 1, 50).double()] * 2)
        return float((self.model(grid)[:, 0].detach() - exact(grid)).norm() / exact(grid).norm())


def ours(problem):
    optimizer = LMKOptimizer(problem.model.parameters())
    return lambda: optimizer.step(problem.residual)


def dense(problem):
    """Textbook Levenberg-Marquardt, with the Jacobian from torch.func, one sample at a time."""
    named, damping = dict(problem.model.named_parameters()), 1.0

    def value(weights, point):
        return functional_call(problem.model, weights, point)[0]

    def interior(weights, point):
        return hessian(value, 1)(weights, point).trace() / (5 * math.pi**2)

    def step():
        nonlocal damping
        weights, residual = {name: p.detach() for name, p in named.items()}, problem.residual().detach()
        parts = [vmap(grad(f), (None, 0))(weights, x) for f, x in ((interior, problem.inside), (value, problem.edge))]
        matrix = torch.cat([torch.cat([rows.flatten(1) for rows in part.values()], 1) for part in parts])
        start, gram = nn.utils.parameters_to_vector(weights.values()), matrix.T @ matrix
        for _ in range(20):
            change = torch.linalg.solve(gram + damping * torch.eye(len(gram)), matrix.T @ residual)
            nn.utils.vector_to_parameters(start - change, named.values())
            is_better = problem.residual().norm() < residual.norm()
            damping *= 1 / 3 if is_better else 2
            if is_better:
                return

    return step


def first_order(make):
    def prepare(problem):
        optimizer = make(problem.model.parameters())

        def closure():
            optimizer.zero_grad()
            loss = problem.residual().square().mean()
            loss.backward()
            return loss

        return lambda: optimizer.step(closure)

    return prepare


ENTRANTS = {
    "**torchlmk**, defaults": ours,
    "Dense Levenberg-Marquardt": dense,
    "torch LBFGS, history 100": first_order(lambda p: torch.optim.LBFGS(p, 1, 20, None, 0, 0, 100, "strong_wolfe")),
    "torch Adam, lr 0.003": first_order(lambda p: torch.optim.Adam(p, 0.003)),
}


def error_after(prepare, seed):
    prepare(Problem(seed))()
    problem = Problem(seed)
    step, end = prepare(problem), time.perf_counter() + SECONDS
    for _ in itertools.takewhile(lambda _: time.perf_counter() < end, itertools.count()):
        step()
    return problem.error()


def table(seeds=3):
    errors = {name: statistics.median(error_after(f, seed) for seed in range(seeds)) for name, f in ENTRANTS.items()}
    rows = [f"| {name} | {error:.1e} |" for name, error in sorted(errors.items(), key=lambda item: item[1])]
    return "\n".join([f"| Solver | Relative error after {SECONDS} s |", "|---|---|", *rows])


if __name__ == "__main__":
    print(table(1))
