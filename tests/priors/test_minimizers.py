"""Given weights give the minimizer, as CVXPY finds it; and sums of priors."""

import cvxpy as cp
import minimizers
import numpy as np
import pytest
import scipy.ndimage
import skfem
import torch
from systems import F64, blurred, close, in_a_loop, large_blur

from torchlmk import Status, priors, solve
from torchlmk.optim.full_batch import proximal_newton
from torchlmk.priors.graphs import Mesh


@pytest.fixture(params=["with the matrix", "without it"])
def either_model(request, monkeypatch):
    if request.param == "without it":
        monkeypatch.setattr(proximal_newton, "matrix_price", lambda *_: float("inf"))


def assert_least(objective, variable, found, constraints=()):
    least = cp.Problem(cp.Minimize(objective), list(constraints)).solve(cp.CLARABEL)
    variable.value = np.asarray(found)
    assert objective.value < least + 0.5


@pytest.mark.parametrize(
    ("family", "seed"), [*(("signals", k) for k in range(8)), *(("sums", k) for k in range(5)), ("pictures", 1)]
)
def test_random_problems(family, seed):
    outcome = minimizers.FAMILIES[family](seed)
    assert outcome.verdict == "right" and outcome.result.converged, outcome


def test_a_complex_image_under_a_weight_map_and_a_transform(either_model):
    side, basis = 8, torch.linalg.qr(torch.randn(64, 64, dtype=F64)).Q
    matrix, weights = torch.randn(50, 64, dtype=torch.complex128), 20 + 40 * torch.rand(side, side, dtype=F64)
    data = matrix @ ((torch.arange(64) > 30) * (1 + 2j)).to(matrix) + 0.3 * torch.randn(50)
    prior = [priors.TotalVariation(weights), priors.Sparse(lambda x: basis.to(x) @ x.flatten(), weight=10.0)]
    result = solve([lambda x: matrix @ x.flatten()], [data], matrix.new_zeros(side, side), noise_std=0.3, prior=prior)
    x, line = cp.Variable(64, complex=True), np.diff(np.eye(side), axis=0, append=np.eye(side)[-1:])
    slopes = [np.kron(line, np.eye(side)) @ x, np.kron(np.eye(side), line) @ x]
    lengths = cp.norm(cp.vstack([part(slope) for slope in slopes for part in (cp.real, cp.imag)]), axis=0)
    misfit = cp.sum_squares(matrix.numpy() @ x - data.numpy()) / 0.3**2 / 2
    assert result.converged
    assert_least(misfit + weights.flatten().numpy() @ lengths + 10 * cp.norm1(basis.numpy() @ x), x, result.x.flatten())


def test_a_sum_on_a_mesh(either_model):
    mesh = skfem.MeshTri().refined(3)
    data = torch.from_numpy(1.0 * (mesh.p[0] > 0.4)) + 0.1 * torch.randn(81)
    prior = [priors.TotalVariation(8.0, mesh=mesh), priors.Smooth(0.1, weight=3.0, mesh=mesh)]
    result = solve([lambda x: x], [data], 0 * data, noise_std=0.1, prior=prior, bounds=(0, None))
    x, domain = cp.Variable(81), Mesh(data, mesh)
    slopes = cp.reshape(domain.matrix(data.shape) @ x, (2, -1), order="C")
    gram = domain.roughener(0.1, 2)(torch.eye(81, dtype=F64)).numpy()
    penalty = 8 * cp.sum(cp.norm(slopes, axis=0)) + 3 * cp.quad_form(x, cp.psd_wrap((gram + gram.T) / 2)) / 2
    assert result.converged and result.x.min() == 0
    assert_least(cp.sum_squares(x - data.numpy()) / 0.1**2 / 2 + penalty, x, result.x, [x >= 0])


class Shrink(priors.Prior):
    def prox(self, x, strength):
        return x.sign() * (x.abs() - strength).clamp(min=0)


@pytest.mark.parametrize("prior", [Shrink(200.0), priors.Sparse(weight=200.0)], ids=repr)
def test_a_lasso_beside_numbers_in_other_units(prior, either_model):
    matrix, others = torch.randn(60, 120, dtype=F64), torch.randn(60, 2, dtype=F64) * torch.tensor([1e3, 1e-3])
    data = matrix[:, ::25].sum(1) + others @ torch.tensor([1e-3, 1e3], dtype=F64) + 0.05 * torch.randn(60)
    start, model = {"x": 0 * matrix[0], "p": 0 * others[0]}, lambda u: matrix @ u["x"] + others @ u["p"]
    result = solve([model], [data], start, noise_std=0.05, prior={"x": prior})
    x, whole = cp.Variable(122), torch.cat([matrix, others], 1).numpy()
    objective = cp.sum_squares(whole @ x - data.numpy()) / 0.05**2 / 2 + 200 * cp.norm1(x[:120])
    assert result.converged and (result.x["x"] == 0).sum() > 80
    assert_least(objective, x, torch.cat(list(result.x.values())))


def test_smooth_beside_a_penalty_on_another_unknown_is_a_penalty(either_model):
    system, steps = blurred(), (torch.arange(50) > 20).double() + 0.01 * torch.randn(50)
    std, smooth = system.delta[0] / 240**0.5, priors.Smooth(5.0, weight=300.0)
    models = [lambda p: system.models[0](p["curve"]), lambda p: p["steps"]]
    prior = {"curve": smooth, "steps": [priors.TotalVariation(100.0)]}
    start = {"curve": system.start, "steps": 0 * steps}
    both = solve(models, [*system.data, steps], start, noise_std=[std, 0.01], prior=prior)
    close(both.x["curve"], solve(*system.problem, noise_std=std, prior=smooth).x, 3e-3)
    assert both.prior["curve"].weight == pytest.approx(300)


