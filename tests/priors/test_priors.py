"""Priors, against closed forms and dense solutions."""

import numpy as np
import pytest
import skfem
import torch
from scipy.optimize import lsq_linear
from systems import F64, close, large_blur

from torchlmk import LMKOptimizer, Status, priors, solve
from torchlmk.priors.domains import grid_of
from torchlmk.priors.graphs import Mesh
from torchlmk.problems import doping

GRID = torch.linspace(0, 1, 96, dtype=F64)
KERNEL = torch.softmax(-(((GRID[:, None] - GRID) / 0.05) ** 2), 1)
BOXES = ((GRID - 0.3).abs() < 0.12) * 1.0 + ((GRID - 0.72).abs() < 0.08)
SQUARE = skfem.MeshTri().refined(4)


def deblur(truth, std=0.01):
    data = KERNEL.to(truth.dtype) @ truth + std * torch.randn_like(truth)
    return [lambda x, k=k: KERNEL.to(x)[k::2] @ x for k in range(2)], [data[::2], data[1::2]], 0 * truth


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((9,), {}),
        ((3, 4, 5), {}),
        ((2, 6, 5), {"dims": (-2, -1)}),
        ((2, 289), {"mesh": SQUARE}),
        ((512,), {"mesh": SQUARE}),
    ],
)
@pytest.mark.parametrize("dtype", [F64, torch.complex128])
def test_differences_have_their_adjoint_and_bound_and_the_smoother_its_root(shape, options, dtype):
    x, y = torch.randn(2, *shape, dtype=dtype)
    domain = Mesh(x, SQUARE) if "mesh" in options else grid_of(x, options.get("dims"), options.get("spacing"))
    vectors = domain.differences(y)
    close((domain.differences(x).conj() * vectors).sum(), (x.conj() * domain.transposed(vectors)).sum())
    assert vectors.norm() ** 2 <= domain.bound * y.norm() ** 2
    smooth = domain.smoother(domain.extent / 5, 2)
    close((x.conj() * smooth(y)).sum(), (smooth(x).conj() * y).sum())


@pytest.mark.parametrize("on_nodes", [True, False])
def test_total_variation_on_a_mesh_is_the_length_of_a_border(on_nodes):
    places = SQUARE.p[0] if on_nodes else SQUARE.p[0, SQUARE.t].mean(0)
    step = torch.from_numpy(places > 0.5).double()
    domain = Mesh(step, SQUARE)
    assert domain.differences(step).norm(dim=0).sum() * domain.spacing == pytest.approx(1.0)


def test_total_variation_lowers_a_box_by_its_perimeter_over_its_area():
    box = torch.tensor([0.0] * 5 + [1.0] * 4 + [0.0] * 5, dtype=F64)
    close(priors.TotalVariation().prox(box, 0.2), torch.where(box > 0, 1 - 0.4 / 4, 0.2 / 5).double(), 1e-4)


def test_a_given_weight_gives_the_lasso():
    matrix, data = torch.randn(30, 12, dtype=F64), torch.randn(30, dtype=F64)
    result = solve(
        [lambda x: matrix @ x], [data], torch.zeros(12, dtype=F64), noise_std=2.0, prior=priors.Sparse(weight=0.8)
    )
    inverse_root = np.linalg.inv(np.linalg.cholesky((matrix.T @ matrix / 4).numpy()))
    pull = (matrix.T @ data / 4).numpy()
    # The dual of the lasso is least squares within a box.
    dual = lsq_linear(inverse_root, inverse_root @ pull, (-0.8, 0.8), tol=1e-14).x
    close(result.x, torch.from_numpy(inverse_root.T @ inverse_root @ (pull - dual)), 1e-2)
    assert result.weight == 0.8 and (result.x == 0).any()


class Ridge(priors.Prior):
    def prox(self, x, strength):
        return x / (1 + strength)


def test_a_prior_of_ones_own():
    models, data, start = deblur(BOXES.double())
    result = solve(models, data, start, noise_std=0.01, prior=Ridge(200.0))
    whole = torch.stack(data, 1).flatten()
    close(result.x, torch.linalg.solve(KERNEL.T @ KERNEL + 0.02 * torch.eye(96), KERNEL.T @ whole), 1e-2)


