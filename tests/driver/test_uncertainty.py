"""Error bars, against certified values and the dense posterior."""

import nist
import numpy as np
import pytest
import torch
from systems import F64, blurred, close
from torch.autograd.functional import jacobian

from torchlmk import Result, priors, solve
from torchlmk.driver.uncertainty import posterior
from torchlmk.plots import plot_uncertainty

T = torch.linspace(0, 1, 50, dtype=F64)


@pytest.mark.parametrize("name", nist.MODELS)
def test_nist_certified_standard_deviations(name, public_data):
    if not (public_data("nist") / f"{name}.dat").exists():
        pytest.skip(f"{name} is not in the data folder")
    problem = nist.load(public_data("nist"), name)
    spread = solve([problem.model], [problem.data], problem.starts[1]).uncertainty()
    np.testing.assert_allclose(spread.std, problem.deviations, rtol=1e-2 if name == "Lanczos1" else 5e-4)


def test_a_line_with_a_known_level():
    design, data = torch.stack([T**0, T], 1), 1 + 2 * T + 0.1 * torch.randn(50)
    spread = solve([lambda p: p["a"] + p["b"] * T], [data], {"a": 0, "b": 0}, noise_std=0.1).uncertainty()
    covariance = 0.01 * torch.linalg.inv(design.T @ design)
    close(spread.covariance, covariance)
    close(torch.stack(list(spread.sample(3000).values())).cov(), covariance, 0.1)
    squares = torch.linalg.lstsq(design, data[:, None], driver="gelsd").residuals.item()
    assert spread.reduced_chi_square == pytest.approx(squares / 0.01 / 48)
    assert str(spread).splitlines()[2].split() == ["b", f"{spread.x['b']:.7g}", f"{covariance[1, 1].sqrt():.3g}"]


@pytest.mark.parametrize("level", [{}, {"noise_std": 0.1}])
def test_unknowns_that_are_open_or_on_a_bound_get_no_small_error(level):
    def model(p):
        return p["a"] * p["b"] * T + p["c"] + p["d"] * T**4

    start, data = {"a": 1, "b": 1, "c": 0, "d": 1, "unused": 5}, 3 * T + 1 - 0.2 * T**4 + 0.1 * torch.randn(50)
    spread = solve([model], [data], start, bounds={"d": (0, None)}, **level).uncertainty()
    assert (spread.undetermined, spread.on_bound) == (["a", "b", "unused"], ["d"])
    assert [name for name, std in spread.std.items() if std.isfinite()] == ["c"]
    assert str(spread).count("not determined") == 3 and "on a bound" in str(spread)
    with pytest.raises(ValueError, match="do not determine a, b"):
        spread.sample(5)


@pytest.mark.parametrize("prior", [None, priors.Smooth(8.0)])
@pytest.mark.parametrize("way", ["dense", "low rank", "samples"])
def test_a_field_has_the_dense_posterior(prior, way, monkeypatch):
    system, std = blurred(), 0.001
    monkeypatch.setattr(posterior, "_CHEAP", 100 if way == "dense" else 0)
    if way == "samples":
        monkeypatch.setattr(posterior.LowRank, "is_whole", lambda _: False)
    result = solve(*system.problem, noise_std=std, prior=prior)
    differences, identity = torch.eye(100, dtype=F64).diff(dim=0), torch.eye(100, dtype=F64)
    root = identity + (64 * differences.T @ differences if prior else 0)
    matrix = jacobian(system.models[0], system.start) / std
    covariance = torch.linalg.inv(matrix.T @ matrix + result.weight * root @ root)
    spread, is_exact = result.uncertainty(), way == "dense" or (way == "low rank" and not prior)
    error = (spread.std / covariance.diag().sqrt()).log().abs().mean()
    assert error < (1e-3 if way == "dense" else 0.01 if is_exact else 0.1) and spread.std.shape == (100,)
    close(spread.covariance, covariance, 1e-6)
    assert spread.sample(2).shape == (2, 100)


