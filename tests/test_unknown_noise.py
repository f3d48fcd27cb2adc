"""`noise_std` and `delta="auto"`."""

import pytest
import torch
from systems import F64, blurred, nonlinear, with_noise

from torchlmk import Status, solve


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
def test_it_stops_near_the_best_iterate(make, blocks, noise):
    system, path = make(blocks, noise), []
    solve(*system.problem, max_cycles=15, callback=lambda optimizer: path.append(system.error(optimizer.x)))
    result = solve(*system.problem, delta="auto")
    assert result.converged and system.error(result.x) < 2 * min(path)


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
    result = solve([lambda x: x.expand(200)], [torch.randn(200)], torch.zeros(1), delta="auto")
    assert result.status is Status.STALLED and "cannot tell signal from noise" in result.message
