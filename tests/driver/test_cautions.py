"""What a result says of its residuals and its answer."""

import pickle
import re

import false_alarms
import numpy as np
import pytest
import torch
from scipy.signal import lfilter
from systems import F64, large_blur

from torchlmk import Result, solve
from torchlmk.plots import plot_residuals

T = torch.linspace(0, 1, 200, dtype=F64)
WHITE = torch.from_numpy(np.random.default_rng(0).standard_normal(200))
LINE = {"a": 0.0, "b": 0.0}


def line(p):
    return p["a"] + p["b"] * T


def fitted(errors, **options):
    return solve([line], [1 + 2 * T + 0.1 * errors], LINE, **options)


def only(result):
    (caution,) = result.cautions
    return caution


@pytest.mark.parametrize("level", [{}, {"noise_std": 0.1}, {"delta": "auto"}, {"noise_std": 0.1, "loss": "huber"}])
def test_outliers_are_named_with_their_index(level):
    errors = WHITE.clone()
    errors[17], errors[120] = 8, -7
    assert not fitted(WHITE, **level).cautions
    caution = fitted(errors, **level).cautions[0]
    assert re.search(r"outliers at data\[0\]\[17\] \(\+[78]σ\), data\[0\]\[120\] \(-7σ\):", caution)


def test_the_index_is_that_of_the_data_whatever_their_form():
    data = torch.complex(*torch.randn(2, 9, 8, dtype=F64))
    data[0, :3], data[4, 5] = torch.nan, 12j
    models = [lambda x: x.expand(20), lambda x: {"field": x.expand(9, 8) + 0j}]
    result = solve(models, [WHITE[:20], {"field": data}], [0.0], noise_std=1, missing="omit")
    assert "at data[1]['field'][4, 5] (+12σ)" in result.cautions[0]


@pytest.mark.parametrize("level", [{}, {"noise_std": 0.1}])
@pytest.mark.parametrize(
    ("errors", "text"),
    [
        (torch.from_numpy(lfilter([0.85], [1, -0.5], WHITE.numpy())), "correlated (neighbours"),
        (torch.from_numpy(lfilter([0.8], [1, 0.6], WHITE.numpy())), "correlation of -0."),
        (0.8 * WHITE + 1.8 * (abs(T - 0.3) < 0.04), "lie on one side"),
        (WHITE * (0.2 + 1.3 * T), "uneven size"),
    ],
)
def test_residuals_that_are_not_plain_noise(errors, text, level):
    assert any(text in caution for caution in fitted(errors, **level).cautions)


def test_one_equation_with_more_noise_than_stated():
    data = [1 + 2 * T + 0.1 * size * torch.randn(200) for size in (0.6, 1.3)]
    assert "uneven size" in only(solve([line] * 2, data, LINE, noise_std=0.1))


@pytest.mark.parametrize(("std", "text"), [(0.05, "too low"), (0.3, "too high")])
def test_a_level_that_the_data_contradict(std, text):
    result = fitted(WHITE, noise_std=std)
    assert text in only(result) and f"{result.noise_std[0] / std:.3g} times" in only(result)
    assert not fitted(WHITE, noise_std=std, delta="auto").cautions


@pytest.mark.parametrize("level", [{}, {"noise_std": 0.1}])
def test_unknowns_that_are_undetermined_or_on_a_bound(level):
    data, start = [2 * T + 0.1 * WHITE], {"a": 1.0, "b": 1.0, "c": 1.0}
    assert "do not determine b, c:" in only(solve([lambda p: p["a"] + p["b"] * p["c"] * T], data, start, **level))
    assert "has a on a bound" in only(solve([line], data, LINE | {"a": 1.0}, bounds={"a": (0.03, 2)}, **level))
    assert not solve([line], data, LINE, bounds={"a": (0, 0)}, **level).cautions


def test_least_squares_on_an_ill_posed_problem_says_that_it_is_noise():
    kernel = (-(((T[:, None] - T[::8]) / 0.15) ** 2)).exp()
    result = solve([lambda x: kernel @ x], [kernel.sum(1) + 0.01 * WHITE], torch.zeros(25, dtype=F64))
    assert result.x.abs().max() > 100 and "do not determine" in only(result) and "delta='auto'" in only(result)


def test_a_weight_that_was_held_back():
    kernel = (-torch.logspace(0, 2, 200, dtype=F64)[:, None] * T).exp() / 200
    data = kernel @ (-(((T - 0.3) / 0.2) ** 2)).exp() * (1 + 0.02 * (14 * T).sin()) + 1e-5 * WHITE
    assert any("held back" in text for text in solve([lambda x: kernel @ x], [data], 0 * T, delta="auto").cautions)


def test_exact_data_and_runs_without_a_finish_have_none():
    assert not fitted(0 * T).cautions and not fitted(0 * T, delta=0).cautions
    assert (
        not fitted(WHITE, noise_std=0.1, tau=3).cautions and not fitted(9 * WHITE, noise_std=0.1, max_cycles=1).cautions
    )


def test_right_models_seldom_get_one():
    families = [*false_alarms.FAMILIES.values()][:-1]
    runs = [run(np.random.default_rng(seed), **options) for _, run, options in families for seed in range(10)]
    assert sum(bool(result.cautions) for result in runs) <= len(runs) / 20


def test_they_are_printed_and_saved_and_take_no_pass(tmp_path):
    calls, data = [], 1 + 2 * T + 0.1 * WHITE
    result = solve([lambda p: calls.append(0) or line(p)], [data], LINE, noise_std=0.3)
    data.zero_()
    assert f"Caution: {only(result)}" in str(result) and len(calls) == result.history.column("forward_passes").sum()
    result.save(tmp_path / "fit")
    assert Result.load(tmp_path / "fit").cautions == pickle.loads(pickle.dumps(result)).cautions == [only(result)]


@pytest.mark.parametrize("options", [{}, {"tau": 2}, {"max_cycles": 1}])
def test_the_plot_has_data_fit_and_residuals(options):
    data, result = 1 + 2 * T + 0.1 * WHITE, fitted(WHITE, noise_std=0.1, **options)
    upper, lower = plot_residuals(result, grid=T).axes
    for drawn, expected in zip(
        [*upper.lines, *lower.lines], (data, line(result.x), (data - line(result.x)) / 0.1), strict=True
    ):
        np.testing.assert_allclose(drawn.get_xydata(), torch.stack([T, expected], 1), atol=1e-9)


def test_the_plot_of_images_of_many_equations_and_of_a_saved_result():
    system = large_blur()
    result = solve(*system.problem, delta=system.delta)
    maps = [axes.images[0].get_array() for axes in plot_residuals(result).axes if axes.images]
    np.testing.assert_allclose(maps[:2], [system.data[0], system.models[0](result.x)])
    many = large_blur(7)
    assert len(plot_residuals(solve(*many.problem, delta=many.delta)).axes[0].lines[0].get_xdata()) == 28**2
    with pytest.raises(ValueError, match="no data"):
        plot_residuals(pickle.loads(pickle.dumps(result)))


def test_an_unknown_that_runs_off_to_infinity_is_named():
    # From the far side of the pole, the best curve is a flat one.
    guess = {"height": 1.0, "lifetime": -2.0}
    result = solve([lambda p: p["height"] * (-T / p["lifetime"]).exp()], [(-T / 10).exp() + 0.1 * WHITE], guess)
    assert result.x["lifetime"] < -1e6 and "do not determine lifetime" in " ".join(result.cautions)
