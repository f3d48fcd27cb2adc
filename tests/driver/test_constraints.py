"""Exact equations, against elimination, the KKT system, SciPy and CVXPY."""

import re

import knowledge
import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from systems import F64, close

from torchlmk import LMKOptimizer, Status, priors, solve


def mixture(dtype=F64):
    spectra = torch.rand(50, 4, dtype=dtype)
    return spectra, spectra @ spectra.new_tensor([0.5, 0.3, 0.2, 0.0]) + 0.05 * torch.randn(50)


def by_kkt(matrix, data, rows, values):
    """The solution, and its covariance for noise of the variance 1."""
    size, zeros = matrix.shape[1], rows.new_zeros(len(rows), len(rows))
    inverse = torch.cat([torch.cat([matrix.T @ matrix, rows.T], 1), torch.cat([rows, zeros], 1)]).inverse()
    return (inverse @ torch.cat([data @ matrix, values]))[:size], inverse[:size, :size]


@pytest.mark.parametrize("seed", [1, 2, 5, 11, 14, 15])
def test_random_problems_reach_the_constrained_minimum(seed):
    assert knowledge.constrained(seed).verdict == "right"


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("level", [{"noise_std": [0, 0.05]}, {"noise_std": [0, 1], "delta": "auto"}])
def test_fractions_sum_to_one_and_their_errors_know_it(dtype, level):
    spectra, data = mixture(dtype)
    result = solve([torch.sum, spectra.matmul], [1.0, data], spectra.new_zeros(4), **level)
    x, covariance = by_kkt(spectra.double(), data.double(), torch.ones(1, 4, dtype=F64), torch.ones(1, dtype=F64))
    std = (spectra.double() @ x - data).norm() / 47**0.5 if "delta" in level else 0.05
    spread = result.uncertainty()
    assert result.converged and not result.cautions and result.noise_std[0] == 0
    assert abs(result.x.sum() - 1) <= 8 * torch.finfo(dtype).eps
    close(result.x.double(), x, 1e-3)
    close(spread.covariance.double(), std**2 * covariance, 0.01)
    assert spread.of(torch.sum)[1] < 0.01 * spread.std.min()


def test_a_constraint_fixes_what_the_data_leave_open():
    spectra, data = mixture()
    models = [lambda p: p["amount"] * spectra @ p["shares"], lambda p: p["shares"].sum()]
    result = solve(models, [3 * data, 1.0], {"amount": 1.0, "shares": data.new_ones(4)}, noise_std=[0.15, 0])
    free = torch.linalg.lstsq(spectra, 3 * data).solution
    assert result.converged and not result.cautions and result.uncertainty().std["amount"].isfinite()
    close(result.x["shares"], free / free.sum(), 1e-3)


@pytest.mark.parametrize("start", [0.0, 0.1, 3.0])
@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_a_curved_constraint(start, bounds):
    spectra, data = mixture()
    models, x0 = [spectra.matmul, lambda x: x @ x], data.new_full((4,), start)
    result = solve(models, [data, 0.42], x0, noise_std=[0.05, 0], bounds=bounds)
    right = minimize(
        lambda x: np.square(spectra.numpy() @ x - data.numpy()).sum(),
        [0.5, 0.3, 0.2, 0.0],
        constraints={"type": "eq", "fun": lambda x: x @ x - 0.42},
        bounds=bounds and [bounds] * 4,
        tol=1e-14,
    )
    assert result.converged and abs(result.x @ result.x - 0.42) < 1e-15
    close(result.x, torch.tensor(right.x), 2e-3)


@pytest.mark.parametrize("prior", [None, priors.Smooth(), priors.TotalVariation()])
def test_the_mean_of_an_image_costs_little_and_does_no_harm(prior):
    grid = torch.linspace(-1, 1, 32, dtype=F64)
    blur, truth = torch.softmax(-(((grid[:, None] - grid) * 8) ** 2), 1), 1.0 * (grid[:, None] ** 2 + grid**2 < 0.4)
    models, data = [lambda x: blur @ x @ blur.T, torch.mean], [blur @ truth.double() @ blur.T, truth.mean()]
    data[0] += 0.02 * torch.randn(32, 32)
    plain, result = (solve(models[:k], data[:k], 0 * blur, noise_std=[0.02, 0][:k], prior=prior) for k in (1, 2))
    assert result.converged and abs(result.x.mean() - data[1]) < 1e-15
    steps = ([step for step in one.history if not step.equation] for one in (result, plain))
    own, other = (sum(step.forward_passes + step.derivative_passes for step in run) for run in steps)
    assert own <= 2 * other and result.x.dist(truth) < 1.1 * plain.x.dist(truth)
    assert result.uncertainty().sample(3).mean((1, 2)).std() < 1e-12


