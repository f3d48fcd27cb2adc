"""Errors up to a factor, counts and correlated noise, against SciPy and closed forms."""

import numpy as np
import pytest
import torch
from scipy.linalg import toeplitz
from scipy.optimize import curve_fit, minimize
from scipy.special import xlogy
from systems import F64, close, in_a_loop, large_blur

from torchlmk import Status, priors, solve
from torchlmk.objective.counts import deviance_residuals

TIMES = np.linspace(0, 3, 40)
GUESS = [2.0, 1.0, 0.3]
COVARIANCE = 0.05**2 * toeplitz(0.8 ** np.arange(40))


def curve(times, height, lifetime, floor):
    return height * np.exp(-times / lifetime) + floor


def model(p, times=TIMES):
    return p[0] * (-torch.as_tensor(times) / p[1]).exp() + p[2]


def noise(seed=0):
    return np.random.default_rng(seed).standard_normal(40)


def assert_like_scipy(result, expected, covariance):
    assert result.converged and not result.cautions
    assert (abs(result.x.numpy() - expected) < 0.02 * np.sqrt(covariance.diagonal())).all()
    np.testing.assert_allclose(result.uncertainty().covariance, covariance, rtol=5e-3)


@pytest.mark.parametrize("factor", [1e-3, 1, 30])
@pytest.mark.parametrize("blocks", [1, 2])
def test_errors_up_to_a_factor(factor, blocks):
    stds = 0.01 + 0.05 * TIMES
    data = curve(TIMES, 3, 0.7, 0.5) + stds * noise()
    models = [lambda p, k=k: model(p)[k::blocks] for k in range(blocks)]
    parts, errors = ([values[k::blocks] for k in range(blocks)] for values in (data, factor * stds))
    result = solve(models, parts, GUESS, noise_std=errors, delta="auto")
    expected, covariance = curve_fit(curve, TIMES, data, GUESS, factor * stds)
    assert_like_scipy(result, expected, covariance)
    chi_square = np.sum(((curve(TIMES, *expected) - data) / factor / stds) ** 2) / 37
    assert result.uncertainty().reduced_chi_square == pytest.approx(chi_square, rel=1e-3)
    assert result.noise_std == pytest.approx([chi_square**0.5] * blocks, rel=1e-3)


def test_the_ratio_of_two_equations_errors_is_kept_in_a_loop_too():
    data = [torch.full([30], 1.0, dtype=F64) + 0.1 * torch.randn(30), 2 + torch.randn(30, dtype=F64)]
    problem = [lambda x: x.expand(30)] * 2, data, torch.zeros(1, dtype=F64)
    optimizer = in_a_loop(*problem, noise_std=[3.0, 1.0], delta="auto", finish=True)
    assert optimizer.x.item() == pytest.approx((data[0].mean() + 9 * data[1].mean()).item() / 10, rel=1e-3)


def test_a_level_that_is_too_low_is_named_as_a_ratio_with_its_remedy():
    result = solve([model], [curve(TIMES, 3, 0.7, 0.5) + 0.1 * noise()], GUESS, noise_std=[np.full(40, 0.02)])
    assert result.status is Status.STALLED and "delta='auto'" in result.message
    assert f"{result.noise_std[0]:.3g} times the given level" in result.message and "noise_std=" not in result.message


@pytest.mark.parametrize("truth", [(8, 0.8, 0.1), (5e4, 0.5, 200)])
@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_counts_get_the_likeliest_fit_and_fishers_errors(truth, dtype):
    counts = np.random.default_rng(3).poisson(curve(TIMES, *truth))
    assert (counts == 0).any() == (truth[0] < 10)

    def surprise(logs):
        return np.sum(
            (expected := curve(TIMES, *np.exp(logs))) - xlogy(counts, expected) + xlogy(counts, counts) - counts
        )

    best = np.exp(minimize(surprise, np.log(truth), method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-10}).x)
    start = torch.tensor([truth[0] / 2, 1, 1], dtype=dtype)
    result = solve([lambda p: model(p, TIMES.astype(p.detach().numpy().dtype))], [counts], start, loss="poisson")
    slopes = torch.func.jacrev(model)(torch.from_numpy(best)).numpy()
    errors = np.sqrt(np.linalg.inv(slopes.T @ (slopes / curve(TIMES, *best)[:, None])).diagonal())
    assert result.converged and not result.cautions and (abs(result.x.numpy() - best) < 0.03 * errors).all()
    np.testing.assert_allclose(result.uncertainty().std, errors, rtol=0.02)


