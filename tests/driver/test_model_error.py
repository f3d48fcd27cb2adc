"""The default call where the model is a little wrong, the bounds bind, or the start is poor."""

import first_kind
import numpy as np
import proving_ground
import pytest
import torch
from scipy.optimize import least_squares, nnls
from systems import F64, coils

from torchlmk import Status, solve


@pytest.mark.parametrize("told", [1, "auto"])
def test_a_flawed_model_never_gives_a_wild_answer(told):
    runs = proving_ground.classical(False, 1, told, seeds=1, shares=[0.001], flaws=first_kind.FLAWS, size=96)
    median, high, worst = np.quantile([run.error for run in runs], [0.5, 0.9, 1])
    assert median < 1.5 and high < 3.5 and worst < 10


def test_nor_does_it_where_the_matrix_is_too_large():
    runs = proving_ground.classical(False, 2, 1, seeds=1, shares=[0.001], flaws=[first_kind.drifting_gain], size=520)
    assert max(run.error for run in runs) < 10


@pytest.mark.parametrize(
    ("kind", "flaw", "share", "seeds"),
    [
        (first_kind.abel, None, 0.05, 2),
        (first_kind.integration, first_kind.saturation, 0.001, 3),
        (first_kind.heat, first_kind.offset, 0.001, 1),
    ],
)
def test_nor_where_a_large_model_could_fit_all_of_an_unknown_noise(kind, flaw, share, seeds, monkeypatch):
    monkeypatch.setattr(first_kind, "TUNING", [kind])
    runs = list(proving_ground.classical(False, 4, "auto", seeds=seeds, shares=[share], flaws=[flaw], size=600))
    assert max(run.error for run in runs) < 3.5 and max(run.passes for run in runs) < 400


def test_the_weight_does_not_collapse_under_a_bound():
    times, lifetimes = np.linspace(0.01, 3, 300), np.geomspace(0.003, 3, 60)
    matrix, truth = np.exp(-times[:, None] / lifetimes), 0.1 * np.exp(-4 * np.log(lifetimes / 0.2) ** 2)
    clean = matrix @ truth + 1e-3 * np.random.default_rng(0).standard_normal(300)
    # No sum of decays rises, so only negative amounts could fit this first number.
    spoiled = clean - 0.1 * (np.arange(300) == 0)
    right, wrong = (
        solve([lambda x: torch.tensor(matrix) @ x], [data], 0 * truth, noise_std=1e-3, bounds=(0, None))
        for data in (clean, spoiled)
    )
    assert right.converged and wrong.status is Status.STALLED and wrong.weight > right.weight / 10
    spiky = nnls(matrix, spoiled)[0]
    assert np.linalg.norm(wrong.x.numpy() - truth) < np.linalg.norm(spiky - truth) / 3


@pytest.mark.parametrize("times", [np.arange(1990.0, 2020.0), 1.7e9 + 60 * np.arange(30.0)])
@pytest.mark.parametrize("level", [{}, {"noise_std": 0.05}, {"delta": "auto"}])
def test_a_line_far_from_the_origin_is_not_shrunk(times, level):
    data = 3 + np.linspace(0, 0.6, 30) + 0.05 * np.random.default_rng(0).standard_normal(30)
    result = solve([lambda p: p[0] + p[1] * torch.tensor(times)], [data], np.zeros(2), **level)
    assert result.converged and result.x[1].item() == pytest.approx(np.polyfit(times - times[0], data, 1)[0], rel=1e-4)


@pytest.mark.parametrize("level", [{}, {"noise_std": 0.005}])
def test_equal_terms_do_not_end_on_their_saddle(level):
    times = torch.linspace(0, 6, 80, dtype=F64)

    def model(p):
        return p[0] * (-p[1] * times).exp() + p[2] * (-p[3] * times).exp()

    truth = times.new_tensor([1.5, 4, 0.8, 0.4])
    data = model(truth) + 0.005 * torch.randn(80)
    best = least_squares(lambda p: (model(torch.from_numpy(p)) - data).numpy(), truth.numpy())
    result = solve([model], [data], torch.ones(4, dtype=F64), **level)
    assert result.converged and model(result.x).dist(data) < 1.001 * np.linalg.norm(best.fun)


TIMES = torch.linspace(0, 1, 80, dtype=F64)


PEAKS = TIMES.new_tensor([1, 0.3, 0.05, 2, 0.6, 0.05])


def peaks(p):
    return sum(height * (-(((TIMES - place) / width) ** 2)).exp() for height, place, width in p.view(2, 3))


