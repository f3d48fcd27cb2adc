"""Every inner solve against the dense formula."""

import pytest
import torch
from systems import F64, advance, close, dense_module_step, dense_step, flat, network, nonlinear, samples, start

from torchlmk import LMKOptimizer
from torchlmk.inner import bidiagonal

SHAPES = [(1, 7), (5, 7), (7, 7), (30, 4), (40, 90), (90, 40), (70, 80), (90, 70)]


def metrics(size):
    weights = torch.rand(size, dtype=F64) + 0.5
    difference = torch.diff(torch.eye(size, dtype=F64), dim=0)
    sobolev = torch.eye(size, dtype=F64) + 3 * difference.T @ difference
    return {
        "euclidean": (None, None),
        "weights": (weights, torch.diag(weights)),
        "callable": (lambda v: torch.linalg.solve(sobolev, v), sobolev),
    }


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kind", ["euclidean", "weights", "callable"])
@pytest.mark.parametrize("options", [{"alpha": 0.02}, {"alpha": "hanke", "q": 0.8}, {"cg_tol": 1e-14}])
def test_step_solves_the_damped_normal_equations(shape, kind, options):
    system = nonlinear(rows=shape[:1], unknowns=shape[1], bend=0.01)
    metric, gram = metrics(shape[1])[kind]
    x, optimizer = start(system, metric=metric, **options)
    advance(optimizer, system)
    alpha = optimizer.history[0].alpha
    close(x, dense_step(lambda z: system.models[0](z) - system.data[0], system.start, alpha, gram))


@pytest.mark.parametrize(("widths", "count"), [((2, 8, 1), 90), ((3, 40, 40, 1), 80), ((3, 12, 3), 30), ((2, 9, 2), 5)])
@pytest.mark.parametrize("frozen", [None, "0.bias", "0.weight"])
def test_networks_take_one_pass_for_each_output(widths, count, frozen):
    model, (inputs, targets) = network(*widths), samples(count, widths[0], widths[-1])
    for name, parameter in model.named_parameters():
        parameter.requires_grad_(name != frozen)
    expected = dense_module_step(model, lambda: model(inputs) - targets, 0.1)
    optimizer = LMKOptimizer(model.parameters(), alpha=0.1)
    optimizer.step(lambda: model(inputs) - targets)
    close(flat(p for p in model.parameters() if p.requires_grad), expected)
    assert optimizer.history[0].derivative_passes == widths[-1] + 1


@pytest.mark.parametrize(
    "mix",
    [
        lambda model, inputs: model(inputs).cumsum(0),
        lambda model, inputs: model(inputs) - 1e-4 * model(inputs).mean(),
        lambda model, inputs: model(inputs).T.reshape(-1, 2),
        lambda model, inputs: model[2](model[1](model[0](inputs)).softmax(0)),
        lambda model, inputs: model(inputs) + model[0].bias[0],
    ],
)
def test_networks_that_couple_their_samples_stay_right(mix):
    model, (inputs, targets) = network(3, 20, 2), samples(40, 3, 2)
    expected = dense_module_step(model, lambda: mix(model, inputs) - targets, 0.1)
    LMKOptimizer(model.parameters(), alpha=0.1).step(lambda: mix(model, inputs) - targets)
    close(flat(model.parameters()), expected, 1e-9)


def test_golub_kahan_keeps_to_the_memory_budget(monkeypatch):
    monkeypatch.setattr(bidiagonal, "memory_budget", lambda device: 10 * 8 * 80)
    system = nonlinear(rows=(70,), unknowns=80)
    _, optimizer = start(system, cg_tol=1e-14)
    advance(optimizer, system)
    assert optimizer.history[0].inner_steps == 10


def test_a_metric_that_is_not_positive_is_refused():
    system = nonlinear()
    with pytest.raises(ValueError, match="positive definite"):
        advance(start(system, metric=lambda v: -v)[1], system)


@pytest.mark.parametrize("kind", ["micro-batches", "two outputs", "derivatives", "two residuals"])
def test_a_network_that_is_called_more_than_once_keeps_its_direct_solve(kind):
    model, inputs = network(2, 10, 10, 2 if kind == "two outputs" else 1), samples(80, 2)[0]

    def residual():
        if kind in ("micro-batches", "two outputs"):
            return torch.cat([model(some) for some in inputs.split(50)]) - 1
        points = inputs.clone().requires_grad_()
        (slopes,) = torch.autograd.grad((values := model(points)[:, 0]).sum(), points, create_graph=True)
        (bends,) = torch.autograd.grad(slopes[:, 0].sum(), points, create_graph=True)
        return torch.cat([bends[:, 0] - 1, values if kind == "two residuals" else model(inputs[:9] / 2)[:, 0]])

    expected, optimizer = dense_module_step(model, residual, 0.1), LMKOptimizer(model.parameters(), alpha=0.1)
    optimizer.step(residual)
    close(flat(model.parameters()), expected)
    optimizer.step(residual)
    assert optimizer.history[1].inner_steps == 0 and optimizer.history[1].derivative_passes <= 5
