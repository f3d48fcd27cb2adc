"""Trial evaluations leave no trace."""

import copy
import random

import numpy as np
import pytest
import torch
from systems import F64, close, dense_module_step, flat, samples
from torch import nn

from torchlmk import LMKOptimizer

INPUTS, TARGETS = samples(16, 3)
ROUTES = ["auto", "forward", "finite_difference"]


def make_model():
    return nn.Sequential(nn.Linear(3, 8), nn.BatchNorm1d(8), nn.Tanh(), nn.Dropout(0.4), nn.Linear(8, 1)).to(F64)


def test_torch_numpy_and_python_randomness_is_replayed_and_advances_once():
    def draw():
        return torch.rand(()).item(), np.random.rand(), random.random()

    def reseed():
        torch.manual_seed(1), np.random.seed(1), random.seed(1)

    x, draws = torch.ones(3, dtype=F64, requires_grad=True), []
    optimizer = LMKOptimizer([x])
    reseed()
    for _ in range(3):
        draws.append([])
        optimizer.step(lambda: draws[-1].append(draw()) or x.exp() - 9)
    reseed()
    assert all(len(seen) > 1 and set(seen) == {draw()} for seen in draws)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("compiled", [False, True])
def test_batch_norm_advances_once(route, compiled):
    model = make_model()
    twin, called = copy.deepcopy(model), torch.compile(model, backend="eager") if compiled else model
    twin(INPUTS)
    optimizer = LMKOptimizer(model.parameters(), route=route, cg_steps=3)
    optimizer.step(lambda: called(INPUTS) - TARGETS)
    assert optimizer.history[0].forward_passes > 1
    for buffer, expected in zip(model.buffers(), twin.buffers(), strict=True):
        assert torch.equal(buffer, expected)


@pytest.mark.parametrize("route", ROUTES)
def test_the_step_belongs_to_the_first_dropout_mask(route):
    model = make_model()
    torch.manual_seed(3)
    expected = dense_module_step(model, lambda: model(INPUTS) - TARGETS, 0.5)
    torch.manual_seed(3)
    LMKOptimizer(model.parameters(), alpha=0.5, cg_steps=40, route=route).step(lambda: model(INPUTS) - TARGETS)
    close(flat(model.parameters()), expected, 1e-6)


def test_the_optimizer_draws_nothing_from_the_global_generator():
    x, state = torch.ones(80, requires_grad=True), torch.get_rng_state()
    optimizer = LMKOptimizer([x], order="shuffle", num_equations=2)
    for _ in range(30):
        optimizer.step(lambda: x.cumsum(0) - 1)
    assert torch.equal(torch.get_rng_state(), state) and x.grad is None