def test_restarts_leave_local_minima_in_which_scipy_ends():
    data, starts = peaks(PEAKS) + 0.02 * torch.randn(80), PEAKS * (0.3 * torch.randn(12, 6)).exp()
    own = np.array([peaks(solve([peaks], [data], x0, noise_std=0.02).x).dist(data) for x0 in starts])
    fits = (least_squares(lambda p: peaks(torch.from_numpy(p)) - data, x0, method="lm") for x0 in starts.numpy())
    local = np.array([np.linalg.norm(fit.fun) for fit in fits])
    assert (own < 0.25).sum() > (local < 0.25).sum() + 1


@pytest.mark.parametrize(("blocks", "seed"), [(4, 7), (4, 26), (4, 31), (1, 22), (1, 6)])
def test_a_peak_that_is_thrown_out_of_the_data_or_narrows_without_end_is_found_again(blocks, seed):
    torch.manual_seed(seed)
    truth = TIMES.new_tensor([1, 0.3, 0.06, 2, 0.65, 0.05])
    data, start = peaks(truth) + 0.02 * torch.randn(80), truth * (0.35 * torch.randn(6)).exp()
    models = [lambda p, k=k: peaks(p).chunk(blocks)[k] for k in range(blocks)]
    result = solve(models, list(data.chunk(blocks)), start, noise_std=0.02)
    assert result.converged and peaks(result.x).dist(data) < 0.25


@pytest.mark.parametrize("size", [4, 600])
@pytest.mark.parametrize("level", [{}, {"noise_std": 0.01}, {"delta": "auto"}])
def test_a_start_where_every_derivative_vanishes_is_named(size, level):
    matrix = torch.randn(40, size, dtype=F64)
    result = solve([lambda x: (matrix @ x).square()], [1 + TIMES[:40]], 0 * matrix[0], **level)
    assert result.status is Status.STALLED and "Every derivative vanishes" in result.message and not result.x.any()


def test_a_level_that_is_a_little_low_is_no_poor_start():
    problem = [peaks], [peaks(PEAKS) + 0.02 * torch.randn(80)], 1.05 * PEAKS
    right, low = (solve(*problem, noise_std=std) for std in (0.02, 0.012))
    assert low.status is Status.STALLED and torch.allclose(low.x, right.x, rtol=1e-3)
    assert sum(low.passes.values()) < 3 * sum(right.passes.values())


def test_an_attempt_on_which_the_model_fails_loses_nothing():
    data, answers = peaks(PEAKS) + 0.3 * (20 * TIMES).sin(), []
    history = solve([peaks], [data], PEAKS, noise_std=0.02).history
    first, *later = (index for index, step in enumerate(history) if step.kind.name == "CLOSING")

    def breaking(p):
        if len(answers) > first and not torch.equal(p, answers[first]):
            raise ArithmeticError("the simulator has diverged")
        return peaks(p)

    with pytest.warns(UserWarning, match="diverged"):
        result = solve([breaking], [data], PEAKS, noise_std=0.02, callback=lambda run: answers.append(run.estimate().x))
    assert later and result.status is Status.STALLED
    assert peaks(result.x).dist(data).item() == pytest.approx(history[first].residual)


def test_signal_before_a_gap_in_the_spectrum_is_not_taken_for_noise():
    system = coils()
    matrix = torch.cat([torch.func.jacrev(model)(system.start) for model in system.models])
    best = system.truth.dist(torch.linalg.pinv(matrix, rtol=1e-3) @ torch.cat(system.data))
    given, found = solve(*system.problem, delta=system.delta), solve(*system.problem, delta="auto")
    assert given.converged and given.x.dist(system.truth) < 1.05 * best
    assert "do not show their noise" in found.message or found.x.dist(system.truth) < 1.05 * best


@pytest.mark.parametrize("level", [{}, {"noise_std": 0.04}])
@pytest.mark.parametrize("is_named", [False, True])
def test_peaks_that_most_equations_do_not_see(level, is_named):
    def spectrum(p, colours):
        rows = (torch.stack(list(p.values())) if isinstance(p, dict) else p).view(4, 3)
        return sum(height * (-(((colours - at) / width) ** 2) / 2).exp() for height, at, width in rows) + 0.5

    colours = torch.linspace(500, 540, 160, dtype=torch.float64)
    truth = colours.new_tensor([[2, 504, 1], [5, 516, 2], [1, 524, 1.5], [4, 536, 0.9]])
    for _ in range(3):
        start = (truth + truth[:, [0, 2, 2]] * 0.8 * (torch.rand(4, 3) - 0.5)).flatten()
        data = spectrum(truth, colours) + 0.04 * torch.randn(160)
        models = [lambda p, part=part: spectrum(p, part) for part in colours.chunk(8)]
        x0 = {f"p{k}": value for k, value in enumerate(start)} if is_named else start
        result = solve(models, list(data.chunk(8)), x0, max_cycles=100, **level)
        assert result.converged and spectrum(result.x, colours).dist(data) < 1.2 * 0.04 * 160**0.5
