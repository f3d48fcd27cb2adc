"""Named unknowns, and data as people have them."""

import pickle

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares
from systems import F64, blurred, close, large_blur

from torchlmk import Result, compare, priors, solve

T = torch.linspace(0, 2, 60, dtype=F64)


def decay(p):
    return p[0] * torch.exp(-p[1] * T) + p[2]


def noisy(std=0.02):
    return decay([2.0, 1.5, 0.3]) + std * torch.randn(60, dtype=F64)


def scipy_fit(residual, **options):
    tolerances = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
    return torch.from_numpy(
        least_squares(lambda p: residual(torch.from_numpy(p)), [2, 1, 0.1], **tolerances, **options).x
    )


def test_named_unknowns_with_bounds_by_name_save_and_compare(tmp_path):
    data, seen = noisy(), []
    problem = [lambda p: decay([p["size"], *p["rest"]])], [data], {"size": 1, "rest": np.array([1.0, 0.0])}
    bounds = {"rest": ([None, 0], [1.2, None])}
    result = solve(*problem, noise_std=0.1, bounds=bounds, callback=lambda run: seen.append(run.x))
    expected = scipy_fit(lambda p: decay(p) - data, bounds=([-np.inf, -np.inf, 0], [np.inf, 1.2, np.inf]))
    close(torch.cat([result.x["size"][None], result.x["rest"]]), expected, 1e-4)
    result.save(tmp_path / "fit")
    for other in (Result.load(tmp_path / "fit").x, pickle.loads(pickle.dumps(result)).x, seen[-1]):
        assert list(other) == ["size", "rest"] and torch.equal(other["rest"], result.x["rest"])
    assert compare(*problem, ["lmk"], truth={"size": 2.0}).rows[0]["error"] < 0.03
    with pytest.raises(ValueError, match="bounds names 'sizes'"):
        solve(*problem, bounds={"sizes": (0, 1)})


@pytest.mark.parametrize("prior", [None, priors.Smooth(), priors.TotalVariation()])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_field_beside_a_number_in_any_unit(prior, unit):
    system, drift = blurred(2), torch.tensor([1.0, -1.0], dtype=F64).repeat(60)
    models = [lambda p, f=f: f(p["field"]) + p["drift"] / unit * drift for f in system.models]
    data, start = [y + 0.05 * drift for y in system.data], {"field": system.start, "drift": 0.0}
    result = solve(models, data, start, delta=system.delta, prior={"field": prior})
    assert result.converged and result.x["drift"] / unit == pytest.approx(0.05, rel=0.01)
    alone = solve(*system.problem, delta=system.delta, prior=prior)
    assert system.error(result.x["field"]) < 1.3 * system.error(alone.x)


def test_a_standard_deviation_for_each_entry_and_missing_values():
    stds = torch.logspace(-3, -1, 60, dtype=F64)
    data = noisy(stds)
    data[::7] = stds[::7] = torch.nan
    expected = scipy_fit(lambda p: ((decay(p) - data) / stds)[data.isfinite()])
    for given in (data, np.ma.masked_invalid(data.numpy())):
        result = solve([decay, decay], [given, data * torch.nan], [1, 1, 0], noise_std=[stds, 1.0], missing="omit")
        assert result.converged
        close(result.x, expected, 1e-5)
    with pytest.raises(ValueError, match='data\\[0\\] holds NaN.*missing="omit"'):
        solve([decay], [data], [1, 1, 0])


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
@pytest.mark.parametrize("outlier", [0.5, 100])
def test_forgiving_losses_equal_scipys(loss, outlier):
    data = noisy()
    data[5::11] += outlier
    result = solve([decay], [data], [1, 1, 0], noise_std=0.02, loss=loss)
    assert result.converged and result.noise_std[0] == pytest.approx(0.02, rel=0.5)
    close(result.x, scipy_fit(lambda p: decay(p) - data, loss=loss, f_scale=0.02), 3e-4)


@pytest.mark.parametrize("prior", [None, priors.TotalVariation()])
def test_outliers_do_not_spoil_a_field(prior):
    system = blurred()
    data = system.data[0].clone()
    data[::17] += 0.3
    result = solve(system.models, [data], system.start, delta=system.delta, loss="cauchy", prior=prior)
    # Total variation turns this smooth truth into steps, with or without outliers.
    clean = solve(*system.problem, delta=system.delta, prior=prior)
    assert result.converged and system.error(result.x) < max(0.08, 1.1 * system.error(clean.x))


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
@pytest.mark.parametrize("blocks", [1, 4])
def test_a_field_that_could_fit_its_outliers_is_about_as_good_as_without_them(loss, blocks):
    grid = torch.linspace(0, 1, 200, dtype=torch.float64)
    kernel, truth = torch.softmax(-(((grid[::3, None] - grid) / 0.04) ** 2), 1), 0.6 + 0.4 * (7 * grid).sin()
    models = [lambda x, rows=kernel[k::blocks]: (-2 * rows @ x).exp() for k in range(blocks)]

    def error(data, **options):
        parts = [data[k::blocks] for k in range(blocks)]
        return solve(models, parts, 0 * truth, noise_std=0.003, **options).x.dist(truth)

    for first in range(3, 20, 6):
        clean = (-2 * kernel @ truth).exp() + 0.003 * torch.randn(67)
        assert error(clean + 0.1 * (torch.arange(67) % 23 == first), loss=loss) < 2.5 * error(clean)


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
@pytest.mark.parametrize("prior", [priors.TotalVariation(), priors.Smooth()], ids=repr)
def test_a_picture_with_hot_pixels_is_about_as_good_as_without_them(loss, prior):
    system = large_blur(side=24)
    is_hot, errors = torch.rand_like(system.data[0]) < 0.05, []
    for value, options in (torch.nan, {"missing": "omit"}), (10.0, {"loss": loss}):
        data = system.data[0].masked_fill(is_hot, value)
        result = solve(system.models, [data], system.start, noise_std=system.delta[0] / 24, prior=prior, **options)
        errors.append(system.error(result.x))
    assert result.converged and errors[1] < 2 * errors[0]


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"loss": "huber"}, "takes its scale from the noise"),
        ({"loss": "l1"}, "'huber'"),
        ({"missing": "drop"}, "'omit'"),
        ({"noise_std": [np.ones(7)]}, r"noise_std\[0\] has shape \(7,\)"),
        ({"noise_std": [np.zeros(60)]}, "above 0"),
        ({"max_seconds": 0}, "max_seconds"),
    ],
)
def test_bad_options(options, text):
    with pytest.raises(ValueError, match=text):
        solve([decay], [noisy()], [1, 1, 0], **options)