@pytest.mark.parametrize(
    ("prior", "truth", "share"),
    [
        (priors.TotalVariation(), BOXES.double(), 0.6),
        (priors.TotalVariation(), BOXES.double() * (1 + 1j), 0.6),
        (priors.Phases([0, 1]), BOXES.double(), 0.5),
        (priors.Phases([0, 1j]), BOXES.double() * 1j, 0.5),
        (priors.Phases(2), 3 * BOXES.double() + 1, 0.5),
        (priors.Smooth(), 1 + GRID**2, 0.5),
        (priors.Sparse(), (torch.arange(96) % 30 == 15).double(), 0.8),
        (
            priors.Denoiser(lambda x, sigma: priors.TotalVariation()._prox_map(x, 20)(x, sigma, None)[0]),
            BOXES.double(),
            0.8,
        ),
    ],
    ids=lambda value: repr(value) if isinstance(value, priors.Prior) else "",
)
def test_the_right_prior_lowers_the_error_with_no_weight_given(prior, truth, share):
    problem = deblur(truth)
    plain, result = (solve(*problem, noise_std=0.01, prior=one) for one in (None, prior))
    assert result.converged and result.x.dist(truth) < share * plain.x.dist(truth)
    assert result.weight == result.prior.weight > 0 and prior.weight is None


def test_phases_finds_the_values():
    result = solve(*deblur(3 * BOXES.double() + 1), noise_std=0.01, prior=priors.Phases(2))
    assert result.prior.values == pytest.approx([1, 4], abs=0.05)


def test_sparse_under_a_transform():
    basis = torch.linalg.qr(torch.randn(80, 80, dtype=F64)).Q
    truth, matrix = basis[[3, 40, 66]].sum(0), torch.randn(35, 80, dtype=F64)
    data = matrix @ truth + 0.01 * torch.randn(35)
    result = solve(
        [lambda x: matrix @ x], [data], 0 * truth, noise_std=0.01, prior=priors.Sparse(lambda x: 2 * basis @ x)
    )
    assert result.x.dist(truth) < 0.02


def test_total_variation_without_the_right_level():
    levels, errors = [{"noise_std": 0.01}, {}, {"delta": "auto"}, {"noise_std": 0.001}], 0
    # The error of one draw of the noise scatters by a factor of two.
    for problem in [deblur(BOXES.double()) for _ in range(3)]:
        results = [solve(*problem, prior=priors.TotalVariation(), **level) for level in levels]
        errors = errors + torch.stack([result.x.dist(BOXES) for result in results])
        assert all(result.noise_std[0] == pytest.approx(0.01, rel=0.25) for result in results)
    assert errors.max() < 1.5 * errors[0]


@pytest.mark.parametrize("prior", [priors.TotalVariation(), priors.Phases([0, 1])], ids=repr)
@pytest.mark.parametrize("form", [1, 2])
def test_priors_in_a_loop(prior, form):
    grid = GRID[::3]
    kernel = torch.softmax(-(((grid[:, None] - grid) / 0.05) ** 2), 1)
    truth = (((grid[:, None] - 0.4).abs() < 0.2) & ((grid - 0.5).abs() < 0.3)).double()
    models, start, errors = [lambda x, k=k: kernel[k::2] @ x @ kernel.T for k in range(2)], 0 * truth, []
    data = [model(truth) + 0.01 * torch.randn(16, 32) for model in models]
    for one in (None, prior):
        x = start.clone().requires_grad_()
        optimizer = LMKOptimizer([{"params": [x], "prior": one, "bounds": (0, 1.1)}], num_equations=2, noise_std=0.01)
        while optimizer.status is Status.RUNNING:
            model, y = models[optimizer.index], data[optimizer.index]
            optimizer.loss(model(x), y).backward()
            optimizer.step((lambda x=x, model=model, y=y: model(x) - y) if form == 1 else None)
        assert optimizer.converged and 0 <= x.min() <= x.max() <= 1.1
        errors.append(x.dist(truth))
    assert errors[1] < 0.95 * errors[0]


