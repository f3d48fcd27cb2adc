"""Fitting small networks to a mean squared error of 1e-4, in float32 and in batches of 1,000."""

import itertools
from functools import partial

import pypose
import torch
import torch_levenberg_marquardt as tlm
from race import Entrant
from torch import nn

from torchlmk import LMKOptimizer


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
