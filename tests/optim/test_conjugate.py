"""Conjugate gradients, which take over from idle projections on a linear model."""

import copy
import math

import numpy as np
import pytest
import torch
from systems import F64, close, coils, in_a_loop

from torchlmk import DomainError, LMKOptimizer, Status
from torchlmk.optim.auto.conjugate import Conjugate
from torchlmk.rules import patience
from torchlmk.space.parameters import ParameterSpace


def is_conjugating(optimizer):
    return optimizer._run.adaptation is not None and optimizer._run.adaptation.conjugate is not None


def until_conjugate(system, model=None, **options):
    """A step function, and its optimizer two cycles after conjugate gradients have begun."""
    x = system.start.clone().requires_grad_()
    optimizer = LMKOptimizer([x], num_equations=4, delta=system.delta, **options)

    def step():
        index = optimizer.index
        optimizer.step(lambda: system.models[index](model(x) if model else x) - system.data[index])

    while not is_conjugating(optimizer):
        assert optimizer.status is Status.RUNNING
        step()
    for _ in range(8):
        step()
    return step, optimizer


@pytest.mark.parametrize("is_weighted", [False, True])
def test_gradients_alone_give_the_least_misfit_over_the_krylov_space(is_weighted):
    matrix, data, weights = torch.randn(50, 30, dtype=F64), torch.randn(50, dtype=F64), torch.ones(30, dtype=F64)
    weights += is_weighted * 5 * torch.rand(30)
    point, krylov = torch.zeros(30, dtype=F64), None
    space = ParameterSpace(LMKOptimizer([point.clone().requires_grad_()], metric=weights).param_groups)
    basis = (matrix.T @ data / weights)[:, None]
    for count in range(9):
        residual = matrix @ point - data
        krylov = Conjugate(point, krylov, matrix.T @ residual).advance(space, point, residual.norm().item())
        krylov, point = krylov.with_trial(space)
        if count:
            close(krylov.point, basis @ torch.linalg.lstsq(matrix @ basis, data).solution, 1e-9)
            newest = matrix.T @ (matrix @ krylov.point - data) / weights
            basis = torch.cat([basis, newest[:, None] / newest.norm()], 1)


@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_coils_reach_a_low_noise_level_that_the_sweeps_alone_do_not(dtype, monkeypatch):
    system = coils(dtype)
    optimizer = in_a_loop(*system.problem, delta=system.delta)
    assert optimizer.converged
    for model, data, delta in zip(system.models, system.data, system.delta, strict=True):
        assert model(optimizer.x).dist(data) < 1.3 * delta
    monkeypatch.setattr(patience, "IDLE_CYCLES", math.inf)
    assert not in_a_loop(*system.problem, cycles=optimizer.cycle, delta=system.delta).converged


def test_the_solution_stays_the_nearest_one_in_the_given_metric():
    system, weights = coils(), 1 + torch.rand(1024, dtype=F64)
    step, optimizer = until_conjugate(system, metric=weights)
    while optimizer.status is Status.RUNNING:
        step()
    matrix = torch.cat([torch.func.jacrev(model)(system.start) for model in system.models]) / weights.sqrt()
    scaled = optimizer.x * weights.sqrt()
    unseen = torch.linalg.svd(matrix).Vh[len(matrix) :]
    assert optimizer.converged and len(unseen) > 100 and (unseen @ scaled).norm() < 1e-8


def test_they_keep_to_the_bounds_and_gain_within_them():
    step, optimizer = until_conjugate(coils(), bounds=(-1.1, 1.1))
    first, extremes = len(optimizer.history), []
    while is_conjugating(optimizer):
        step()
        extremes.append(optimizer.x.abs().max().item())
    misfits = np.linalg.norm(optimizer.history.column("residual")[first:].reshape(-1, 4), axis=1)
    assert max(extremes) == 1.1 and misfits.min() < misfits[0] / 2


