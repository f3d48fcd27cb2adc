"""Gradients through `solve`, against differences of solvers that share nothing with it."""

from functools import partial

import numpy as np
import pytest
import scipy.linalg
import skfem
import torch
from scipy.optimize import least_squares, lsq_linear

from torchlmk import Simulator, priors, solve
from torchlmk.driver.result import Result

F64 = torch.float64
TIMES = torch.linspace(0, 4, 40, dtype=F64)


def noise(*shape, seed=0):
    return torch.randn(*shape, dtype=F64, generator=torch.Generator().manual_seed(seed))


def blur(size, width=0.06):
    grid = torch.linspace(0, 1, size, dtype=F64)
    return torch.softmax(-(((grid[:, None] - grid) / width) ** 2), 1)


def assert_gradients(ours, theirs, step=1e-5, digits=1e-3, **inputs):
    """Each input is moved along one random direction, in proportion to its size."""
    inputs = {name: torch.as_tensor(value, dtype=F64) for name, value in inputs.items()}
    leaves = {name: value.clone().requires_grad_() for name, value in inputs.items()}
    x = ours(**leaves).flatten()
    expected = torch.as_tensor(theirs(**inputs)).flatten()
    assert x.dist(expected) <= digits / 100 * expected.norm()
    weights = noise(len(x), seed=1)
    gradients = torch.autograd.grad(x.double() @ weights, list(leaves.values()))
    for (name, value), gradient in zip(inputs.items(), gradients, strict=True):
        way = noise(value.numel(), seed=2).view_as(value) * value.abs().mean()
        ends = [torch.as_tensor(theirs(**inputs | {name: value + sign * step * way})).flatten() for sign in (1, -1)]
        difference = ((ends[0] - ends[1]) @ weights).item() / (2 * step)
        assert (gradient * way).sum().item() == pytest.approx(difference, rel=digits, abs=1e-8), name


def decay(p, times=TIMES):
    return p[0] * torch.exp(-times / p[1]) + p[2]


def fitted(residual, start, **options):
    """SciPy's, and then Newton's method on its gradient, since differences of minima need all their digits."""
    x = torch.from_numpy(least_squares(lambda p: residual(torch.from_numpy(p)).numpy(), start, **options).x)
    low, high = (torch.as_tensor(bound, dtype=F64) for bound in options.get("bounds", (-np.inf, np.inf)))
    x = torch.where(x < low + 1e-5, low, torch.where(x > high - 1e-5, high, x))
    is_free = (low < x) & (x < high)

    def objective(p):
        squares = residual(p).square()
        huber = torch.where(squares <= 1, squares, 2 * squares.sqrt() - 1)
        return {"linear": squares, "huber": huber, "cauchy": squares.log1p()}[options.get("loss", "linear")].sum()

    for _ in range(3):
        gradient = torch.autograd.functional.jacobian(objective, x)[is_free]
        x[is_free] -= torch.linalg.solve(torch.autograd.functional.hessian(objective, x)[is_free][:, is_free], gradient)
    return x


def admm(matrix, data, operator, weights, size, steps=3000, pull=30.0):
    """For ½‖matrix·x − data‖² + Σ weights·‖d‖, where the operator stacks the `size` components of the vectors d."""
    matrix, data, operator, weights = (np.asarray(part) for part in (matrix, data, operator, weights))
    inverse = np.linalg.inv(matrix.T @ matrix + pull * operator.T @ operator)
    fit, spread = inverse @ matrix.T @ data, pull * inverse @ operator.T
    vectors = dual = np.zeros(len(operator))
    for _ in range(steps):
        x = fit + spread @ (vectors - dual)
        image = (operator @ x + dual).reshape(size, -1)
        vectors = (image * (1 - weights.ravel() / pull / np.linalg.norm(image, axis=0).clip(1e-300)).clip(0)).ravel()
        dual = image.ravel() - vectors
    return x


