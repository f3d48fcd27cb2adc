"""Error bars with bounds, fixed unknowns, robust losses and penalties; and those of derived quantities."""

import bands
import numpy as np
import pytest
import torch
from scipy.stats import norm
from systems import F64, blurred, close

from torchlmk import priors, solve
from torchlmk.driver.uncertainty import posterior

T = torch.linspace(0, 1, 50, dtype=F64)
DESIGN = torch.stack([T**0, T, T**2], 1)


def parabola(**options):
    data = DESIGN.sum(1) + 0.1 * torch.randn(50)
    return data, solve([lambda p: DESIGN @ p], [data], T.new_ones(3), **options).uncertainty()


@pytest.mark.parametrize("level", [{}, {"noise_std": 0.1}])
def test_a_fixed_unknown_is_no_unknown(level):
    data, spread = parabola(bounds=([-9, -9, 1], [9, 9, 1]), **level)
    squares = torch.linalg.lstsq(DESIGN[:, :2], (data - T**2)[:, None], driver="gelsd").residuals.item()
    covariance = (0.01 if level else squares / 48) * torch.linalg.inv(DESIGN[:, :2].T @ DESIGN[:, :2])
    close(spread.covariance, torch.block_diag(covariance, torch.zeros(1, 1)), 1e-6)
    assert spread.reduced_chi_square == pytest.approx(squares / 48 / (0.01 if level else 1))
    assert (spread.sample(9)[:, 2] == 1).all() and not spread.on_bound and "fixed" in str(spread)


@pytest.mark.parametrize("is_dense", [True, False])
def test_a_field_is_conditioned_on_its_fixed_entries(is_dense, monkeypatch):
    monkeypatch.setattr(posterior, "_CHEAP", 100 * is_dense)
    system, prior = blurred(), priors.Smooth(8.0) if is_dense else None
    high = torch.where(torch.arange(100) < 2, 0, torch.inf)
    result = solve(*system.problem, noise_std=0.001, prior=prior, bounds=(-high, high))
    matrix, differences = (
        torch.func.jacrev(system.models[0])(system.start) / 0.001,
        torch.eye(100, dtype=F64).diff(dim=0),
    )
    root = torch.eye(100) + 64 * is_dense * differences.T @ differences
    covariance = torch.linalg.inv((matrix.T @ matrix + result.weight * root @ root)[2:, 2:])
    close(result.x[2:], covariance @ matrix.T[2:] @ system.data[0] / 0.001, 1e-6)
    std = result.uncertainty().std
    assert not std[:2].any() and (std[2:] / covariance.diag().sqrt()).log().abs().mean() < (1e-6 if is_dense else 0.1)


@pytest.mark.parametrize("level", [{}, {"noise_std": 0.1}])
def test_a_large_fit_has_error_bars_and_none_where_the_data_are_too_few(level):
    places, data = T.new_tensor([-1, 0, 1, 2]), 1 + 0.1 * torch.randn(2100, 4, dtype=F64)
    data += places
    data[0] = torch.nan
    data[1, : 0 if level else 3] = torch.nan
    start = {"slope": torch.zeros(2100, 1, dtype=F64), "base": torch.zeros(2100, 1, dtype=F64)}
    result = solve([lambda p: p["base"] + p["slope"] * places], [data], start, missing="omit", **level)
    std = result.uncertainty().std["slope"].flatten()
    assert std.isinf().nonzero().flatten().tolist() == ([0] if level else [0, 1])
    assert std.median().item() == pytest.approx(0.1 / 5**0.5, rel=0.05)


@pytest.mark.parametrize("options", [{}, {"noise_std": 0.1}, {"noise_std": 0.1, "tau": 2}])
def test_a_model_that_has_changed_since_the_run_is_refused(options):
    times = T.clone()
    result = solve([lambda p: p[0] + p[1] * times], [1 + 2 * T + 0.1 * torch.randn(50)], [0, 0], **options)
    times *= 2
    with pytest.raises(ValueError, match="has changed since the run"):
        result.uncertainty()


def test_an_interval_far_from_the_bounds_is_the_gaussian_one():
    spread = parabola(noise_std=0.1, bounds=(-9, 9))[1]
    for end, expected in zip(spread.interval(0.9), norm.interval(0.9, spread.x, spread.std), strict=True):
        np.testing.assert_allclose(end, expected)
    with pytest.raises(ValueError, match="between 0 and 1"):
        spread.interval(95)