@pytest.mark.parametrize("start", [0.0, 1e-9, 100.0])
def test_a_rate_is_the_mean_count_from_any_start(start):
    counts = np.random.default_rng(0).poisson(0.3, 200)
    result = solve([lambda x: x.expand(200)], [counts], [start], loss="poisson", bounds=(0, None))
    assert result.converged and result.x.item() == pytest.approx(counts.mean(), rel=2e-3)


def test_counts_that_scatter_too_much_are_noticed_and_allowed_for():
    counts = 9 * np.random.default_rng(0).poisson(curve(TIMES, 30, 0.7, 5))
    plain, scaled = (solve([model], [counts], [100, 1, 10], loss="poisson", delta=delta) for delta in (None, "auto"))
    assert plain.status is Status.STALLED and scaled.converged and scaled.noise_std == [pytest.approx(3, rel=0.25)]


def test_total_variation_on_few_photons_beats_richardson_and_lucy():
    (blur,), _, _, start, truth = large_blur(side=32)
    truth = 3 * truth + 0.2
    counts, x, errors = torch.poisson(blur(truth)), start + 1, []
    transposed = torch.func.vjp(blur, x)[1]
    for _ in range(100):
        x = x * transposed(counts / blur(x))[0] / transposed(start + 1)[0]
        errors.append(x.dist(truth))
    result = solve([blur], [counts], start + 1, loss="poisson", bounds=(0, None), prior=priors.TotalVariation())
    assert result.converged and result.x.dist(truth) < min(errors)


@pytest.mark.parametrize("form", ["list", "bare", "callable"])
@pytest.mark.parametrize("is_absolute", [True, False])
def test_correlated_noise(form, is_absolute):
    factor = np.linalg.cholesky(COVARIANCE)
    data, whitener = curve(TIMES, 3, 0.7, 0.5) + factor @ noise(), torch.from_numpy(np.linalg.inv(factor))
    given = {"list": [COVARIANCE], "bare": COVARIANCE, "callable": [lambda residual: whitener @ residual]}[form]
    result = solve([model], [data], GUESS, noise_cov=given, delta=None if is_absolute else "auto")
    assert_like_scipy(result, *curve_fit(curve, TIMES, data, GUESS, COVARIANCE, is_absolute))


def test_missing_data_leave_the_covariance_with_their_rows_and_columns():
    data, kept = curve(TIMES, 3, 0.7, 0.5) + np.linalg.cholesky(COVARIANCE) @ noise(), np.arange(40) % 7 > 0
    result = solve([model], [np.where(kept, data, np.nan)], GUESS, noise_cov=[COVARIANCE], missing="omit")
    assert_like_scipy(result, *curve_fit(curve, TIMES[kept], data[kept], GUESS, COVARIANCE[kept][:, kept], True))


def test_complex_data_with_a_hermitian_covariance():
    design, mixing = (
        torch.randn(30, 2, dtype=torch.complex128),
        torch.eye(30) + torch.randn(30, 30, dtype=torch.cdouble) / 9,
    )
    data = design.sum(1) + mixing @ torch.randn(30, dtype=torch.cdouble) * 2**0.5
    result = solve([lambda x: design @ x], [data], 0 * data[:2], noise_cov=[mixing @ mixing.mH])
    expected = torch.linalg.lstsq(torch.linalg.solve(mixing, design), torch.linalg.solve(mixing, data)).solution
    assert result.converged
    close(torch.view_as_real(result.x), torch.view_as_real(expected), 1e-3)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"noise_cov": [np.ones((40, 40))]}, "not positive definite"),
        ({"noise_cov": [COVARIANCE - 0.001 * np.eye(40)]}, "not positive definite"),
        ({"noise_cov": [np.linalg.cholesky(COVARIANCE)]}, "symmetric"),
        ({"noise_cov": [np.ones(40)]}, "a row and a column"),
        ({"noise_cov": [COVARIANCE] * 2}, "2 entries"),
        ({"noise_cov": [lambda residual: None]}, "return the whitened"),
        ({"noise_cov": [COVARIANCE], "noise_std": 1}, "so does noise_std"),
        ({"loss": "poisson", "delta": 1}, "so does delta"),
        ({"loss": "poisson"}, "must hold counts"),
        ({"loss": "huber", "noise_std": 1, "delta": "auto"}, "no 'auto'"),
        ({"noise_std": 0, "delta": "auto"}, "above 0"),
        ({"noise_std": 1, "delta": 2}, "up to a factor"),
    ],
)
def test_noise_that_makes_no_sense_is_refused(options, text):
    with pytest.raises(ValueError, match=text):
        solve([model], [noise()], GUESS, **options)