def test_phases_finds_the_junction():
    experiments = [doping.make_experiment(seed=seed) for seed in range(5)]
    results = [e.solve(prior=priors.Phases([1, 9], mesh=e.device.mesh), cg_steps=None) for e in experiments]
    assert np.median([e.error(result.x) for e, result in zip(experiments, results, strict=True)]) < 0.17


@pytest.mark.parametrize(
    ("make", "error", "text"),
    [
        (lambda: priors.TotalVariation(-1), ValueError, "weight must be"),
        (lambda: priors.Smooth(dims=3), ValueError, r"shape \(96,\), got 3"),
        (lambda: priors.Smooth(mesh=SQUARE), ValueError, "289 nodes"),
        (lambda: priors.Phases([1, 1]), ValueError, "2 distinct"),
        (lambda: priors.Sparse(torch.diff), ValueError, "orthonormal"),
        (lambda: priors.Denoiser(lambda x, sigma: sigma * x[:5]), ValueError, "input's shape"),
        (lambda: priors.TotalVariation, TypeError, r"such as TotalVariation\(\)"),
    ],
)
def test_bad_priors(make, error, text):
    with pytest.raises(error, match=text):
        solve(*deblur(BOXES.double()), noise_std=0.01, prior=make())


def test_a_weight_that_sweeps_cannot_use_is_pointed_out():
    with pytest.warns(UserWarning, match="no effect in sweeps"):
        solve(*deblur(BOXES.double()), noise_std=0.01, tau=2, prior=priors.TotalVariation(3.0))


@pytest.mark.parametrize("prior", [None, priors.TotalVariation()])
@pytest.mark.parametrize("size", [0.0, 1.0])
def test_data_that_show_no_noise_are_not_called_converged(prior, size):
    model, truth = (lambda x: KERNEL[::5].double() @ x), size * torch.sin(3 * GRID).double()
    result = solve(
        [model], [model(truth) + size * 1e-3 * torch.randn(len(KERNEL[::5]))], 0 * truth, delta="auto", prior=prior
    )
    assert not result.converged and "check_derivatives" not in result.message


def test_a_number_beside_an_image_does_not_hold_its_penalty_back():
    truth, hum = torch.outer(BOXES, BOXES)[::2, ::2], torch.randn(48, 48, dtype=F64)
    is_seen, prior = torch.rand(48, 48) < 0.4, priors.TotalVariation(20.0)
    data = (truth + 0.01 * torch.randn_like(truth))[is_seen]
    alone = solve([lambda x: x[is_seen]], [data], 0 * truth, noise_std=0.01, prior=prior)
    models, start = [lambda p: (p["image"] + p["hum"] * hum)[is_seen]], {"image": 0 * truth, "hum": 0.0}
    both = solve(models, [data + 0.3 * hum[is_seen]], start, noise_std=0.01, prior={"image": prior})
    assert both.converged and both.x["image"].dist(alone.x) < 0.05 * truth.norm()


def test_the_finish_does_not_spoil_the_borders_of_a_large_image():
    (blur,), _, _, start, truth = large_blur(side=32)
    truth = (truth > 0.7).double()
    problem = [blur], [blur(truth) + 0.03 * torch.randn(32, 32)], start + 0.5
    swept, finished = (solve(*problem, noise_std=0.03, prior=priors.Phases([0, 1]), tau=tau) for tau in (1.1, None))
    assert finished.x.dist(truth) < swept.x.dist(truth) + 0.2 and finished.uncertainty().std.mean() < 0.05


def test_cauchys_loss_does_not_inherit_an_outlier_that_the_end_of_the_path_has_fitted():
    axis = torch.linspace(-1, 1, 24, dtype=torch.float64)
    truth = (axis[:, None] ** 2 + axis**2 < 0.3).double()
    for _ in range(6):
        data = truth + 0.1 * torch.randn(24, 24)
        # Total variation charges least for a corner.
        data.view(-1)[::23] = 4.5
        result = solve([lambda x: x], [data], 0 * truth, noise_std=0.1, prior=priors.TotalVariation(), loss="cauchy")
        assert result.x.max() < 1.5
