"""The finish of `solve`, against dense formulas."""

import weakref

import first_kind
import nist
import numpy as np
import pytest
import torch
from scipy.optimize import lsq_linear
from systems import F64, blurred, close
from torch.autograd.functional import jacobian

from torchlmk import Simulator, Status, solve
from torchlmk.derivatives import stack


def classical(kind, share, blocks, size=128):
    matrix, truth = kind(size)
    std = share * np.sqrt(np.mean((matrix @ truth) ** 2))
    data = matrix @ truth + std * np.random.default_rng(1).standard_normal(size)
    models = [lambda x, k=k: torch.from_numpy(matrix[k::blocks]) @ x for k in range(blocks)]
    return matrix, data, truth, std, (models, [data[k::blocks] for k in range(blocks)], 0 * truth)


@pytest.mark.parametrize("blocks", [1, 8])
@pytest.mark.parametrize("is_known", [True, False])
def test_the_error_is_near_that_of_the_best_weight(blocks, is_known):
    ratios = []
    for kind in first_kind.TUNING[:6]:
        matrix, data, truth, std, problem = classical(kind, 0.01, blocks)
        result = solve(*problem, **{"noise_std": std} if is_known else {"delta": "auto"})
        assert result.converged
        ratios.append(np.linalg.norm(result.x.numpy() - truth) / first_kind.best_tikhonov_error(matrix, data, truth))
    assert np.median(ratios) < 1.2 and sorted(ratios)[-2] < 1.8 and max(ratios) < 3


@pytest.mark.parametrize("metric", ["none", "weights", "callable"])
@pytest.mark.parametrize("bounds", [None, (-0.01, 2.0)])
def test_the_result_is_tikhonovs_for_the_reported_weight(metric, bounds):
    matrix, data, _, std, (models, parts, _) = classical(first_kind.phillips, 0.01, 2)
    gram, start = np.diag(np.linspace(1, 5, 128) if metric == "weights" else np.ones(128)), np.full(128, 0.5)
    if metric == "callable":
        gram += 9 * np.diff(np.eye(128), axis=0).T @ np.diff(np.eye(128), axis=0)
    inverse = torch.from_numpy(np.linalg.inv(gram))
    given = {"none": None, "weights": gram.diagonal().copy(), "callable": lambda v: inverse @ v}[metric]
    result = solve(models, parts, start, noise_std=std, metric=given, bounds=bounds)
    root = result.weight**0.5 * np.linalg.cholesky(gram).T
    design, target = np.vstack([matrix / std, root]), np.append(data / std, root @ start)
    best = lsq_linear(design, target, bounds or (-np.inf, np.inf)).x
    assert result.converged and (bounds is None or -0.01 <= result.x.min() <= result.x.max() <= 2)
    # With a callable metric, bounds clip a smooth function, which is close to the constrained minimum but not it.
    is_clipped = bounds and metric == "callable"
    assert np.linalg.norm(best - result.x.numpy()) < (0.05 if is_clipped else 0.01) * np.linalg.norm(best)


def decays(count, blocks):
    times, start = torch.linspace(0, 3e-6, 20), torch.tensor([2e3, 1e-6, 0.0]).repeat(count, 1)

    def model(p):
        return (p[:, :1] * torch.exp(-times.to(p) / p[:, 1:2]) + p[:, 2:]).flatten()

    truth = start * (0.7 + 0.6 * torch.rand(count, 3))
    data, best = model(truth) + 20 * torch.randn(20 * count), truth.double()
    for _ in range(6):
        matrix = jacobian(model, best, vectorize=True).flatten(1)
        columns = matrix.norm(dim=0)
        best = best - (torch.linalg.pinv(matrix / columns) @ (model(best) - data) / columns).view_as(best)
    errors = 20 * torch.linalg.pinv(matrix / columns).norm(dim=1) / columns
    models = [lambda p, k=k: model(p)[k::blocks] for k in range(blocks)]
    return models, [data[k::blocks] for k in range(blocks)], start, best, errors.view_as(best)


@pytest.mark.parametrize(("count", "blocks"), [(1, 1), (40, 1), (40, 3)])
@pytest.mark.parametrize("level", [{}, {"noise_std": 20}, {"delta": "auto"}])
@pytest.mark.parametrize("is_at_solution", [False, True])
def test_determined_unknowns_get_their_least_squares_solution(count, blocks, level, is_at_solution):
    models, data, start, best, errors = decays(count, blocks)
    result = solve(models, data, (best + errors).float() if is_at_solution else start, **level)
    assert result.converged and not result.weight and ((result.x - best).abs() < 0.1 * errors).all()


def test_equations_are_weighted_by_their_noise():
    matrix, stds = torch.randn(2, 30, 3, dtype=F64), torch.tensor([0.01, 0.5], dtype=F64)
    data = matrix.sum(2) + stds[:, None] * torch.randn(2, 30, dtype=F64)
    result = solve([lambda x, a=a: a @ x for a in matrix], data, [0, 0, 0], noise_std=stds)
    weighted = (matrix / stds[:, None, None]).flatten(0, 1), (data / stds[:, None]).flatten()
    close(result.x, torch.linalg.lstsq(*weighted).solution, 1e-6)


