"""A noise level that is too low, where no finish follows."""

import copy
import statistics

import pytest
import torch
from systems import F64, advance, blurred, in_a_loop

from torchlmk import LMKOptimizer, Status, solve


def noisy_blur(blocks, std=1e-3):
    system = blurred(blocks, noise=0)
    return system._replace(data=[y + std * torch.randn_like(y) for y in system.data])


@pytest.mark.parametrize("blocks", [1, 4])
@pytest.mark.parametrize("factor", [2, 30])
def test_the_run_ends_as_with_the_right_level_and_names_it(blocks, factor):
    system = noisy_blur(blocks)
    right, low = (in_a_loop(*system.problem, noise_std=1e-3 / share) for share in (1, factor))
    assert low.status is Status.STALLED and system.error(low.x) < 1.5 * system.error(right.x)
    assert "level is too low" in low.message
    assert float(low.message.split("noise_std=")[1].split(",")[0]) == pytest.approx(1e-3, rel=0.15)


def test_only_the_equation_with_more_noise_gets_a_higher_level():
    system = noisy_blur(3)
    system.data[1].add_(0.01 * torch.randn(80))
    result = solve(*system.problem, noise_std=1e-3, tau=1.3)
    assert result.status is Status.STALLED and result.noise_std == pytest.approx([1e-3, 0.01, 1e-3], rel=0.25)


def test_a_wrong_model_is_not_taken_for_more_noise():
    t = torch.linspace(0, 1, 200, dtype=F64)
    data = (9 * t).sin() + 0.01 * torch.randn(200)
    optimizer = in_a_loop([lambda p: p[0] + p[1] * t], [data], torch.zeros(2, dtype=F64), noise_std=0.01)
    assert optimizer.status is Status.STALLED and "suggest" not in optimizer.message
    matrix = torch.stack([t**0, t], 1)
    assert data.dist(matrix @ optimizer.x) < 1.01 * data.dist(matrix @ torch.linalg.lstsq(matrix, data).solution)


def test_a_checkpoint_at_any_step_gives_the_same_run():
    models, data, start = noisy_blur(4).problem
    whole, x = in_a_loop(models, data, start, noise_std=2e-4), start.clone().requires_grad_()
    optimizer = LMKOptimizer([x], num_equations=4, noise_std=2e-4)
    for _ in whole.history:
        state, optimizer = copy.deepcopy(optimizer.state_dict()), LMKOptimizer([x], num_equations=4)
        optimizer.load_state_dict(state)
        optimizer.step(lambda index=optimizer.index: models[index](x) - data[index])
    assert (
        torch.equal(optimizer.x, whole.x) and optimizer.message == whole.message and "level is too low" in whole.message
    )


def test_no_epoch_ends_back_at_the_start():
    system, errors = noisy_blur(4), []
    result = solve(*system.problem, noise_std=2e-4, tau=1.4, callback=lambda run: errors.append(system.error(run.x)))
    assert "suggest" in result.message and max(errors[-3:]) < 0.9


def test_an_exact_equation_does_not_hide_that_the_level_is_too_low():
    system = noisy_blur(3)
    models, data = [lambda x: x.mean()[None], *system.models], [system.truth.mean()[None], *system.data]
    right, low = (in_a_loop(models, data, system.start, noise_std=[0, std, std, std]) for std in (1e-3, 2e-4))
    assert right.converged and "noise level" in right.message
    assert low.status is Status.STALLED and "level is too low" in low.message


def test_the_given_level_returns_with_cleaner_data():
    shares = []
    for _ in range(9):
        system = noisy_blur(4, std=0.02)
        optimizer = in_a_loop(*system.problem, noise_std=1e-3)
        before, clean = system.error(optimizer.x), noisy_blur(4)
        assert "suggest" in optimizer.message
        advance(optimizer, clean, 4 * 40)
        assert optimizer.converged and optimizer.history[-1].threshold < 1.5e-3 * 60**0.5
        shares.append(system.error(optimizer.x) / before)
    assert max(shares) < 1 and statistics.median(shares) < 0.5
