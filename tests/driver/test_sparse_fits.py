"""Fits with more than 512 unknowns and a sparse Jacobian, against dense formulas and SciPy."""

import numpy as np
import pytest
import sparse_fits
import torch
from scipy.optimize import least_squares, nnls

from torchlmk import LMKOptimizer, solve

TIMES = torch.linspace(0, 24, 40, dtype=torch.float64)


def decays(curves=200, seed=0):
    fit = sparse_fits.decays(curves, len(TIMES), seed)
    return fit.model, fit.data, fit.x0


def flat(x):
    return torch.cat([part.flatten() for part in x.values()])


def dense_jacobian(model, x):
    """By central differences."""
    residual, point = sparse_fits.residual_of(sparse_fits.Fit(model, 0, x, None))
    steps = 1e-5 * np.eye(len(point))
    return torch.tensor(np.array([residual(point + step) - residual(point - step) for step in steps]).T / 2e-5)


def gauss_newton_gain(model, data, x):
    """In standard errors squared."""
    matrix, residual = dense_jacobian(model, x), (model(x) - data).flatten()
    step = torch.linalg.lstsq(matrix, residual[:, None], rcond=1e-10, driver="gelsd").solution
    return float((matrix @ step).square().sum() / residual.square().mean())


def by_variable_projection(data, is_positive=False):
    def residual(lifetimes):
        basis, curves = np.exp(-TIMES.numpy()[:, None] / lifetimes), data.numpy()
        heights = (
            np.array([nnls(basis, one)[0] for one in curves]).T if is_positive else np.linalg.pinv(basis) @ curves.T
        )
        return (basis @ heights - curves.T).ravel() / 0.1

    best = least_squares(residual, [0.6, 2.5, 9])
    return best.x, np.linalg.inv(best.jac.T @ best.jac).diagonal() ** 0.5


def survey(count=640, seed=0):
    """Heights along a line, of which only differences are measured; and one unknown scale, measured directly."""
    random = torch.Generator().manual_seed(seed)

    def model(x):
        return torch.cat([x["heights"].diff(), x["heights"][2:] - x["heights"][:-2], x["scale"].expand(9)])

    truth = {"heights": torch.randn(count, generator=random).double().cumsum(0), "scale": torch.ones(1).double()}
    data = model(truth) + 0.01 * torch.randn(model(truth).shape, generator=random)
    return model, data, {name: 0 * part for name, part in truth.items()}


@pytest.mark.parametrize("seed", range(2))
def test_a_global_fit_is_the_same_with_any_level(seed):
    model, data, x0 = decays(seed=seed)
    best, errors = by_variable_projection(data)
    for level in {}, {"noise_std": 0.1}, {"delta": "auto"}:
        result = solve([model], [data], x0, **level)
        assert result.converged and not result.weight
        assert (abs(result.x["lifetimes"].numpy() - best) < 0.1 * errors).all()
        assert sum(result.passes.values()) < 500


def test_shared_unknowns_are_not_biased_where_the_others_are_mostly_noise():
    model, data, x0 = decays(400)
    data = data + 0.25 * torch.randn(data.shape, generator=torch.Generator().manual_seed(0))
    best, errors = by_variable_projection(data)
    result = solve([model], [data], x0, noise_std=0.27)
    assert (abs(result.x["lifetimes"].numpy() - best) < 0.3 * errors).all()


def test_a_model_that_only_begins_with_short_rows():
    matrix, truth = torch.randn(700, 520, dtype=torch.float64), torch.randn(520, dtype=torch.float64)
    result = solve([lambda x: x[:30], lambda x: matrix @ x], [truth[:30], matrix @ truth], 0 * truth)
    assert result.converged and result.x.dist(truth) < 1e-6 * truth.norm()


def test_heights_that_start_at_zero_hide_the_lifetimes_only_at_first():
    model, data, x0 = decays()
    best, errors = by_variable_projection(data)
    found = solve([model], [data], x0 | {"heights": 0 * x0["heights"]}).x["lifetimes"].sort().values
    assert (abs(found.numpy() - best) < 0.1 * errors).all()


def test_a_smooth_picture_in_two_mildly_blurred_frames_is_regularized():
    grid, kernels = torch.linspace(0, 1, 32), torch.rand(2, 9).softmax(1).view(2, 1, 3, 3)
    truth = 1 + (6 * grid).sin() * (4 * grid[:, None]).cos()

    def model(x):
        return torch.conv2d(x[None], kernels, padding=1)

    problem = [model], [model(truth) + 0.02 * torch.randn(2, 32, 32)], 0 * truth
    assert solve(*problem, noise_std=0.02).x.dist(truth) < 0.7 * solve(*problem).x.dist(truth)