def differences(size):
    return np.vstack([np.diff(np.eye(size), axis=0), np.zeros(size)])


# The data have a wave that the model lacks, so the Gauss-Newton matrix would be far off.
WAVY = decay([3.0, 1.0, 0.5]) + 0.6 * torch.sin(3 * TIMES) + 0.05 * noise(40)


@pytest.mark.parametrize(("loss", "scipys"), [("squares", "linear"), ("huber", "huber"), ("cauchy", "cauchy")])
def test_a_fit_with_a_large_residual(loss, scipys):
    def ours(data, times, stds, level):
        models = [lambda p: decay(p, times[:25]), lambda p: decay(p, times[25:])]
        options = {"noise_std": [stds, level], "loss": loss, "differentiable": True}
        return solve(models, [data[:25], data[25:]], [2.0, 1.0, 0.0], **options).x

    def theirs(data, times, stds, level):
        errors = torch.cat([stds, level.expand(15)])
        return fitted(lambda p: (decay(p, times) - data) / errors, [3.0, 1.0, 0.5], loss=scipys)

    assert_gradients(ours, theirs, data=WAVY, times=TIMES, stds=0.4 + 0.1 * TIMES[:25], level=0.5)


def test_an_unknown_on_a_bound_has_no_gradient_and_changes_those_of_the_others():
    bounds = [-np.inf, -np.inf, 0.9], [np.inf] * 3

    def ours(data):
        return solve([decay], [data], [2.0, 1.0, 1.0], bounds=bounds, differentiable=True).x

    assert_gradients(ours, lambda data: fitted(lambda p: decay(p) - data, [2.0, 1.0, 1.0], bounds=bounds), data=WAVY)
    x = ours(data := WAVY.clone().requires_grad_())
    assert x[2] == 0.9 and not torch.autograd.grad(x[2], data)[0].any()


def test_counts_gaps_and_a_covariance():
    counts = torch.poisson(5 * decay([3.0, 1.0, 0.1]), torch.Generator().manual_seed(0))

    def likeliest(times):
        def objective(p):
            return (decay(p, times) - counts * decay(p, times).log()).sum()

        x = torch.tensor([15.0, 1.0, 0.5], dtype=F64)
        for _ in range(12):
            slope, bend = (
                f(objective, x) for f in (torch.autograd.functional.jacobian, torch.autograd.functional.hessian)
            )
            x = x - torch.linalg.solve(bend, slope)
        return x

    def of_counts(times):
        return solve([lambda p: decay(p, times)], [counts], [9.0, 1.0, 1.0], loss="poisson", differentiable=True).x

    assert_gradients(of_counts, likeliest, times=TIMES)
    is_kept = torch.arange(40) % 7 != 3

    def covariance(reach):
        return 0.3 * torch.exp(-(TIMES[:, None] - TIMES).abs() / reach)

    def ours(data, reach):
        options = {"noise_cov": [covariance(reach)], "missing": "omit", "differentiable": True}
        return solve([decay], [data.where(is_kept, np.nan)], [2.0, 1.0, 0.0], **options).x

    def theirs(data, reach):
        whiten = torch.linalg.cholesky(covariance(reach)[is_kept][:, is_kept]).inverse()
        return fitted(lambda p: whiten @ (decay(p) - data)[is_kept], [3.0, 1.0, 0.5])

    assert_gradients(ours, theirs, data=WAVY, reach=0.2)