def test_another_covariance_does_not_get_a_stored_answer(tmp_path):
    call = {"models": [model], "data": [curve(TIMES, 3, 0.7, 0.5)], "x0": GUESS, "checkpoint": tmp_path / "run"}
    solve(**call, noise_cov=[COVARIANCE], max_cycles=1)
    with pytest.raises(ValueError, match="other data"):
        solve(**call, noise_cov=[2 * COVARIANCE], resume=True)
    with pytest.raises(ValueError, match="loss="):
        solve(**call, loss="poisson", resume=True)


@pytest.mark.parametrize("gap", ["integers", "errors", "abscissa"])
def test_masked_and_undefined_entries_are_left_out(gap):
    data, is_out = np.round(curve(TIMES, 300, 0.7, 50) + 3 * noise()).astype(int), np.arange(40) % 9 == 4
    times, stds = np.where(is_out & (gap == "abscissa"), np.nan, TIMES), np.ma.masked_array(np.full(40, 3), is_out)
    given = np.where(is_out, 999, data) if gap == "errors" else np.ma.masked_array(data, is_out)
    result = solve(
        [lambda p: model(p, times)], [given], [99, 1, 9], noise_std=[stds if gap == "errors" else 3], missing="omit"
    )
    assert_like_scipy(result, *curve_fit(curve, TIMES[~is_out], data[~is_out], [99, 1, 9], np.full(36, 3), True))


def test_a_large_model_may_be_undefined_in_its_omitted_rows():
    matrix, truth = torch.randn(900, 520, dtype=F64), torch.randn(520, dtype=F64)
    matrix[::50] = torch.nan
    result = solve([lambda x: matrix @ x], [matrix @ truth], 0 * truth, delta=0, missing="omit")
    close(result.x, truth, 1e-6)


def test_masks_inside_a_list_count_too():
    data = np.ma.masked_array([1.0, 99.0, 3.0], [False, True, False])
    assert solve([lambda x: x.expand(2, 3)], [[data, data]], [0.0], missing="omit").x.item() == pytest.approx(2)
    with pytest.raises(TypeError, match="masked entries"):
        solve([lambda x: x.expand(2, 3)], [[data, data]], [0.0])


def test_the_deviance_has_the_slope_of_the_likelihood_also_on_an_empty_background():
    expected, counts = torch.tensor([0.0, 0.5, 0.5, 7.0], dtype=F64), torch.tensor([0.0, 0.0, 2.0, 7.0], dtype=F64)
    slopes = torch.func.grad(lambda mean: deviance_residuals(mean, counts).square().sum())(expected)
    close(slopes, 2 * (1 - (counts / expected).nan_to_num()), 1e-12)


def test_negative_counts_that_a_large_image_expects_are_named():
    counts = torch.poisson(30.0 * (torch.arange(600) % 100 < 50))
    result = solve([torch.clone], [counts], 0 * counts + 5, loss="poisson", prior=priors.Smooth())
    assert result.x.min() < 0 and any("negative counts" in caution for caution in result.cautions)


@pytest.mark.parametrize("blocks", [1, 4])
@pytest.mark.parametrize("loss", ["squares", "poisson"])
def test_a_noisy_fit_with_an_unknown_level_stays_in_its_basin(blocks, loss):
    models = [lambda p, k=k: model([*p, 0.0], TIMES[k::blocks]) for k in range(blocks)]
    for seed in range(6):
        counts = np.random.default_rng(seed).poisson(curve(TIMES, 7, 1.2, 0)).astype(float)
        result = solve(models, [counts[k::blocks] for k in range(blocks)], np.array([6.0, 1]), loss=loss, delta="auto")
        assert result.converged and 0.7 < result.x[1] < 2
