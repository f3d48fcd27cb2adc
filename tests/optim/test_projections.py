"""The cheapest step of `alpha="auto"`."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from systems import F64, close, in_a_loop, nonlinear
from torch.nn.functional import pad

from torchlmk import solve
from torchlmk.optim.auto.cuts import NOISE_RIDGE, NONLINEAR_RIDGE, RIDGE, SETBACK, SHORTFALL, Cuts


def test_a_step_towards_the_noise_level_is_one_projection_of_two_passes():
    matrix, data = torch.randn(30, 50, dtype=F64), torch.randn(30, dtype=F64)
    result = solve([lambda x: matrix @ x], [data], torch.zeros(50, dtype=F64), delta=0.5, tau=1.1)
    first = solve([lambda x: matrix @ x], [data], torch.zeros(50, dtype=F64), delta=0.5, max_cycles=1).x
    gradient = matrix.T @ data
    aim = 0.5 * (1 + 1 / 60**0.5)
    close(first, 0.285 / 1.01 * (data.square().sum() - aim**2) / gradient.square().sum() * gradient)
    assert result.converged and result.passes == {"sweeps": 2 * result.cycles + 1, "finish": 0} and not result.routes


def test_projections_keep_the_metric_that_was_given():
    matrix, weights = torch.randn(24, 60, dtype=F64) * torch.logspace(-1, 0, 60), torch.rand(60, dtype=F64) + 0.1
    data = matrix @ torch.randn(60, dtype=F64)
    models = [lambda x, a=a: a @ x for a in matrix.chunk(4)]
    result = solve(models, data.chunk(4), 0 * weights, delta=1e-8, tau=2, metric=weights)
    close(result.x, torch.linalg.pinv(matrix / weights.sqrt()) @ data / weights.sqrt(), 1e-6)


@pytest.mark.parametrize("nonlinearity", [0.0, 0.6])
def test_the_projection_minimizes_its_length_plus_the_weighted_violations(nonlinearity):
    normals, origins = torch.nn.functional.normalize(torch.randn(6, 8, dtype=F64)), torch.randn(6, 8, dtype=F64)
    depths, doubts, cuts = np.linspace(2, 1, 6), np.linspace(1, 0.5, 6), Cuts.none(origins[0], 10)
    for normal, origin, depth, doubt in zip(normals, origins, depths, doubts, strict=True):
        cuts = cuts.with_cut(3 * normal, 3 * normal, origin, 3 * depth, doubt, doubt / 4)
    gaps = depths * (1 - nonlinearity * (SHORTFALL + SETBACK * doubts))
    gaps += (normals * (origins - origins[-1])).sum(1).numpy()
    softness = nonlinearity * NONLINEAR_RIDGE + (1 - nonlinearity) * (RIDGE + NOISE_RIDGE * doubts / 4)
    softness += np.append(nonlinearity * doubts[:-1], 0) ** 2
    best = minimize(lambda h: h @ h + ((gaps - normals.numpy() @ h).clip(0) ** 2 / softness).sum(), np.zeros(8))
    close(cuts.combined(cuts.weights(nonlinearity)), torch.tensor(best.x), 1e-4)


@pytest.mark.parametrize("order", ["cyclic", "shuffle"])
@pytest.mark.parametrize("bend", [0.0, 0.9])
def test_projections_alone_solve_a_linear_model_and_a_nonlinear_one(order, bend):
    system = nonlinear(rows=(20, 20, 20), unknowns=10, noise=1e-6, bend=bend)
    optimizer = in_a_loop(*system.problem, cycles=20, delta=system.delta, order=order)
    assert optimizer.converged and system.error(optimizer.x) < 1e-5
    assert {step.kind.name for step in optimizer.history} == {"PROJECTION", "NONE"}


def test_a_linear_model_takes_about_the_steps_of_conjugate_gradients():
    left, right = (torch.linalg.qr(torch.randn(300, 100, dtype=F64)).Q for _ in range(2))
    matrix, noise = left * torch.logspace(0, -2, 100) @ right.T, 1e-4 * torch.randn(300, dtype=F64)
    data, start = matrix @ matrix.T @ torch.randn(300, dtype=F64) + noise, torch.zeros(300, dtype=F64)
    basis = (matrix.T @ data)[:, None]
    while (matrix @ basis @ torch.linalg.lstsq(matrix @ basis, data).solution).dist(data) > 1.2 * noise.norm():
        basis = torch.linalg.qr(torch.cat([basis, matrix.T @ matrix @ basis[:, -1:]], 1)).Q
    result = solve([lambda x: matrix @ x], [data], start, delta=noise.norm(), tau=1.2)
    assert result.converged and result.cycles <= 1.5 * basis.shape[1]


def test_most_distant_starts_of_an_oscillation_reach_the_noise():
    times, truth, fits = torch.linspace(0, 1, 60, dtype=F64), torch.tensor([2, 0.8, 5, 1], dtype=F64), 0
    models = [lambda k, t=times + lag: k[0] * (-k[1] * t).exp() * (k[2] * t + k[3]).cos() for lag in (0, 0.3, 0.6)]
    for _ in range(12):
        data = [model(truth) + 0.02 * torch.randn(60) for model in models]
        result = solve(
            models, data, truth * (0.5 * torch.randn(4)).exp().clamp(max=1.9), noise_std=0.02, bounds=(0, 10)
        )
        fits += result.converged and result.x[:3].dist(truth[:3]).item() < 0.1
    assert fits >= 11


def test_cuts_go_when_inactive_or_old_and_a_step_back_finds_the_former_ones_intact():
    axes, point = torch.eye(20, dtype=F64), torch.zeros(20, dtype=F64)
    cuts = Cuts.none(point, 15)
    for step, axis in enumerate(axes):
        former, before = cuts, cuts.normals[cuts.rows]
        # The point stays where it is, so only the cuts of even steps are ever needed.
        cuts = cuts.with_cut(axis, axis, point, -1.0 if step % 2 else 1.0)
        cuts = cuts.pruned(cuts.weights(), lifetime=15)
        assert torch.equal(former.normals[former.rows], before)
    assert cuts.normals[cuts.rows].argmax(1).tolist() == [6, 8, 10, 12, 13, 14, 15, 16, 17, 18, 19]
    close(cuts.combined(cuts.weights()), axes[6::2].sum(0) / (1 + RIDGE))


def test_a_nonlinear_equation_behind_a_linear_one_is_solved_too():
    first, second = torch.randn(2, 30, 40, dtype=F64) / 6
    models, truth = [lambda x: first @ x, lambda x: (second @ x).tanh()], torch.randn(40, dtype=F64)
    optimizer = in_a_loop(models, [model(truth) for model in models], 0 * truth, cycles=100, delta=1e-6)
    assert optimizer.converged and optimizer.x.dist(truth) < 1e-4


def test_a_converged_run_stays_where_it_is():
    system = nonlinear(rows=(6,) * 12, unknowns=30, noise=0.01)
    optimizer = in_a_loop(*system.problem, delta=system.delta)
    end, (x,) = optimizer.x.clone(), optimizer.param_groups[0]["params"]
    for _ in range(36):
        optimizer.step(lambda: system.models[optimizer.index](x) - system.data[optimizer.index])
    assert optimizer.converged and torch.equal(optimizer.x, end)


def small_equations(gaps=0):
    """Eight equations of 16 numbers with noise of 0.01, and so many rows of zeros in each."""
    cells, draws = torch.linspace(0, 1, 48, dtype=F64), torch.Generator().manual_seed(1)
    kernel = (-((torch.rand(8, 16, 1, generator=draws) - cells) / 0.06).square()).exp() / 5
    data = kernel @ (7 * cells).sin().relu() + 0.01 * torch.randn(8, 16, generator=draws)
    return [lambda x, a=a: pad(a @ x, (0, gaps)) for a in kernel], list(pad(data, (0, gaps))), 0 * cells


def test_gaps_change_nothing():
    plain, padded = (in_a_loop(*small_equations(gaps), noise_std=0.008) for gaps in (0, 400))
    close(padded.x, plain.x, 1e-9)


def test_a_lone_equation_with_a_wide_spectrum_reaches_a_low_level():
    values = torch.logspace(0, -3, 400, dtype=F64)
    optimizer = in_a_loop([lambda x: values * x], [values], 0 * values, cycles=150, delta=1e-5)
    assert optimizer.converged and optimizer.x.dist(1 + 0 * values) < 2e-2


def test_sizes_that_explain_the_columns_act_as_the_metric_of_those_sizes():
    times, start = torch.linspace(0, 3e-3, 60, dtype=F64), torch.tensor([3e4, 2e-3], dtype=F64)
    models = [lambda p, t=times[k::3]: p[0] * (-t / p[1]).exp() for k in range(3)]
    data = [model(start / 2) + 10 * torch.randn(20) for model in models]
    found, given = (in_a_loop(models, data, start, cycles=8, noise_std=10, metric=m) for m in (None, start**-2))
    close(found.x / start, given.x / start, 1e-8)