@pytest.mark.parametrize("factor", [1.5, 5, 30])
@pytest.mark.parametrize("blocks", [1, 4])
def test_a_level_that_is_too_small_is_survived_and_corrected(factor, blocks):
    _, _, truth, std, problem = classical(first_kind.heat, 0.01, blocks, 256)
    right, low = (solve(*problem, noise_std=level) for level in (std, std / factor))
    assert np.linalg.norm(low.x.numpy() - truth) < 1.5 * np.linalg.norm(right.x.numpy() - truth)
    assert low.status is Status.STALLED and low.noise_std[0] == pytest.approx(std, rel=0.15)
    assert f"noise_std={low.noise_std[0]:.3g}" in low.message


def test_signal_where_the_model_is_weak_is_not_taken_for_noise():
    gains, truth = torch.linspace(0.15, 1, 2000), torch.linspace(1, 0.1, 2000) ** 2
    result = solve([lambda x: gains * x], [gains * truth + 0.002 * torch.randn(2000)], 0 * truth, noise_std=0.002)
    assert result.converged and result.x.dist(truth) < 0.02 * truth.norm()


def test_a_number_for_tau_ends_the_run_after_the_sweeps():
    system = blurred(2)
    swept, finished = (solve(*system.problem, delta=system.delta, tau=tau) for tau in (2, None))
    assert (swept.passes["finish"], swept.weight) == (0, None) and finished.passes["finish"] > 0
    assert system.error(finished.x) < 0.7 * system.error(swept.x)


def test_the_finish_honours_the_callback_max_cycles_and_the_bar(capsys):
    models, data, start, _, _ = decays(3, 2)
    seen = []
    whole = solve(models, data, start, noise_std=20, callback=lambda run: seen.append(run.cycle), progress=True)
    assert seen == list(range(1, len(whole.active_steps) + 1)) and "finish" in capsys.readouterr().err
    cut = solve(models, data, start, noise_std=20, max_cycles=seen[-2])
    assert cut.status is Status.MAX_CYCLES and 0 < cut.passes["finish"] < whole.passes["finish"]
    assert solve(models, data, start, noise_std=20, callback=lambda run: run.cycle == seen[-2]).history == cut.history


def test_a_run_keeps_one_graph_at_a_time_and_error_bars_those_that_fit(monkeypatch):
    system, alive, most = blurred(4), weakref.WeakSet(), []

    def watched(model):
        def evaluate(x):
            most.append(len(alive))
            output = model(x) * 1
            output.grad_fn.metadata["marker"] = marker = torch.nn.Identity()
            alive.add(marker)
            return output

        return evaluate

    kept = solve([watched(model) for model in system.models], system.data, system.start, delta=system.delta)
    assert kept.passes["finish"] > 0 and max(most) == 0
    together = kept.uncertainty().std
    assert max(most) >= 3
    alive.clear(), most.clear(), monkeypatch.setattr(stack, "MEMORY_BUDGET", 0)
    close(kept.uncertainty().std, together, 1e-8)
    assert max(most) == 0


def test_simulators_that_share_their_last_solution():
    system, last = blurred(2), {}

    def cached(matrix):
        def forward(x):
            last["value"] = np.exp(matrix @ x)
            return last["value"]

        return Simulator(
            forward, lambda x, w: matrix.T @ (last["value"] * w), lambda x, v: last["value"] * (matrix @ v)
        )

    matrices = [(k + 1) * 5 * jacobian(model, system.start) for k, model in enumerate(system.models)]
    data = [(a @ system.truth).exp() + 0.01 * torch.randn(120) for a in matrices]
    expected = solve([lambda x, a=a: (a @ x).exp() for a in matrices], data, system.start, noise_std=0.01)
    close(solve([cached(a.numpy()) for a in matrices], data, system.start, noise_std=0.01).x, expected.x, 1e-6)


def test_a_start_that_is_orders_of_magnitude_off(public_data):
    problem = nist.load(public_data("nist"), "MGH10")
    result = solve([problem.model], [problem.data], problem.starts[0], noise_std=2.6)
    assert result.converged and (abs(result.x.numpy() - problem.certified) < 0.1 * problem.deviations).all()


def test_an_invertible_model_shows_no_noise_and_says_so():
    matrix, data, _, _, problem = classical(first_kind.abel, 0.001, 1, 64)
    result = solve(*problem, delta="auto")
    assert result.status is Status.STALLED and "noise" in result.message
    close(result.x, torch.from_numpy(np.linalg.solve(matrix, data)), 1e-4)


@pytest.mark.parametrize("models", [[torch.cos, torch.sin], [lambda x: torch.cat([x.cos(), x.sin()])]])
def test_a_large_residual_does_not_make_the_steps_crawl(models):
    # The point of the unit circle that is nearest to (0.05, 0). Plain Gauss-Newton steps approach it by 5% each.
    data = torch.tensor([0.05, 0.0], dtype=F64).chunk(len(models))
    result = solve(models, data, torch.ones(1, dtype=F64))
    assert result.converged and result.x.cos() > 1 - 1e-9 and result.cycles < 80


@pytest.mark.parametrize("level", [{}, {"noise_std": 0.02}, {"delta": "auto"}])
@pytest.mark.parametrize("count", [1, 2])
def test_a_height_that_starts_at_zero_hides_its_lifetime_only_at_first(count, level):
    times = torch.linspace(0, 8, 40, dtype=torch.float64)
    data = 2 * (-times / 1.5).exp() + 0.02 * torch.randn(40)
    models = [lambda p, k=k: p["height"] * (-times[k::count] / p["lifetime"]).exp() for k in range(count)]
    result = solve(models, [data[k::count] for k in range(count)], {"height": 0.0, "lifetime": 1.0}, **level)
    assert result.converged and result.x["lifetime"].item() == pytest.approx(1.5, abs=0.06)
