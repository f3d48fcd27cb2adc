"""The comparison methods against their formulas."""

import pytest
import torch
from systems import F64, close, nonlinear
from torch.autograd.functional import jacobian

from torchlmk import solve

WEIGHTS = torch.linspace(0.5, 2, 6, dtype=F64)


def landweber(matrix, residual, x, guess, cycle):
    return -matrix.T @ residual / WEIGHTS


def steepest_descent(matrix, residual, x, guess, cycle):
    s = matrix.T @ residual / WEIGHTS
    return -s * (WEIGHTS * s).dot(s) / (matrix @ s).square().sum()


def gauss_newton(matrix, residual, x, guess, cycle):
    alpha = 2 * 0.25**cycle
    return -torch.linalg.solve(
        matrix.T @ matrix + alpha * WEIGHTS.diag(), matrix.T @ residual + alpha * WEIGHTS * (x - guess)
    )


@pytest.mark.parametrize(
    ("method", "formula", "options"),
    [
        ("lk", landweber, {}),
        ("sdk", steepest_descent, {}),
        ("irgnk", gauss_newton, {"alpha": 2, "decay": 0.25}),
        ("irgnk", gauss_newton, {"alpha": 2, "decay": 0.25, "cg_steps": 30}),
    ],
)
def test_formula(method, formula, options):
    system = nonlinear(noise=0.1)
    expected = guess = torch.full([6], 0.2, dtype=F64)
    for cycle in range(5):
        for model, data, delta in zip(*system[:3], strict=True):
            if (model(expected) - data).norm() >= 2 * delta:
                step = formula(jacobian(model, expected), model(expected) - data, expected, guess, cycle)
                expected = expected + 0.7 * step
    settings = {"delta": system.delta, "metric": WEIGHTS, "lr": 0.7, "max_cycles": 5} | options
    close(solve(system.models, system.data, guess, method=method, **settings).x, expected)


def test_expectation_maximization():
    matrices, truth = [torch.rand(rows, 5, dtype=F64) for rows in (4, 1, 6)], torch.rand(5, dtype=F64)
    expected = torch.ones(5, dtype=F64)
    for matrix in matrices * 3:
        expected = expected * (matrix.T @ (matrix @ truth / (matrix @ expected))) / matrix.sum(0)
    models = [lambda x, a=a: a @ x for a in matrices]
    close(solve(models, [a @ truth for a in matrices], [1.0] * 5, method="emk", max_cycles=3).x, expected)


@pytest.mark.parametrize(
    ("model", "data", "guess", "options", "text"),
    [
        (lambda x: x, [-1.0, 2.0], [1.0, 1.0], {}, "non-negative"),
        (lambda x: x, [1.0, 2.0], [0.0, 0.0], {}, "positive unknown"),
        (torch.square, [3.0, 2.0], [1.0, 1.0], {}, "linear model"),
        (lambda x: x, [3.0, 2.0], [1.0, 1.0], {"metric": 2.0}, "Leave out metric"),
    ],
)
def test_expectation_maximization_refuses_other_problems(model, data, guess, options, text):
    with pytest.raises(ValueError, match=text):
        solve([model], [data], guess, method="emk", **options)


@pytest.mark.parametrize("method", ["lk", "sdk", "irgnk"])
def test_each_stops_at_the_noise_level_within_its_bounds(method):
    system = nonlinear(rows=(12, 12))
    high = float(system.truth.max())
    result = solve(*system.problem, method=method, delta=system.delta, bounds=(None, high))
    assert result.converged and result.x.max() <= high and system.error(result.x) < 0.1