def test_smoothness_along_each_axis_adds_up():
    data, line = torch.randn(6, 7, dtype=F64), [torch.eye(n, dtype=F64).diff(dim=0) for n in (6, 7)]
    prior = [priors.Smooth(2.0, weight=3.0, dims=0), priors.Smooth(0.5, weight=1.0, dims=1)]
    result = solve([lambda x: x], [data], 0 * data, noise_std=1.0, prior=prior)
    down, across = (torch.eye(len(d.T)) + length**2 * d.T @ d for d, length in zip(line, (2.0, 0.5), strict=True))
    hessian = torch.eye(42) + 3 * torch.kron(down @ down, torch.eye(7)) + torch.kron(torch.eye(6), across @ across)
    close(result.x.flatten(), torch.linalg.solve(hessian, data.flatten()), 1e-6)


def test_the_data_choose_the_weights_of_a_sum_and_report_them():
    system = large_blur(2)
    result = solve(*system.problem, delta=system.delta, prior=[priors.TotalVariation(), priors.Sparse()])
    again = solve(*system.problem, delta=system.delta, prior=result.prior)
    assert result.converged and result.weight == result.prior[0].weight > 0
    assert system.error(result.x) < 0.6 * system.error(solve(*system.problem, delta=system.delta).x)
    close(again.x, result.x, 0.02)
    looped = in_a_loop(*system.problem, delta=system.delta, prior=result.prior, finish=True)
    assert torch.equal(looped.x, again.x)


def test_an_open_smoothness_beside_total_variation_is_as_good_as_alone():
    system, curve = large_blur(), torch.linspace(0, 5, 600, dtype=F64).sin()
    data, std = curve + 0.05 * torch.randn(600), system.delta[0] / 28
    alone = solve([lambda x: x], [data], 0 * curve, noise_std=0.05, prior=priors.Smooth())
    models = [lambda p: system.models[0](p["image"]), lambda p: p["curve"]]
    start = {"image": system.start, "curve": 0 * curve}
    prior = {"image": priors.TotalVariation(), "curve": priors.Smooth()}
    both = solve(models, [*system.data, data], start, noise_std=[std, 0.05], prior=prior)
    assert both.converged and both.x["curve"].dist(curve) < 2 * alone.x.dist(curve) < data.dist(curve)


@pytest.mark.parametrize("prior", [priors.TotalVariation(3e3), priors.Smooth(5.0, weight=1e3)], ids=repr)
def test_a_heavy_weight_is_no_reason_to_blame_the_noise_level(prior):
    system = large_blur()
    result = solve(*system.problem, delta=system.delta, prior=prior)
    assert result.converged and "heavy weight" in result.message


def test_a_run_that_has_not_reached_the_minimum_does_not_say_converged():
    system = large_blur()
    options = {"delta": system.delta, "prior": priors.TotalVariation(20.0)}
    cycles = solve(*system.problem, **options).cycles
    assert solve(*system.problem, max_cycles=cycles - 2, **options).status is Status.MAX_CYCLES


def test_a_linear_denoiser_ends_at_its_fixed_point():
    def denoise(x):
        return torch.from_numpy(scipy.ndimage.gaussian_filter(x.numpy(), 2.0))

    data = torch.linspace(0, 6, 80, dtype=F64).sin() + 0.1 * torch.randn(80)
    result = solve([lambda x: x], [data], 0 * data, noise_std=0.1, prior=priors.Denoiser(denoise, weight=1.0))
    # The gradient step has about the length 1/‖A‖², which is 1 here.
    defects = [result.x.dist(denoise(result.x.lerp(data, step))) for step in torch.linspace(0.4, 1.1, 50, dtype=F64)]
    assert result.converged and "fixed point" in result.message and min(defects) < 0.01 * result.x.dist(data)


def test_a_denoiser_that_drifts_ends_at_its_best_iterate():
    def sharpen(x):
        soft = scipy.ndimage.gaussian_filter(x.numpy(), 0.5)
        return x + 0.02 * (x - torch.from_numpy(soft))

    system = large_blur()
    result = solve(*system.problem, delta=system.delta, prior=priors.Denoiser(sharpen, weight=1.0))
    assert result.status is Status.STALLED and "no fixed point" in result.message and system.error(result.x) < 0.3


@pytest.mark.parametrize(
    ("prior", "options", "error", "text"),
    [
        ([priors.Sparse(), "tv"], {}, TypeError, "got 'tv'"),
        ([priors.Sparse(), priors.Phases(2)], {}, ValueError, "Give that one alone"),
        ([priors.Sparse(), priors.Smooth()], {"tau": 2}, ValueError, "without tau"),
        ([priors.Sparse(), priors.Smooth()], {"differentiable": True}, ValueError, "one prior for each"),
    ],
)
def test_bad_sums(prior, options, error, text):
    with pytest.raises(error, match=text):
        solve(*blurred().problem, noise_std=0.01, prior=prior, **options)


def test_sweeps_apply_both_terms_of_a_sum():
    system = large_blur(2)
    options = {"delta": system.delta, "tau": 1.1}
    one, both = (solve(*system.problem, prior=[priors.TotalVariation(), *more], **options) for more in ([], [Shrink()]))
    assert both.converged and (both.x == 0).sum() > 100 > (one.x == 0).sum()


def test_a_prior_of_ones_own_with_a_running_prox_is_total_variation():
    system = large_blur()

    class Edges(priors.Prior):
        prox = staticmethod(priors.TotalVariation().running_prox(system.start))

    own, known = (
        solve(*system.problem, delta=system.delta, prior=p) for p in (Edges(20.0), priors.TotalVariation(20.0))
    )
    assert own.converged and own.x.dist(known.x) < 0.01 * known.x.norm()