def test_repeated_singular_values_are_not_missed(monkeypatch):
    monkeypatch.setattr(posterior, "_CHEAP", 0)
    result = solve([lambda x: x.view(100, 3).sum(1)], [torch.randn(100)], torch.zeros(300, dtype=F64), noise_std=0.01)
    variance = (2 / result.weight + 1 / (3e4 + result.weight)) / 3
    assert result.uncertainty().std.mean().item() == pytest.approx(variance**0.5, rel=0.05)


@pytest.mark.parametrize("prior", [None, priors.Smooth()])
def test_two_sigma_bands_cover_smooth_truths(prior):
    (model,), grid, covered = blurred().models, torch.linspace(0, 1, 100, dtype=F64), []
    for _ in range(10):
        truth = sum(torch.randn(()) / k * torch.sin(3 * k * grid + 6 * torch.rand(())) for k in range(1, 6))
        result = solve([model], [model(truth) + 0.002 * torch.randn(240)], 0 * grid, noise_std=0.002, prior=prior)
        covered.append((result.x - truth).abs() < 2 * result.uncertainty().std)
    assert torch.stack(covered).double().mean() > 0.9


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"prior": priors.TotalVariation(), "tau": 2}, "weight of a finish"),
        ({"tau": 2}, "no posterior"),
        ({"max_cycles": 1}, "cut short"),
    ],
)
def test_it_refuses_where_there_is_no_posterior(options, text):
    system = blurred()
    with pytest.raises(ValueError, match=text):
        solve(*system.problem, delta=system.delta, **options).uncertainty()


def test_a_loaded_result_has_no_models(tmp_path):
    solve([lambda p: p * T], [T], 0.5).save(tmp_path / "fit")
    with pytest.raises(ValueError, match="no models"):
        Result.load(tmp_path / "fit").uncertainty()


def test_the_plot_shows_a_band_and_a_map():
    start = {"line": torch.zeros(50, dtype=F64), "image": torch.zeros(4, 5, dtype=F64)}
    spread = solve([lambda p: p], [{"line": 9 + T, "image": torch.ones(4, 5)}], start, noise_std=0.01).uncertainty()
    band, _, deviations = [axes for axes in plot_uncertainty(spread).axes if axes.get_title()]
    assert band.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(10.02, abs=1e-3)
    np.testing.assert_allclose(deviations.images[0].get_array(), 0.01)


def boxed_picture(side, dtype):
    def box(x):
        x = (x + x.roll(1, 0) + x.roll(-1, 0)) / 3
        return ((x + x.roll(1, 1) + x.roll(-1, 1)) / 3)[2:]

    grid = torch.linspace(0, 1, side, dtype=dtype)
    truth = torch.sin(9 * grid[:, None]) * torch.cos(7 * grid) + ((grid[:, None] - 0.5).hypot(grid - 0.5) < 0.2)
    return [box], [box(truth) + 0.02 * torch.randn_like(box(truth))], 0 * truth


@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_preconditioned_samples_have_the_spread_of_the_dense_posterior(dtype, monkeypatch):
    result = solve(*boxed_picture(30, dtype), noise_std=0.02, prior=priors.Smooth(24.0, weight=3e-4))
    exact = result.uncertainty().std
    monkeypatch.setattr(posterior, "MEMORY_BUDGET", 0)
    monkeypatch.setattr(posterior, "_USUAL_PASSES", 0)
    ratios = result.uncertainty().std / exact
    assert 0.03 < ratios.std() < 0.1 and ratios.mean() == pytest.approx(1, abs=0.03)
    assert ratios[0].mean() == pytest.approx(1, abs=0.1)


def test_error_bars_take_no_more_passes_than_the_matrix():
    (box,), data, start = boxed_picture(40, F64)
    passes = []

    def counted(x):
        if (image := box(x)).requires_grad:
            image.register_hook(lambda _: passes.append(1))
        return image

    result = solve([counted], data, start, noise_std=0.02, prior=priors.Smooth())
    passes.clear()
    assert result.uncertainty().std.isfinite().all() and len(passes) < 1.05 * data[0].numel()
