"""`solve_batch`, against `solve` on each problem alone and against differences of SciPy's fits."""

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares
from systems import F64, close

from torchlmk import solve, solve_batch
from torchlmk.batch import descent

T = torch.linspace(0, 4, 30, dtype=F64)
GUESS = {"height": 20.0, "lifetime": 1.0, "floor": 2.0}


def decay(p, times=T):
    return p["height"] * (-times / p["lifetime"]).exp() + p["floor"]


def clean(count):
    height, lifetime, floor = torch.rand(3, count, 1, dtype=F64)
    return decay({"height": 20 + 20 * height, "lifetime": 0.5 + lifetime, "floor": 0.5 + 3 * floor})


def noisy(count):
    return clean(count) + torch.randn(count, 30)


def spoiled(count):
    data = noisy(count)
    data[:, ::9] += 15
    return data


def with_gaps(count):
    return noisy(count).where(torch.rand(count, 30) > 0.2, torch.nan)


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (noisy, {}),
        (noisy, {"noise_std": 1.0}),
        (noisy, {"noise_std": 0.3}),
        (noisy, {"delta": 30**0.5}),
        (noisy, {"noise_std": [(1 + T / 9)[None]]}),
        (noisy, {"noise_std": [(9 + T)[None]], "delta": "auto"}),
        (noisy, {"noise_std": 1.0, "bounds": {"lifetime": (0.8, 1.2)}}),
        (noisy, {"bounds": {"floor": (2, 2)}}),
        (with_gaps, {"missing": "omit"}),
        (with_gaps, {"missing": "omit", "delta": 6.0}),
        (spoiled, {"noise_std": 1.0, "loss": "huber"}),
        (spoiled, {"noise_std": 1.0, "loss": "cauchy"}),
        (lambda count: torch.poisson(clean(count)), {"loss": "poisson"}),
    ],
)
def test_each_result_is_that_of_solve_alone(make, options):
    data = make(6)
    fits = solve_batch([decay], [data], GUESS, **options)
    alone = options | (
        {"noise_std": [options["noise_std"][0][0]]} if isinstance(options.get("noise_std"), list) else {}
    )
    for index, own in enumerate(data):
        result = solve([decay], [own], GUESS, **alone)
        spread = result.uncertainty()
        assert fits.converged[index] == result.converged
        for name, std in spread.std.items():
            assert abs(fits.x[name][index] - result.x[name]) <= 0.1 * std.nan_to_num(posinf=0)
        torch.testing.assert_close(fits.covariance[index], spread.covariance, rtol=0.05, atol=1e-3, equal_nan=True)
        assert fits.reduced_chi_square[index] == pytest.approx(spread.reduced_chi_square, rel=1e-2)


def test_complex_data_and_unknowns_in_several_equations():
    models = [lambda p: p["z"] * (1j * p["w"] * T).exp(), lambda p: {"size": p["z"].abs() * T[:9], "rate": p["w"]}]
    truths = {"z": 2 + torch.randn(4, dtype=torch.cdouble) / 3, "w": 1 + 0.1 * torch.randn(4, dtype=F64)}
    first, second = (torch.func.vmap(model)(truths) for model in models)
    first, second = first + 0.1 * torch.randn_like(first), {k: v + 0.2 * torch.randn_like(v) for k, v in second.items()}
    start = {"z": 2 + 0j, "w": 1.0}
    fits = solve_batch(models, [first, second], start, noise_std=[0.1, 0.2])
    result = solve(models, [first[2], {k: v[2] for k, v in second.items()}], start, noise_std=[0.1, 0.2])
    for name, std in result.uncertainty().std.items():
        assert abs(fits.x[name][2] - result.x[name]) < 0.1 * std and fits.std[name][2] == pytest.approx(
            std.item(), rel=0.01
        )