@pytest.mark.parametrize("size", [50, 520])
def test_an_interval_at_a_bound_is_the_gaussian_one_cut_off(size):
    data = T.new_tensor([-1.2, -0.4, 0.5, 1, 9]).repeat(size // 5)
    spread = solve(
        [lambda x: x], [data], 0 * data + 1, noise_std=1, bounds=(0, None), prior=priors.Flat()
    ).uncertainty()
    for end, sign in zip(spread.interval(0.9545), (-2, 2), strict=True):
        np.testing.assert_allclose(end.view(-1, 5).mean(0), (data[:5] + sign).clamp(min=0), atol=0.3)
    assert spread.sample(5).min() == 0


@pytest.mark.parametrize("size", [60, 520])
def test_a_band_narrows_where_a_density_is_zero(size):
    grid, sensors = torch.linspace(0, 1, size, dtype=F64), torch.linspace(0, 1, 80, dtype=F64)
    kernel, truth = (-(((sensors[:, None] - grid) / 0.08) ** 2)).exp() / size, (1 - (5 * grid - 2) ** 2).clamp(min=0)
    data = kernel @ truth + 0.001 * torch.randn(80)
    spread = solve([lambda x: kernel @ x], [data], 0 * grid, noise_std=0.001, bounds=(0, None)).uncertainty()
    low, high = spread.interval()
    assert low.min() == 0 and ((low <= truth) & (truth <= high)).double().mean() > 0.9
    assert (high < 0.5 * 1.96 * spread.std)[grid > 0.7].double().mean() > 0.8


def test_a_derived_quantity_by_its_derivative_and_by_samples():
    spread = parabola(noise_std=0.1)[1]
    a, b, _ = spread.x
    slopes = T.new_tensor([[1 / b, -a / b**2, 0], [1, 1, 1]])
    expected = (slopes @ spread.covariance @ slopes.T).diag().sqrt()
    value, std = spread.of(lambda p: torch.stack([p[0] / p[1], p.sum()]))
    close(torch.cat([value, std]), torch.cat([torch.stack([a / b, spread.x.sum()]), expected]))
    assert spread.of(lambda p: p.numpy().sum())[1].item() == pytest.approx(expected[1].item(), rel=0.1)


def test_a_quantity_that_the_data_leave_open_has_no_error_bar():
    spread = solve([lambda p: p[0] * T], [T + 0.1 * torch.randn(50)], [1.0, 1.0]).uncertainty()
    assert spread.of(lambda p: 2 * p)[1].tolist() == [pytest.approx(2 * spread.std[0].item()), np.inf]
    assert [end[1].item() for end in spread.interval()] == [-np.inf, np.inf]


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_the_errors_of_a_robust_fit_are_its_scatter(loss):
    sizes, values, stds = 0.1 + 2.0 * (torch.arange(50) % 10 == 3), [], []
    for _ in range(120):
        result = solve([lambda p: p.expand(50)], [sizes * torch.randn(50, dtype=F64)], [0.0], noise_std=0.1, loss=loss)
        values.append(result.x), stds.append(result.uncertainty().std)
    assert (torch.cat(stds).square().mean() / torch.cat(values).square().mean()).sqrt() == pytest.approx(1, abs=0.12)


def test_under_a_penalty_the_spread_is_the_scatter_of_refits():
    truth = (torch.arange(60) < 20) * 5.0
    result = solve(
        [lambda x: x], [truth + 0.5 * torch.randn(60)], 0 * truth, noise_std=0.5, prior=priors.Sparse(weight=2)
    )
    spread, clean = result.uncertainty(), result.x.numpy()
    noisy = clean + 0.5 * np.random.default_rng(0).standard_normal((4000, 60))
    expected = (np.sign(noisy) * (abs(noisy) - 0.5).clip(min=0)).std(0)
    assert np.mean(spread.std.numpy() / expected) == pytest.approx(1, abs=0.1) and "bias" in str(spread)
    assert spread.of(torch.sum)[1] == pytest.approx(np.linalg.norm(expected), rel=0.3)
    assert (spread.sample(60).mean(0) - result.x).abs().max() < 0.2
    with pytest.raises(ValueError, match="not Gaussian"):
        _ = spread.covariance


@pytest.mark.parametrize("family", bands.CURVES)
def test_bands_under_smooth_cover_the_truth_and_are_not_wide(family):
    coverage, width = bands.coverage_and_width(bands.CURVES, family, bands.CURVE_MODELS, 0.01, range(2))
    assert coverage > 0.88 and width < 2


def test_a_product_is_known_although_its_factors_are_not():
    spread = solve([lambda p: p[0] * p[1] * T], [T + 0.1 * torch.randn(50)], [1.0, 2.0], noise_std=0.1).uncertainty()
    assert spread.of(lambda p: torch.stack([p.prod(), p.sum()]))[1].tolist() == pytest.approx(
        [0.1 / T.norm().item(), np.inf]
    )