def test_a_sparse_fit_with_a_constraint_for_each_curve():
    spectra, _ = mixture()
    data = torch.randn(200, 4, dtype=F64).softmax(1) @ spectra.T + 0.05 * torch.randn(200, 50)
    models = [lambda x: x @ spectra.T, lambda x: x.sum(1)]
    result = solve(models, [data, torch.ones(200)], data.new_zeros(200, 4), noise_std=[0.05, 0])
    right = [by_kkt(spectra / 0.05, row / 0.05, data.new_ones(1, 4), data.new_ones(1)) for row in data]
    assert result.converged and (result.x.sum(1) - 1).abs().max() < 1e-14
    close(result.x, torch.stack([x for x, _ in right]), 1e-3)
    close(result.uncertainty().std[0], right[0][1].diagonal().sqrt(), 0.02)


def test_constraints_too_many_for_a_matrix_hold_far_within_the_errors():
    data = torch.randn(600, 2, dtype=F64).mul(3).softmax(1) + 0.02 * torch.randn(600, 2)
    result = solve([torch.clone, lambda x: x.sum(1)], [data, torch.ones(600)], 0 * data, noise_std=[0.02, 0])
    assert result.converged and (result.x - data + (data.sum(1, keepdim=True) - 1) / 2).abs().max() < 1e-5


@pytest.mark.parametrize(
    ("totals", "bounds", "text"),
    [([1.0, 1.1], None, r"equation 1 .* and equation 2 .* each other"), ([1.0], (0, 0.2), "equation 1 .* the bounds")],
)
def test_a_contradiction_is_named(totals, bounds, text):
    spectra, data = mixture()
    models, stds = [spectra.matmul, *[torch.sum] * len(totals)], [0.05, *[0] * len(totals)]
    result = solve(models, [data, *totals], data.new_zeros(4), noise_std=stds, bounds=bounds)
    assert result.status is Status.STALLED and re.search(text, result.message)


def test_the_same_constraint_twice_is_no_contradiction():
    spectra, data = mixture()
    result = solve(
        [spectra.matmul, torch.sum, torch.mean], [data, 1.0, 0.25], data.new_zeros(4), noise_std=[0.05, 0, 0]
    )
    assert result.converged and abs(result.x.sum() - 1) < 1e-15


def test_gradients_follow_the_constraint():
    (spectra, data), total = mixture(), torch.ones(1, dtype=F64)
    inputs, weights = (data.requires_grad_(), total.requires_grad_()), torch.randn(4, dtype=F64)
    x = solve([spectra.matmul, torch.sum], inputs, spectra.new_zeros(4), noise_std=[0.05, 0], differentiable=True).x
    right = by_kkt(spectra, data, spectra.new_ones(1, 4), total)[0]
    for own, other in zip(*(torch.autograd.grad(weights @ one, inputs) for one in (x, right)), strict=True):
        close(own, other, 1e-5)


def test_an_optimizer_can_be_stored_after_every_step():
    spectra, data = mixture()
    options = {"num_equations": 2, "noise_std": [1, 0], "delta": "auto", "prior": priors.Gaussian(0.25, 0.1)}
    x = data.new_zeros(4).requires_grad_()
    optimizer = LMKOptimizer([x], finish=True, **options)
    while optimizer.status is Status.RUNNING:
        optimizer.step([lambda: spectra @ x - data, lambda: x.sum()[None] - 1][optimizer.index])
        state, optimizer = optimizer.state_dict(), LMKOptimizer([x], finish=True, **options)
        optimizer.load_state_dict(state)
    del options["num_equations"]
    whole = solve([spectra.matmul, torch.sum], [data, 1.0], 0 * x.detach(), **options)
    assert optimizer.converged and len(optimizer.history) == len(whole.history) and torch.equal(x, whole.x)
