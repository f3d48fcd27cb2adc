"""`noise_std` and `delta="auto"`."""

import pytest
import torch
from systems import F64, blurred, nonlinear, with_noise

from torchlmk import LMKOptimizer, Status, solve


def test_noise_std_is_delta_over_the_root_of_the_size():
    system = nonlinear(rows=(4, 9))
    by_std, by_norm = solve(*system.problem, noise_std=0.01), solve(*system.problem, delta=[0.02, 0.03])
    assert by_std.converged and torch.allclose(by_std.x, by_norm.x) and by_std.active_steps == by_norm.active_steps


def unordered(blocks, noise):
    """Its singular vectors are random, so that the signal is as white as the noise."""
    generator, decay = torch.Generator().manual_seed(0), 1 / torch.arange(1, 101, dtype=F64)
    left = torch.linalg.qr(torch.randn(300, 100, generator=generator, dtype=F64)).Q
    models = [lambda x, a=a: a @ x for a in (left * decay**1.5).chunk(blocks)]
    return with_noise(models, torch.zeros_like(decay), decay * torch.randn(100, generator=generator), noise, generator)


@pytest.mark.parametrize("make", [blurred, unordered])
@pytest.mark.parametrize("blocks", [1, 3])
@pytest.mark.parametrize("noise", [0.001, 0.05])
@pytest.mark.parametrize("tau", [None, 2])
def test_it_stops_near_the_best_iterate(make, blocks, noise, tau):
    system, path = make(blocks, noise), []
    solve(*system.problem, tau=2, max_cycles=15, callback=lambda optimizer: path.append(system.error(optimizer.x)))
    result = solve(*system.problem, delta="auto", tau=tau)
    # The sweeps alone stop at the level, which is early.
    assert system.error(result.x) < (2.5 if tau else 2) * min(path) or (tau and not result.converged)
    assert result.converged or (make is unordered and blocks == 3 and tau)


@pytest.mark.parametrize("tau", [None, 2])
def test_the_level_is_reported_whatever_the_order_of_the_axes(tau):
    grid = torch.linspace(-1, 1, 24, dtype=F64)
    kernel, truth = (
        torch.softmax(-(((grid[:, None] - grid) / 0.2) ** 2), 1),
        (grid[:, None] ** 2 + grid.abs() < 0.6) * 1.0,
    )
    data = kernel @ truth.double() @ kernel.T + 0.01 * torch.randn(24, 24, dtype=F64)
    plain = solve([lambda x: kernel @ x @ kernel.T], [data], 0 * data, delta="auto", tau=tau)
    turned = solve([lambda x: (kernel @ x @ kernel.T).T], [data.T], 0 * data, delta="auto", tau=tau)
    for result in (plain, turned):
        assert (
            result.converged and result.noise_std == [pytest.approx(0.01, rel=0.12)] and "noise_std=" in result.message
        )
    assert plain.x.dist(truth).item() == pytest.approx(turned.x.dist(truth).item(), rel=0.05)


def test_each_equation_gets_its_own_level():
    exact = blurred(2, noise=0)
    data = [y + std * torch.randn_like(y) for y, std in zip(exact.data, (1e-4, 1e-2), strict=True)]
    result = solve(exact.models, data, exact.start, delta="auto")
    assert result.converged and result.noise_std == pytest.approx([1e-4, 1e-2], rel=0.3)


@pytest.mark.parametrize("tau", [None, 2])
def test_a_model_that_fits_anything_shows_no_level(tau):
    matrix = torch.randn(40, 100, dtype=F64)
    result = solve([lambda x: matrix @ x], [torch.randn(40)], torch.zeros(100, dtype=F64), delta="auto", tau=tau)
    assert result.status is Status.STALLED and "do not show their noise" in result.message


def test_a_wrong_model_is_not_taken_for_noise():
    t = torch.linspace(0, 1, 200, dtype=F64)
    result = solve([lambda p: p[0] + p[1] * t], [(9 * t).sin() + 0.01 * torch.randn(200)], [0, 0], delta="auto")
    assert result.status is Status.STALLED and "not independent noise" in result.message


@pytest.mark.parametrize(("rows", "count"), [(10, 1), (1000, 1), (1000, 50)])
def test_tau_is_one_that_noise_seldom_exceeds(rows, count):
    x = torch.zeros((), requires_grad=True)
    optimizer = LMKOptimizer([x], num_equations=count, noise_std=1.0)
    for _ in range(200):
        optimizer.step(lambda noise=torch.randn(rows): 0 * x + noise)  # noqa: B008
    tau = optimizer.history[0].threshold / rows**0.5
    assert 1 < tau < 1.06 + 4.5 / (2 * rows) ** 0.5 and optimizer.history.column("loped").mean() > 0.98


def test_masked_gaps_hold_no_noise_but_zeros_with_a_derivative_do():
    x, seen = torch.ones(400, requires_grad=True), torch.arange(400) < 100
    for residual, entries in ((lambda: seen * x, 100), (lambda: x - 1 + seen, 400)):
        optimizer = LMKOptimizer([x], noise_std=1.0, tau=2)
        optimizer.step(residual)
        assert optimizer.history[0].threshold == pytest.approx(2 * entries**0.5)


def test_it_serves_a_constant_alpha_too():
    system = blurred(2)
    result = solve(*system.problem, delta="auto", alpha=1e-4)
    assert result.converged and system.error(result.x) < 0.1


def test_it_refuses_single_numbers():
    with pytest.raises(ValueError, match="at least 16 numbers.*got 1"):
        solve(*nonlinear(rows=(1, 1)).problem, delta="auto")


def test_well_conditioned_blocks_are_solved_to_the_end():
    system = nonlinear(rows=(24,) * 5, unknowns=40)
    result = solve(*system.problem, delta="auto")
    assert "least-squares" in result.message and system.error(result.x) < 0.02


def test_it_says_when_it_sees_only_noise():
    system = blurred()
    result = solve(system.models, [torch.randn(240)], system.start, delta="auto")
    assert result.status is Status.STALLED and "cannot tell signal from noise" in result.message


def test_the_mean_of_mere_noise_is_still_its_mean():
    data = torch.randn(200)
    result = solve([lambda x: x.expand(200)], [data], torch.zeros(1), delta="auto")
    assert result.converged and result.x.item() == pytest.approx(data.mean().item(), rel=1e-3)