@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_inputs_starts_errors_and_bounds_for_each_problem(dtype, monkeypatch):
    monkeypatch.setattr(descent, "_POOL_ENTRIES", 1)
    places, stds = torch.rand(50, 12, dtype=dtype), 0.1 + torch.rand(50, dtype=dtype)
    design, data = torch.stack([places**0, places], 2), 1 + 2 * places + 0.1 * torch.randn(50, 12)
    low = torch.full([50, 2], -99.0)
    low[7, 1] = 5
    options = {"inputs": {"places": places}, "noise_std": stds, "bounds": (low, None)}
    fits = solve_batch(
        [lambda p, own: p[0] + p[1] * own["places"]], [data], 6 + torch.rand(50, 2, dtype=dtype), **options
    )
    covariance = torch.linalg.inv(design.mT @ design) * stds[:, None, None] ** 2
    errors = (fits.x - torch.linalg.lstsq(design, data).solution) / covariance.diagonal(0, 1, 2).sqrt()
    others = torch.arange(50) != 7
    assert fits.x.dtype == dtype and fits.converged[others].all() and errors[others].abs().max() < 0.02
    assert fits.x[7].tolist() == pytest.approx([(data[7] - 5 * places[7]).mean().item(), 5], abs=0.01)
    close(fits.covariance[others], covariance[others], 1e-3)


@pytest.mark.parametrize("missing", ["raise", "omit"])
def test_a_problem_that_fails_touches_no_other(missing):
    data, start = noisy(20), GUESS | {"lifetime": torch.ones(20, dtype=F64)}
    expected = solve_batch([decay], [data], start, noise_std=1)
    data[0], data[1], data[2, 5], start["lifetime"][3] = torch.nan, 0, torch.inf, torch.nan
    fits = solve_batch([decay], [data], start, noise_std=1, missing=missing)
    assert not fits.converged[[0, 2, 3]].any() and fits.std["height"][[0, 2, 3]].isinf().all()
    assert not fits.std["lifetime"][1] < 1e3 and fits.converged[4:].all()
    close(fits.x["lifetime"][4:], expected.x["lifetime"][4:])
    close(fits.covariance[4:], expected.covariance[4:])


def test_unknowns_that_the_data_do_not_tell_apart_are_marked():
    fits = solve_batch([lambda p: p[0] * p[1] * T + p[2]], [noisy(3)], [1.0, 1.0, 1.0])
    assert not fits.converged.any() and fits.std.isinf().tolist() == [[True, True, False]] * 3


def test_exact_data_and_a_run_that_is_cut_short():
    data = clean(9)
    fits, cut = (solve_batch([decay], [data], GUESS, max_cycles=cycles) for cycles in (200, 1))
    assert fits.converged.all() and not cut.converged.any() and cut.std["height"].isinf().all()
    close(torch.func.vmap(decay)(fits.x), data, 1e-12)


def test_a_finished_problem_costs_nothing_more(capsys):
    sizes, data = [], noisy(40)
    start = solve_batch([decay], [data], GUESS).x
    start["lifetime"][0] = 9

    class Counted(torch.autograd.Function):
        forward = staticmethod(lambda x: x.clone())
        setup_context = staticmethod(lambda *_: None)
        backward = staticmethod(lambda _, change: change)
        vmap = staticmethod(lambda info, dims, x: (sizes.append(info.batch_size) or x.clone(), dims[0]))

    fits = solve_batch([lambda p: Counted.apply(decay(p))], [data], start, progress=True)
    assert fits.converged.all() and sizes[-3:] == [1, 1, 1] and "40/40" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "text"),
    [
        ({"models": [lambda p: decay(p) if p["height"] > 0 else -decay(p)]}, r'if p\["height"\] > 0.*torch.where'),
        ({"models": [lambda p: decay(p) * p["floor"].item()]}, r"item\(\).*call solve"),
        ({"data": [torch.ones(30)]}, "for one problem"),
        ({"data": torch.ones(5, 30)}, r"pass \[model\] and \[data\]"),
        ({"x0": GUESS | {"height": torch.ones(3)}}, "leading axis of 5"),
        ({"bounds": {"height": (0, 1)}}, "within bounds"),
        ({"bounds": {"heigth": (0, 99)}}, "names 'heigth'"),
        ({"noise_std": [torch.ones(5, 7)]}, "broadcast"),
        ({"noise_std": -1}, "above 0"),
        ({"loss": "huber"}, "takes its scale"),
        ({"loss": "poisson", "data": [-torch.ones(5, 30)]}, "must be counts"),
    ],
)
def test_bad_input_is_named(change, text):
    with pytest.raises(ValueError, match=text):
        solve_batch(**{"models": [decay], "data": [torch.ones(5, 30)], "x0": GUESS} | change)