def test_steps_that_fade_at_the_edge_of_the_domain_are_no_minimum():
    truth = torch.linspace(0.1, 1.2, 600, dtype=torch.float64)

    def model(x):
        return torch.stack([x + 0 * (1 - x).log(), x + x.roll(1)])

    data = torch.stack([truth, truth + truth.roll(1)]) + 0.01 * torch.randn(2, 600)
    assert not solve([model], [data], 0 * truth, max_cycles=150).converged


def test_a_pose_graph():
    model, data, x0, _ = sparse_fits.poses(250)
    result = solve([model], [data], x0)
    assert result.converged and not result.cautions
    assert gauss_newton_gain(model, data, result.x) < 0.01


def test_a_shuffled_vector_in_single_precision_and_several_equations():
    model, data, x0 = decays()
    order, best, errors = torch.randperm(603, generator=torch.Generator().manual_seed(0)), *by_variable_projection(data)

    def part(x, rows):
        return model({"lifetimes": x[order[:3]], "heights": x[order[3:]].view(-1, 3)[rows]})

    parts = [slice(5), slice(5, 120), slice(120, None)]
    models = [lambda x, rows=rows: part(x, rows) for rows in parts]
    result = solve(models, [data[rows].float() for rows in parts], flat(x0)[order.argsort()].float(), order="shuffle")
    assert result.converged
    assert (abs(result.x[order[:3]].numpy() - best) < 0.2 * errors).all()


def test_bounds():
    model, data, x0 = decays()
    best, errors = by_variable_projection(data, is_positive=True)
    result = solve([model], [data], x0, noise_std=0.1, bounds=(0, None))
    assert result.converged and (result.x["heights"] == 0).sum() > 20
    assert (abs(result.x["lifetimes"].numpy() - best) < 0.2 * errors).all()
    low, high = result.uncertainty().interval()
    assert (low["heights"] >= 0).all() and (high["heights"] > low["heights"]).float().mean() > 0.95


def test_fixed_unknowns_and_gaps():
    model, data, x0 = decays()
    data[3, 5:20] = data[7] = torch.nan
    result = solve([model], [data], x0, bounds={"lifetimes": (x0["lifetimes"],) * 2}, missing="omit")
    basis = (-TIMES / x0["lifetimes"][:, None]).exp().T
    for curve in 0, 3:
        is_seen = data[curve].isfinite()
        torch.testing.assert_close(result.x["heights"][curve], basis[is_seen].pinverse() @ data[curve, is_seen])
    assert torch.equal(result.x["heights"][7], x0["heights"][7])
    assert any("heights[7, 0], heights[7, 1]" in caution for caution in result.cautions)


@pytest.mark.parametrize("loss", ["huber", "cauchy", "poisson"])
def test_other_losses_end_where_their_own_newton_step_gains_nothing(loss):
    model, data, x0 = decays(175)
    if loss == "poisson":
        clean = model({"lifetimes": torch.tensor([0.6, 2.5, 9]).double(), "heights": 100 + 100 * data[:, :3].abs()})
        data, x0 = torch.poisson(clean, torch.Generator().manual_seed(0)), x0 | {"heights": 500 * x0["heights"]}
    else:
        data[::7, 20::9] += 5
    result = solve([model], [data], x0, loss=loss, **({} if loss == "poisson" else {"noise_std": 0.1}))
    expected, matrix = model(result.x).flatten(), dense_jacobian(model, result.x)
    scaled = (expected - data.flatten()) / (stds := expected.sqrt() if loss == "poisson" else 0 * expected + 0.1)
    influence = {"huber": scaled.clamp(-1, 1), "cauchy": scaled / (1 + scaled**2), "poisson": scaled}[loss]
    matrix /= stds[:, None]
    assert result.converged
    assert (matrix @ torch.linalg.lstsq(matrix, influence[:, None]).solution).square().sum() < 0.2


def test_a_pattern_that_grows_on_the_way():
    random = torch.Generator().manual_seed(0)
    truth = 1 + torch.rand(600, generator=random, dtype=torch.float64)

    def model(x):
        return torch.stack([x, x + (x.roll(7) - 0.5).relu() ** 2])

    data = model(truth) + 0.01 * torch.randn(2, 600, generator=random)
    result = solve([model], [data], 0 * truth)
    assert result.converged and gauss_newton_gain(lambda x: model(x["x"]), data, {"x": result.x}) < 0.01