@pytest.mark.parametrize(("size", "is_map"), [(40, False), (40, True), (600, True)])
def test_smooth_with_a_given_weight(size, is_map):
    grid, length = torch.linspace(0, 1, size, dtype=F64), size / 20
    roughen = torch.from_numpy(np.eye(size) + length**2 * differences(size).T @ differences(size))

    def ours(data, x0, weight, std, width):
        matrix, prior = blur(size, width), priors.Smooth(length, weight=weight)
        return solve([lambda x: matrix @ x], [data], x0, noise_std=std, prior=prior, differentiable=True).x

    def theirs(data, x0, weight, std, width):
        matrix, gram = blur(size, width) / std, roughen @ (weight * roughen.T).T
        return x0 + torch.linalg.solve(matrix.T @ matrix + gram, matrix.T @ (data / std - matrix @ x0))

    data, weight = blur(size) @ torch.sin(7 * grid) + 0.02 * noise(size), 2 + 5 * grid if is_map else 3.0
    assert_gradients(ours, theirs, data=data, x0=0.3 * grid, weight=weight, std=0.02, width=0.06)


@pytest.mark.parametrize("size", [40, 600])
def test_a_weight_that_the_data_chose_is_held_fixed_also_within_bounds(size):
    matrix, truth = blur(size, 0.03), torch.sin(torch.linspace(0, 9, size, dtype=F64)).relu()
    weights, bounds = [], (0.0, np.inf) if size < 100 else (-np.inf, np.inf)

    def ours(data, x0, metric):
        options = {"noise_std": 0.05, "bounds": bounds, "metric": metric, "differentiable": True}
        result = solve([lambda x: matrix @ x], [data], x0, **options)
        weights.append(result.weight)
        return result.x

    def theirs(data, x0, metric):
        roots = (weights[0] * metric).sqrt()
        system = torch.cat([matrix / 0.05, roots.diag()]).numpy(), torch.cat([data / 0.05, roots * x0]).numpy()
        return lsq_linear(*system, bounds, "bvls").x

    data = matrix @ truth + 0.05 * noise(size)
    assert_gradients(ours, theirs, data=data, x0=torch.full([size], 0.1), metric=1 + truth)


