"""Trial evaluations leave no trace."""

import copy
import itertools
import random
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch
from systems import F64, blurred, close, dense_module_step, flat, nonlinear, samples
from torch import nn

from torchlmk import LMKOptimizer, check_derivatives, priors, solve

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


@pytest.mark.parametrize("draw", [lambda: torch.rand((), dtype=F64).item(), np.random.rand, random.random])
def test_another_thread_keeps_its_numbers_and_statistics(draw):
    norm, draws, done = nn.BatchNorm1d(3).to(F64), [], threading.Event()
    model = nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 1)).to(F64)

    def prefetch():
        while not done.is_set():
            draws.append(draw())
            norm(INPUTS)

    optimizer, thread = LMKOptimizer(model.parameters(), num_equations=4), threading.Thread(target=prefetch)
    thread.start()
    try:
        for _ in range(12):
            optimizer.step(lambda: model(INPUTS) - TARGETS)
    finally:
        done.set()
        thread.join()
    assert len(set(draws)) == len(draws) == norm.num_batches_tracked


def test_a_generator_that_is_shared_with_another_thread_is_pointed_out():
    x = torch.ones(3, requires_grad=True)
    optimizer, counts = LMKOptimizer([x]), itertools.count(1)

    def closure():
        own = torch.rand(())
        pool.submit(torch.rand, next(counts)).result()
        return x.exp() - 9 * own

    with ThreadPoolExecutor(1) as pool, pytest.warns(UserWarning, match="generator of its own"):
        for _ in range(3):
            optimizer.step(closure)


def test_two_solves_in_two_threads_on_the_forward_route():
    system = nonlinear(rows=(20, 20), unknowns=8)
    run = partial(solve, *system.problem, alpha=0.1, cg_steps=4, route="forward", max_cycles=10)
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda _: run(), range(2)))
    assert all(torch.equal(result.x, run().x) for result in results)


def test_no_setting_of_torch_is_changed_and_a_compiled_model_works():
    from torch._functorch import config

    before, model = config.donated_buffer, nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 1)).to(F64)
    expected = dense_module_step(model, lambda: model(INPUTS) - TARGETS, 0.5)
    optimizer = LMKOptimizer(model.parameters(), alpha=0.5)
    optimizer.loss(torch.compile(model, backend="aot_eager")(INPUTS), TARGETS).backward()
    optimizer.step()
    close(flat(model.parameters()), expected, 1e-8)
    assert config.donated_buffer == before


@pytest.mark.filterwarnings("ignore:The closure gives only a loss")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"delta": "auto"},
        {"alpha": "hanke", "metric": "auto"},
        {"prior": priors.TotalVariation()},
        {"prior": priors.Smooth()},
    ],
)
def test_no_tensor_is_made_on_the_default_device(options):
    system, x = blurred(2), torch.ones(3, requires_grad=True)
    options = {"delta": system.delta, "bounds": (0, None), "max_cycles": 30} | options
    expected = solve(*system.problem, **options)

    def loss():
        (value := x.square().sum()).backward()
        return value.item()

    # Tensors on the meta device hold no values, so any that is made there fails once it meets the parameters.
    with torch.device("meta"):
        result = solve(*system.problem, **options)
        LMKOptimizer([x]).step(loss)
        assert check_derivatives(system.models[0], system.truth)
    assert torch.equal(result.x, expected.x) and x.max() < 1
