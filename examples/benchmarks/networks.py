"""Fitting small networks to a mean squared error of 1e-4, in float32 and in batches of 1,000."""

import itertools
from functools import partial

import pypose
import torch
import torch_levenberg_marquardt as tlm
from race import Entrant
from torch import nn

from torchlmk import LMKOptimizer

# The number of points, the target and the widths of the layers.
TASKS = {
    "sinc": (20_000, lambda x: torch.sinc(10 * x[:, 0]), (1, 20, 1)),
    "four_inputs": (
        8000,
        lambda x: torch.sin(3 * x[:, 0] * x[:, 1]) + torch.exp(-4 * x[:, 2] ** 2) * x[:, 3],
        (4, 64, 64, 1),
    ),
    "ripples": (8000, lambda x: torch.sin(6 * x[:, 0] * x[:, 1]) * torch.cos(5 * x[:, 0]), (2, 40, 40, 40, 1)),
}


class Task:
    def __init__(self, name, seed):
        count, target, self.widths = TASKS[name]
        self.seed = seed
        self.inputs = torch.rand(count, self.widths[0], generator=torch.Generator().manual_seed(seed)) * 2 - 1
        self.targets = target(self.inputs)[:, None]
        self.batches = list(zip(self.inputs.split(1000), self.targets.split(1000), strict=True))

    def model(self):
        torch.manual_seed(self.seed)
        layers = [layer for sizes in itertools.pairwise(self.widths) for layer in (nn.Linear(*sizes), nn.Tanh())]
        return nn.Sequential(*layers[:-1])

    def measure(self, model):
        with torch.no_grad():
            error = nn.functional.mse_loss(model(self.inputs), self.targets).item()
        return error <= 1e-4, error


def train(task, make_step, report):
    model = task.model()
    step = make_step(model)
    for batch in itertools.cycle(task.batches):
        step(*batch)
        report(lambda: model)


def loop_step(optimizer, loss, model, inputs, targets):
    optimizer.zero_grad()
    loss(model(inputs), targets).backward()
    optimizer.step()


def torchlmk(task, in_loop, model):
    optimizer = LMKOptimizer(model.parameters(), num_equations=len(task.batches))
    if in_loop:
        return partial(loop_step, optimizer, optimizer.loss, model)
    return lambda inputs, targets: optimizer.step(lambda: model(inputs) - targets)


def adam(lr, model):
    return partial(loop_step, torch.optim.Adam(model.parameters(), lr), nn.MSELoss(), model)


def levenberg_marquardt(method, model):
    return tlm.training.LevenbergMarquardtModule(model, tlm.loss.MSELoss(), solve_method=method).training_step


def pypose_lm(model):
    optimizer = pypose.optim.LM(model)

    def step(inputs, targets):
        # It would compare this batch's loss with the last batch's.
        vars(optimizer).pop("loss", None)
        optimizer.step(inputs, targets)

    return step


def lbfgs(task, history, report):
    model = task.model()
    tolerances = {"tolerance_grad": 0, "tolerance_change": 0}
    optimizer = torch.optim.LBFGS(
        model.parameters(), 1, 10**6, history_size=history, line_search_fn="strong_wolfe", **tolerances
    )

    def closure():
        optimizer.zero_grad()
        loss = nn.functional.mse_loss(model(task.inputs), task.targets)
        report(lambda: model)
        loss.backward()
        return loss

    optimizer.step(closure)


def entrants(task):
    def by_batch(make_step, *arguments):
        return partial(train, task, partial(make_step, *arguments))

    return [
        Entrant("torchlmk", {"defaults, closure": by_batch(torchlmk, task, False)}, False),
        Entrant("torchlmk, plain loop", {"defaults, `optimizer.loss`": by_batch(torchlmk, task, True)}, False),
        Entrant(
            "torch-levenberg-marquardt", {m: by_batch(levenberg_marquardt, m) for m in ("cholesky", "solve", "qr")}
        ),
        Entrant("pypose LM", {"defaults": by_batch(pypose_lm)}),
        Entrant("torch LBFGS", {f"history {size}, all points": partial(lbfgs, task, size) for size in (100, 20)}),
        Entrant("torch Adam", {f"lr {lr}": by_batch(adam, lr) for lr in (0.01, 0.003)}),
    ]