def test_a_model_that_is_defined_only_at_and_below_its_start():
    truth = torch.linspace(0.1, 0.9, 600, dtype=torch.float64)

    def model(x):
        return torch.stack([x + 0 * (1 + 1e-9 - x).log(), x * x.roll(1)])

    result = solve([model], [model(truth)], 0 * truth + 1)
    assert result.converged and result.x.dist(truth) < 1e-9


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_free_gauge_stays_where_it_starts_and_is_named(dtype):
    model, data, x0 = survey()
    result = solve([model], [data.to(dtype)], {name: part.to(dtype) for name, part in x0.items()}, noise_std=0.01)
    assert result.converged and not result.weight and abs(result.x["heights"].mean()) < 0.1
    assert any("do not determine heights[0]" in caution and "635 more" in caution for caution in result.cautions)
    errors = result.uncertainty()
    assert errors.std["heights"].isinf().all() and errors.std["scale"].item() == pytest.approx(0.01 / 3)
    # The second neighbours leave the first a conductance of √5.
    assert errors.of(lambda x: x["heights"][300] - x["heights"][301])[1].item() == pytest.approx(0.01 / 5**0.25, 1e-3)
    assert errors.of(lambda x: x["heights"].sum())[1].isinf()


def test_error_bars_are_those_of_the_dense_formula():
    model, data, x0 = decays()
    result = solve([model], [data], x0, noise_std=0.1)
    matrix, errors = dense_jacobian(model, result.x), result.uncertainty()
    covariance = 0.1**2 * torch.linalg.inv(matrix.T @ matrix)
    torch.testing.assert_close(flat(errors.std), covariance.diagonal().sqrt())
    torch.testing.assert_close(errors.covariance, covariance)
    assert errors.of(lambda x: x["lifetimes"].sum())[1].item() == pytest.approx(covariance[:3, :3].sum().sqrt().item())
    assert errors.sample(200)["lifetimes"].std(0).tolist() == pytest.approx(errors.std["lifetimes"].tolist(), rel=0.2)


def test_gradients_match_differences_of_whole_solves():
    model, data, x0, _ = sparse_fits.poses(300)
    direction = torch.randn(data.shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)

    def end(shift):
        return solve([model], [data + shift * direction], x0, differentiable=True).x["poses"][-1].sum()

    end(shift := torch.zeros((), dtype=torch.float64, requires_grad=True)).backward()
    assert shift.grad.item() == pytest.approx((end(1e-3) - end(-1e-3)).item() / 2e-3, rel=1e-3)


def test_a_resumed_run_and_an_own_loop_end_at_the_same_bits(tmp_path):
    model, data, x0 = decays()
    whole, options = solve([model], [data], x0), {"checkpoint": tmp_path / "run.pt", "resume": True}
    for cycles in 1, 2, 5:
        solve([model], [data], x0, max_cycles=cycles, **options)
    assert torch.equal(flat(solve([model], [data], x0, **options).x), flat(whole.x))
    x = {name: part.clone().requires_grad_() for name, part in x0.items()}
    optimizer = LMKOptimizer(x.items(), num_equations=1, finish=True)
    for _ in range(whole.cycles + 1):
        optimizer.step(lambda: model(x) - data)
    assert optimizer.converged and torch.equal(flat(x), flat(whole.x))


def blurred_twice(noise):
    grid = torch.linspace(0, 1, 600, dtype=torch.float64)
    truth, kernel = (-(((grid - 0.4) / 0.1) ** 2)).exp(), (-(torch.linspace(-3, 3, 13) ** 2) / 2).double().softmax(0)

    def model(x):
        return torch.conv1d(x[None], kernel.view(1, 1, -1), padding=12).expand(2, -1)

    return model, model(truth) + noise * torch.randn(2, 612, generator=torch.Generator().manual_seed(0)), truth


@pytest.mark.parametrize("level", [{"noise_std": 0.01}, {"delta": "auto"}])
def test_a_sparse_problem_that_is_ill_posed_is_regularized(level):
    (model, data, truth), errors = blurred_twice(0.01), []
    result = solve(
        [model], [data], 0 * truth, **level, callback=lambda run: errors.append(run.estimate().x.dist(truth))
    )
    assert result.converged and result.weight and result.x.dist(truth) < 0.06 * truth.norm()
    assert max(errors[3:]) < 0.5 * truth.norm()


def test_without_a_level_its_least_squares_solution_gets_a_caution():
    model, data, truth = blurred_twice(0.01)
    assert any("do not determine" in caution for caution in solve([model], [data], 0 * truth).cautions)
    # With as many rows as unknowns, only the weakest directions show the noise.
    square = solve([lambda x: model(x)[0, 6:-6]], [data[0, 6:-6]], 0 * truth)
    assert any("do not determine" in caution for caution in square.cautions)


def test_a_boundary_value_problem_is_solved_and_gets_none():
    def bratu(u):
        return torch.nn.functional.pad(u, (1, 1)).diff(n=2) * 1001**2 + u.exp()

    result = solve([bratu], [torch.zeros(1000).double()], torch.zeros(1000).double())
    assert result.converged and not result.cautions
    assert result.x.max().item() == pytest.approx(0.140539, abs=1e-5)