@pytest.mark.parametrize("loss", ["squares", "cauchy"])
def test_gradients_are_the_differences_of_scipys_fits_at_a_large_residual(loss):
    data, stds, shift = spoiled(3), 1 + torch.rand(3, 30, dtype=F64), T.new_tensor(0.1)
    tensors, bounds = [data, stds, shift], ([-99, 0.1, -99], [99, 9, 1.0])

    def model(p, shift):
        return p[0] * (-(T + shift) / p[1]).exp() + p[2]

    def expected(data, stds, shift):
        def fit(y, std, start):
            options = {
                "bounds": bounds,
                "loss": loss.replace("squares", "linear"),
                "ftol": 1e-15,
                "xtol": 1e-15,
                "gtol": 1e-13,
            }
            return least_squares(lambda p: ((model(p, shift) - y) / std).numpy(), start, "3-point", **options).x

        return np.array([*map(fit, data, stds, fits.x.detach().numpy() * 0.99)])

    leaves = [tensor.clone().requires_grad_() for tensor in tensors]
    options = {"noise_std": [leaves[1]], "bounds": bounds, "loss": loss, "differentiable": True}
    fits, probe = (
        solve_batch([lambda p: model(p, leaves[2])], [leaves[0]], [20.0, 1.0, 0.5], **options),
        torch.randn(3, 3),
    )
    assert (fits.x[:, 2] == 1).any()
    for index, gradient in enumerate(torch.autograd.grad((fits.x * probe).sum(), leaves)):
        step = 1e-3 * torch.randn_like(gradient)
        ahead, behind = (
            expected(*(t + sign * step if k == index else t for k, t in enumerate(tensors))) for sign in (1, -1)
        )
        assert (gradient * step).sum().item() == pytest.approx(((ahead - behind) / 2 * probe.numpy()).sum(), rel=2e-3)


def test_a_problem_without_a_minimum_gets_no_gradient_and_spoils_none():
    data, gain = noisy(5), T.new_ones(()).requires_grad_()
    data[1] = torch.nan
    data.requires_grad_()
    with pytest.warns(UserWarning, match="1 of 5") as caught:
        fits = solve_batch([lambda p: gain * decay(p)], [data], GUESS, differentiable=True)
    fits.x["height"].sum().backward()
    assert len(caught) == 1 and not data.grad[1].any() and data.grad[[0, 2]].all()
    assert gain.grad.item() == pytest.approx(-fits.x["height"][fits.converged].sum().item(), rel=1e-5)
    assert not solve_batch([lambda p: gain * decay(p)], [data], GUESS).x["height"].requires_grad


def test_curves_that_are_padded_with_nan_have_gradients():
    times, data, gain = T.repeat(3, 1), noisy(3), T.new_ones(()).requires_grad_()
    times[1, 20:] = data[1, 20:] = torch.nan
    fits = solve_batch(
        [lambda p, own: gain * decay(p, own)], [data], GUESS, inputs=times, missing="omit", differentiable=True
    )
    fits.x["height"].sum().backward()
    assert gain.grad.item() == pytest.approx(-fits.x["height"].sum().item(), rel=1e-5)


@pytest.mark.parametrize("loss", ["squares", "huber"])
def test_gradients_keep_their_digits_in_single_precision(loss):
    def gradients(data):
        model, data = lambda p: decay(p, T.to(data)), data.clone().requires_grad_()
        lifetimes = solve_batch([model], [data], GUESS, noise_std=1.0, loss=loss, differentiable=True).x["lifetime"]
        return torch.autograd.grad(lifetimes.sum(), data)[0]

    data = spoiled(100).float()
    single, double = gradients(data), gradients(data.double())
    assert ((single - double).norm(dim=1) < 1e-3 * double.norm(dim=1)).all()