def test_a_checkpoint_at_any_step_gives_the_same_run():
    system = coils()
    whole, x = in_a_loop(*system.problem, delta=system.delta), system.start.clone().requires_grad_()
    optimizer = LMKOptimizer([x], num_equations=4, delta=system.delta)
    for _ in whole.history:
        state, optimizer = copy.deepcopy(optimizer.state_dict()), LMKOptimizer([x], num_equations=4)
        optimizer.load_state_dict(state)
        optimizer.step(lambda index=optimizer.index: system.models[index](x) - system.data[index])
    assert torch.equal(optimizer.x, whole.x) and optimizer.converged and optimizer._run.adaptation.was_conjugate


def test_a_smaller_lr_ends_them_since_they_would_make_up_for_it():
    step, optimizer = until_conjugate(coils())
    optimizer.param_groups[0]["lr"] = 0.5
    for _ in range(4):
        step()
    assert not is_conjugating(optimizer)


def test_a_point_at_which_the_model_fails_is_taken_back():
    refused = []

    def model(x):
        if any(torch.equal(x, point) for point in refused):
            raise DomainError
        return x

    step, optimizer = until_conjugate(coils(), model)
    refused.append(optimizer.x)
    step()
    assert optimizer.history[-1].inner_steps and not torch.equal(optimizer.x, refused[0])


@pytest.mark.parametrize("std", [1e-4, 1e-5])
def test_they_do_not_fit_the_noise_to_a_level_that_is_too_low(std):
    cells, verdicts = torch.linspace(0, 1, 400, dtype=F64), []
    kernel, truth = (-(cells[:, None] - cells).abs() / 0.3).exp() / 400, (3 * cells).sin()
    for _ in range(4):
        data = kernel @ truth + std * torch.randn(400, dtype=F64)
        run = in_a_loop([lambda x: kernel @ x], [data], 0 * cells, noise_std=0.3 * std)
        verdicts.append("too low" in run.message and run.x.dist(truth) < truth.norm() / 10)
    assert all(verdicts)


def test_a_clustered_spectrum_does_not_wear_the_extrapolated_gradient_out():
    values = torch.logspace(0, -3, 4, dtype=F64).repeat(50) * (1 + 0.01 * torch.rand(200))
    point, krylov = torch.zeros(200, dtype=F64), None
    space = ParameterSpace(LMKOptimizer([point.clone().requires_grad_()]).param_groups)
    for _ in range(60):
        residual = values * (point - 1)
        krylov = Conjugate(point, krylov, values * residual).advance(space, point, residual.norm().item())
        krylov, point = krylov.with_trial(space)
        assert krylov.gradient.dist(values**2 * (krylov.point - 1)) < 1e-7


def test_a_run_that_is_ended_at_any_cycle_holds_no_wild_trial():
    system, errors = coils(), []
    step, optimizer = until_conjugate(system)
    while is_conjugating(optimizer):
        step()
        errors.append(system.error(optimizer.x))
    assert max(errors / np.minimum.accumulate(errors)) < 2


@pytest.mark.parametrize("decades", [0, 1.5])
def test_projections_that_converge_geometrically_go_on(decades):
    for _ in range(3):
        left, right = (torch.linalg.qr(torch.randn(rows, 200, dtype=F64)).Q for rows in (400, 200))
        matrix = left * torch.logspace(0, decades - 2, 200) @ right.T * torch.logspace(0, -decades, 200)
        data = matrix @ torch.randn(200, dtype=F64) + 1e-5 * torch.randn(400, dtype=F64)
        models = [lambda x, rows=rows: rows @ x for rows in matrix.chunk(4)]
        optimizer = in_a_loop(models, data.chunk(4), 0 * matrix[0], noise_std=1e-5)
        assert optimizer.converged and optimizer.history.column("derivative_passes").sum() < 4 * 90


def test_an_exact_equation_leaves_no_level_for_them_to_end_at():
    system = coils()
    data, delta = [system.models[0](system.truth), *system.data[1:]], [0, *system.delta[1:]]
    assert not in_a_loop(system.models, data, system.start, cycles=30, delta=delta)._run.adaptation.was_conjugate
