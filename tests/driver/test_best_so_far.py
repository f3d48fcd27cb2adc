"""A run that is cut short returns its best answer so far."""

import numpy as np
import pytest
import torch
from systems import F64, large_blur

from torchlmk import Status, priors, solve


def smoothing(size, count=2):
    grid = torch.linspace(0, 1, size, dtype=F64)
    matrix, truth = torch.softmax(-(((grid[:, None] - grid) / 0.1) ** 2), 1), torch.exp(-(((grid - 0.4) / 0.2) ** 2))
    data = matrix @ truth + 0.005 * torch.randn(size)
    models = [lambda x, rows=matrix[k::count]: rows @ x for k in range(count)]
    return (models, [data[k::count] for k in range(count)], 0 * truth), truth


@pytest.mark.parametrize(
    ("size", "count", "options"),
    [
        (520, 1, {"noise_std": 0.005}),
        (520, 2, {"noise_std": 0.005}),
        (520, 2, {"noise_std": 0.005, "prior": priors.Smooth()}),
        (520, 2, {"noise_std": 0.005, "loss": "cauchy"}),
        (520, 1, {"delta": "auto"}),
        (100, 3, {"delta": "auto"}),
    ],
)
def test_no_cycle_gives_up_what_earlier_ones_have_found(size, count, options):
    (problem, truth), errors = smoothing(size, count), []
    solve(*problem, callback=lambda run: errors.append(run.estimate().x.dist(truth).item()), **options)
    assert len(errors) > 3 and (np.array(errors) < 3 * np.minimum.accumulate(errors).clip(errors[-1])).all()


def test_ctrl_c_at_the_start_of_a_new_path_returns_the_answer_before_it():
    (models, data, start), truth = smoothing(520)
    whole = solve(models, data, start, noise_std=0.005)
    # A path from x0 shows in the history as a return to the first residual.
    residuals = whole.history.by_cycle("residual")[:, 0]
    cycle = 1 + int(np.flatnonzero(residuals[1:] == residuals[0])[0])

    def interrupt(optimizer):
        if optimizer.cycle == cycle + 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        solve(models, data, start, noise_std=0.005, callback=interrupt)
    for result in (caught.value.result, solve(models, data, start, noise_std=0.005, max_cycles=cycle + 1)):
        assert result.x.dist(truth) < 0.1 * truth.norm() and result.weight != np.inf


def test_sweeps_that_diverge_leave_neither_their_iterate_nor_their_residuals_to_the_finish():
    times, start = torch.linspace(0, 3e-5, 12), torch.tensor([3e5, 3e-5, 0]).repeat(180, 1)

    def decays(p):
        return (p[:, :1] * torch.exp(-times / p[:, 1:2]) + p[:, 2:]).flatten()

    data, residuals = decays(start / 3 * (0.7 + 0.6 * torch.rand(180, 3))) + 100 * torch.randn(2160), []
    result = solve(
        [lambda p, k=k: decays(p)[k::3] for k in range(3)],
        [data[k::3] for k in range(3)],
        start,
        noise_std=30,
        max_cycles=120,
        callback=lambda run: residuals.append(decays(run.estimate().x).dist(data).item()),
    )
    assert residuals[-1] < 1.5 * min(residuals) < decays(start).dist(data) / 10 and result.weight != np.inf


def test_exact_data_that_a_restart_solves_give_its_answer():
    times, solved = torch.linspace(0, 1, 60, dtype=F64), 0

    def wave(p):
        return p[0] * torch.sin(p[1] * times + p[2])

    data = wave(times.new_tensor([1.0, 9.0, 0.5]))
    for frequency in (2.0, 3.0, 15.0, 16.0, 17.0):
        result = solve([wave], [data], times.new_tensor([1.0, frequency, 0.0]), delta=0, max_cycles=200)
        assert (result.status is Status.CONVERGED) == (wave(result.x).dist(data) < 1e-8)
        solved += result.converged and result.passes["finish"] > 0
    assert solved


def test_a_run_that_is_cut_short_in_its_last_minimization_has_come_near_the_minimizer():
    system = large_blur()
    options = {"delta": system.delta, "prior": priors.TotalVariation()}
    whole = solve(*system.problem, **options)
    cut = solve(*system.problem, **options, max_cycles=len(whole.active_steps) - 3)
    assert cut.x.dist(whole.x) < 0.005 * whole.x.norm() and cut.weight == whole.weight