STEPS = (torch.arange(48) // 12 % 2).double() * torch.linspace(1, 1.2, 48).round(decimals=1)
SPIKES = torch.zeros(48, dtype=F64).index_fill(0, torch.tensor([7, 20, 33]), 2.0)
SQUARE = torch.zeros(7, 6, dtype=F64).index_fill(0, torch.arange(2, 5), 1.0) * (torch.arange(6) > 1)
HADAMARD = torch.from_numpy(scipy.linalg.hadamard(32, float))
PLANE = np.vstack([np.kron(differences(7), np.eye(6)), np.kron(np.eye(7), differences(6))])
UNEVEN = np.cumsum(1 + np.arange(48) % 3)
LINE = skfem.MeshLine(np.arange(48.0))
PENALTIES = {
    "steps": (priors.TotalVariation, STEPS, differences(48), 1),
    "an image": (priors.TotalVariation, SQUARE, PLANE, 2),
    "rows": (lambda weight: priors.TotalVariation(weight, dims=1), SQUARE, PLANE[42:], 1),
    "spikes": (lambda weight: priors.Sparse(weight=weight), SPIKES, np.eye(48), 1),
    "a transform": (lambda weight: priors.Sparse(lambda x: HADAMARD @ x, weight=weight), STEPS[:32], HADAMARD, 1),
}


@pytest.mark.parametrize("is_map", [False, True])
@pytest.mark.parametrize("name", PENALTIES)
def test_penalties(name, is_map):
    make, truth, operator, components = PENALTIES[name]

    def ours(data, weight, std, width):
        matrix, options = blur(truth.numel(), width), {"noise_std": std, "prior": make(weight=weight)}
        return solve([lambda x: matrix @ x.flatten()], [data], 0 * truth, **options, differentiable=True).x

    def theirs(data, weight, std, width):
        return admm(blur(truth.numel(), width) / std, data / std, operator, weight, components, pull=100.0)

    data = blur(truth.numel(), 0.03) @ truth.flatten() + 0.1 * noise(truth.numel())
    weight = 4 + noise(*truth.shape, seed=3).tanh() if is_map else 4.0
    assert_gradients(ours, theirs, data=data, weight=weight, std=0.1, width=0.03)


def test_total_variation_on_a_mesh_and_on_an_uneven_grid():
    data, shares = STEPS + 0.1 * noise(48), 4 + noise(48, seed=3).tanh()
    for domain, by_step in ({"mesh": LINE}, lambda w: (w[1:] + w[:-1]) / 2), ({"spacing": UNEVEN}, lambda w: w[:-1]):

        def ours(data, weight, domain=domain):
            prior = priors.TotalVariation(weight, **domain)
            return solve([lambda x: x], [data], 0 * STEPS, noise_std=0.1, prior=prior, differentiable=True).x

        def theirs(data, weight, by_step=by_step):
            return admm(np.eye(48) / 0.1, data / 0.1, differences(48)[:-1], by_step(weight), 1, pull=300.0)

        assert_gradients(ours, theirs, data=data, weight=shares)


def test_a_complex_sparse_unknown_has_exact_zeros_and_the_gradient_of_the_soft_threshold():
    def ours(pairs, weight):
        data, prior = torch.view_as_complex(pairs), priors.Sparse(weight=weight)
        x = solve([lambda x: x], [data], 0 * data.detach(), noise_std=1.0, prior=prior, differentiable=True).x
        assert torch.equal(x == 0, data.abs() <= weight)
        return torch.view_as_real(x)

    def theirs(pairs, weight):
        return pairs * (1 - weight / pairs.norm(dim=1, keepdim=True)).relu()

    assert_gradients(ours, theirs, pairs=noise(30, 2), weight=1.0)


def test_total_variation_within_bounds_beside_a_free_number():
    hum = torch.sin(40 * torch.linspace(0, 1, 48, dtype=F64))

    def ours(data, weight):
        options = {"prior": {"image": priors.TotalVariation(weight)}, "bounds": {"image": (0.1, None)}}
        start = {"image": 0 * STEPS + 0.5, "hum": 0.0}
        x = solve(
            [lambda p: p["image"] + p["hum"] * hum], [data], start, noise_std=0.1, **options, differentiable=True
        ).x
        return torch.cat([x["image"], x["hum"][None]])

    def theirs(data, weight):
        """In one dimension, the bounds only clip the free solution. The number is found by the secant method."""

        def image(size):
            return admm(np.eye(48) / 0.1, (data - size * hum) / 0.1, differences(48), weight, 1, 1000, 300.0).clip(0.1)

        size = scipy.optimize.newton(
            lambda a: (image(a) + a * hum.numpy() - data.numpy()) @ hum.numpy(), 0.2, tol=1e-13
        )
        return np.append(image(size), size)

    assert_gradients(ours, theirs, data=STEPS + 0.2 * hum + 0.1 * noise(48), weight=10.0)


def test_a_module_in_single_precision_as_the_unknown():
    inputs = noise(30, 3)

    def ours(data):
        layer = solve([lambda m: m(inputs.float())], [data], torch.nn.Linear(3, 1), differentiable=True).x
        return torch.cat([layer.weight[0], layer.bias]).double()

    def theirs(data):
        return torch.linalg.pinv(torch.cat([inputs, torch.ones(30, 1)], 1)) @ data

    assert_gradients(ours, theirs, data=noise(30, 1, seed=4))


def test_a_trained_weight_is_read_anew_and_the_result_still_serves(tmp_path):
    weight, data = torch.tensor(1.0, requires_grad=True), STEPS + 0.1 * noise(48)
    prior, results = priors.Smooth(2.0, weight=weight), []
    for _ in range(2):
        results.append(solve([lambda x: x], [data], 0 * data, noise_std=0.1, prior=prior, differentiable=True))
        assert results[-1].uncertainty().std.isfinite().all()
        results[-1].x.square().sum().backward()
        weight.data *= 3
    assert [result.weight for result in results] == pytest.approx([1.0, 3.0]) and weight.grad < 0
    results[0].save(tmp_path / "result.pt")
    loaded = Result.load(tmp_path / "result.pt")
    assert torch.equal(loaded.x, results[0].x) and loaded.passes == results[0].passes
    with torch.no_grad():
        assert not solve([lambda x: x], [data], 0 * data, prior=prior, differentiable=True).x.requires_grad


class Counted(torch.autograd.Function):
    passes = 0

    @staticmethod
    def forward(_, x):
        Counted.passes += 1
        return x.clone()

    @staticmethod
    def backward(_, change):
        return Counted.apply(change)


@pytest.mark.parametrize("prior", [None, priors.Smooth(), priors.TotalVariation()], ids=repr)
def test_the_backward_pass_takes_fewer_passes_than_the_solve(prior):
    matrix, Counted.passes = blur(48), 0
    data = (matrix @ STEPS + 0.02 * noise(48)).requires_grad_()
    options = {"noise_std": 0.02, "prior": prior, "differentiable": True}
    x = solve([lambda x: Counted.apply(matrix @ x)], [data], 0 * STEPS, **options).x
    forward = Counted.passes
    (x @ noise(48)).backward()
    assert 0 < Counted.passes - forward <= forward


class ThroughNumpy(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        context.value = np.exp(x.detach().numpy())
        return torch.from_numpy(context.value)

    @staticmethod
    def backward(context, change):
        return change * torch.from_numpy(context.value)


BASIS = np.vander(TIMES.numpy(), 3)
REFUSED = {
    "cut short": ([decay], {"max_cycles": 1}),
    "sweeps alone": ([decay], {"tau": 2.0, "noise_std": 0.5}),
    "has none": ([decay], {"prior": priors.Denoiser(lambda x: x)}),
    "no objective": ([decay], {"prior": priors.Sparse(), "metric": [1.0, 2.0, 3.0]}),
    "transform of Sparse": ([decay], {"prior": priors.Sparse(lambda x: x * torch.ones((), requires_grad=True))}),
    "singular": ([lambda p: (p[0] + p[1]) * TIMES + p[2]], {}),
    "second derivatives": ([lambda p: p[0] * ThroughNumpy.apply(-TIMES / p[1]) + p[2]], {}),
    "models' second": ([Simulator(lambda p: BASIS @ p, lambda _, w: w @ BASIS)], {}),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_has_no_gradient_is_refused(cause):
    models, options = REFUSED[cause]
    with pytest.raises(ValueError, match=cause):
        solve(models, [WAVY.clone().requires_grad_()], [2.0, 1.5, 0.0], differentiable=True, **options)


def test_second_derivatives_are_refused_and_never_zero():
    def lifetime(data):
        return solve([decay], [data], [2.0, 1.5, 0.0], differentiable=True).x[1]

    for derivative in torch.autograd.functional.hessian, lambda *call: torch.autograd.functional.jvp(*call, WAVY):
        with pytest.raises(RuntimeError, match="only first derivatives"):
            derivative(lifetime, WAVY)


def test_idle_bounds_change_no_gradient_of_a_learned_operator():
    gain, data, prior = (
        torch.ones((), dtype=F64, requires_grad=True),
        (TIMES > 2) + 0.02 * noise(40),
        priors.TotalVariation(5),
    )
    call = partial(solve, [lambda x: gain * blur(40) @ x], [data], 0 * data, noise_std=0.02, prior=prior)
    free, boxed = (torch.autograd.grad(call(bounds=b, differentiable=True).x.sum(), gain)[0] for b in (None, (-9, 9)))
    assert boxed.item() == pytest.approx(free.item(), rel=1e-5) and free < -10


@pytest.mark.parametrize("weight", [torch.tensor([1.0, 0.0, 1.0]), torch.ones(2), torch.tensor(np.nan)])
def test_a_bad_weight_map_is_refused(weight):
    with pytest.raises(ValueError, match="weight"):
        solve([decay], [WAVY], [2.0, 1.5, 0.0], prior=priors.TotalVariation(weight))
