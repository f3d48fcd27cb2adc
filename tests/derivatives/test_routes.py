"""Every kind of model gets the right step, by whichever route works for it."""

import random

import numpy as np
import pytest
import torch
import torch.nn.functional as functional
from awkward import NumpyBackward, OnceDifferentiable
from systems import F64, close, dense_module_step, dense_step, flat, network, samples
from torch.utils.checkpoint import checkpoint

from torchlmk import LMKOptimizer, Simulator, check_derivatives, solve


def rotated(x):
    transforms = pytest.importorskip("torchvision.transforms.functional")
    return transforms.rotate(x[None], 20, transforms.InterpolationMode.BILINEAR)


def attention(x):
    return functional.scaled_dot_product_attention(*[x[None, None]] * 3)


def ode(x):
    integrate = pytest.importorskip("torchdiffeq").odeint_adjoint
    times, settings = torch.tensor([0, 0.3], dtype=F64), {"method": "rk4", "options": {"step_size": 0.1}}
    return integrate(lambda _, y: -0.3 * y.sin(), x, times, adjoint_params=(), **settings)[-1]


def banded(x):
    return torch.eye(len(x), dtype=F64) + torch.diag(torch.ones(len(x) - 1, dtype=F64), 1)


def simulator(derivative):
    def product(x, v):
        return np.cos(x) * v

    return Simulator(np.sin, product, product if derivative else None)


# The model, and the route that it should get for a small and for a large output.
DIRECT, ADJOINT_ONLY = ("double_backward",) * 2, ("rows", "finite_difference")
MODELS = {
    "grid_sample": (rotated, DIRECT),
    "cdist": (lambda x: torch.cdist(x, banded(x)), None),
    "coo": (lambda x: torch.sparse.mm(banded(x).to_sparse(), x).sin(), DIRECT),
    "csr": (lambda x: (banded(x).to_sparse_csr() @ x).sin(), None),
    "attention": (attention, None),
    "compile": (torch.compile(lambda x: x.sin().cumsum(0).tanh(), backend="aot_eager", dynamic=False), None),
    "hardsigmoid": (lambda x: functional.hardsigmoid(x @ x), None),
    "once": (OnceDifferentiable.apply, ADJOINT_ONLY),
    "numpy": (NumpyBackward.apply, ADJOINT_ONLY),
    "once_skip": (lambda x: OnceDifferentiable.apply(x) + x, ADJOINT_ONLY),
    "numpy_skip": (lambda x: NumpyBackward.apply(x) + x, ADJOINT_ONLY),
    "numpy_faint": (lambda x: 1e-4 * NumpyBackward.apply(x) + x, ADJOINT_ONLY),
    "odeint_adjoint": (ode, ADJOINT_ONLY),
    "simulator": (simulator(True), DIRECT),
    "simulator_skip": (lambda x: simulator(False)(x) + x, ADJOINT_ONLY),
}


@pytest.mark.filterwarnings("ignore:Sparse", "ignore:This model's backward pass cannot")
@pytest.mark.parametrize(("side", "form"), [(4, 1), (9, 1), (9, 2)])
@pytest.mark.parametrize("name", MODELS)
def test_the_step_is_right(name, side, form):
    model, routes = MODELS[name]
    x = (0.5 * torch.randn(side, side, dtype=F64)).requires_grad_()
    optimizer = LMKOptimizer([x], alpha=0.5, cg_steps=200, cg_tol=1e-9)
    before = x.detach().clone()
    if form == 1:
        optimizer.step(lambda: model(x) - 0.3)
    else:
        optimizer.loss(model(x), 0.3).backward()
        optimizer.step()
    close(x - before, dense_step(lambda z: model(z) - 0.3, before, 0.5), 1e-6)
    if routes and form == 1:
        assert optimizer.routes == {0: routes[side > 8]}


@pytest.mark.parametrize("route", ["double_backward", "forward", "rows", "finite_difference"])
@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("scale", [1e-4, 1, 1e4])
def test_each_route_can_be_forced(route, dtype, scale):
    matrix, x = torch.randn(12, 5, dtype=dtype), (scale * torch.randn(5, dtype=dtype)).requires_grad_()

    def residual(z):
        return (matrix.to(z) @ z / scale).sin() - 0.3

    before = x.detach().double().clone()
    optimizer = LMKOptimizer([x], alpha=0.5 / scale**2, cg_steps=8, route=route)
    optimizer.step(lambda: residual(x))
    close(x - before, dense_step(residual, before, 0.5 / scale**2), 1e-7 if dtype is F64 else 3e-3)
    assert optimizer.routes == {0: route}


def test_a_forced_route_that_is_wrong_is_refused():
    x = torch.randn(5, dtype=F64, requires_grad=True)
    with pytest.raises(ValueError, match="double_backward misses.*check_derivatives"):
        LMKOptimizer([x], cg_steps=3, route="double_backward").step(lambda: NumpyBackward.apply(x) + x)


def test_each_equation_has_its_own_route_and_a_changed_model_is_noticed():
    x = torch.randn(5, dtype=F64, requires_grad=True)
    optimizer = LMKOptimizer([x], num_equations=2, alpha=0.5, cg_steps=9)
    for model, routes in [
        (torch.sin, ["double_backward"]),
        (NumpyBackward.apply, ["double_backward", "rows"]),
        (lambda z: NumpyBackward.apply(z) + z, ["rows", "rows"]),
    ]:
        expected = x + dense_step(model, x, 0.5)
        optimizer.step(lambda model=model: model(x))
        close(x, expected)
        assert list(optimizer.routes.values()) == routes


def test_a_slow_route_in_a_plain_loop_is_pointed_out():
    x = torch.randn(70, dtype=F64, requires_grad=True)
    optimizer = LMKOptimizer([x])
    optimizer.loss(NumpyBackward.apply(x)).backward()
    with pytest.warns(UserWarning, match="as a closure"):
        optimizer.step()


@pytest.mark.parametrize("with_derivative", [False, True])
@pytest.mark.parametrize("rows", [10, 100])
def test_a_wrapped_simulator_is_solved(with_derivative, rows):
    matrix, truth = np.random.default_rng(0).standard_normal((rows, 4)), np.array([0.1, -0.2, 0.3, 0.0])
    model = Simulator(
        lambda x: np.exp(matrix @ x),
        lambda x, w: matrix.T @ (np.exp(matrix @ x) * w),
        (lambda x, v: np.exp(matrix @ x) * (matrix @ v)) if with_derivative else None,
    )
    result = solve([model], [np.exp(matrix @ truth)], np.zeros(4))
    assert result.converged
    close(result.x, torch.tensor(truth))


@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_check_derivatives(dtype):
    x = torch.randn(6, dtype=dtype)
    report = check_derivatives(lambda z: NumpyBackward.apply(z) + z, x)
    assert report and report.route == "rows" and "WRONG" in str(report) and "PASSED" in str(report)
    assert report.taylor[0.01] < report.taylor[0.1] / 50
    assert check_derivatives(simulator(True), x).route == "double_backward"
    for wrong in (Simulator(np.sin, lambda x, w: 1.05 * np.cos(x) * w), lambda z: z * z.detach()):
        report = check_derivatives(wrong, x)
        assert not report and "not the derivative" in str(report)
    wrong_derivative = check_derivatives(Simulator(np.sin, lambda x, w: np.cos(x) * w, lambda x, v: v), x)
    assert wrong_derivative.adjoint["double_backward"] > 0.01 and wrong_derivative.route == "rows"


def test_a_simulator_that_returns_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match=r"adjoint function must return shape \(3,\), got \(2,\)"):
        solve([Simulator(np.sin, lambda x, w: w[:2])], [np.ones(3)], np.zeros(3))


def test_a_route_that_stops_working_gives_way():
    calls = []

    def derivative(x, v):
        calls.append(1)
        assert len(calls) < 6, "unstable"
        return np.cos(x) * v

    model, x = Simulator(np.sin, lambda x, w: np.cos(x) * w, derivative), torch.randn(70, dtype=F64, requires_grad=True)
    expected = x + dense_step(torch.sin, x, 0.5)
    optimizer = LMKOptimizer([x], alpha=0.5)
    optimizer.step(lambda: model(x))
    close(x, expected, 1e-7)
    assert optimizer.routes == {0: "finite_difference"}


class OnlyTangent(OnceDifferentiable):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        ctx.save_for_forward(x)
        return x.sin()

    @staticmethod
    def jvp(ctx, tangent):
        if ctx.saved_tensors[0].requires_grad:
            raise RuntimeError("forward mode needs a primal without a gradient")
        return tangent * ctx.saved_tensors[0].cos()


def test_forward_mode_gets_a_primal_without_a_gradient():
    x = torch.randn(70, dtype=F64, requires_grad=True)
    optimizer = LMKOptimizer([x], alpha=0.5)
    optimizer.step(lambda: OnlyTangent.apply(1 * x))
    assert optimizer.routes == {0: "forward"}


def test_few_unknowns_take_differences_without_a_graph_and_not_rows():
    matrix, with_graph = torch.randn(50, 3, dtype=F64), []
    result = solve(
        [lambda x: with_graph.append(torch.is_grad_enabled()) or NumpyBackward.apply(matrix @ x)],
        [torch.zeros(50)],
        [0.1, 0.2, 0.1],
        alpha=1.0,
        max_cycles=1,
    )
    assert result.routes == {0: "finite_difference"} and with_graph.count(False) >= 6
    assert result.history[0].derivative_passes < 10


def test_differences_shorten_where_a_large_offset_hides_the_scale():
    x = (3000 + torch.randn(100)).requires_grad_()
    before = x.detach().double()
    LMKOptimizer([x], alpha=0.5, cg_steps=9, route="finite_difference").step(lambda: ((x - 3000) / 4).sin() - 0.3)
    close(x - before, dense_step(lambda z: ((z - 3000) / 4).sin() - 0.3, before, 0.5), 0.02)


PARTS = {
    "plain": torch.tanh,
    "once": OnceDifferentiable.apply,
    "skip": lambda h: h + NumpyBackward.apply(h.float()).to(h),
    "mixed": lambda h: (h + h.roll(1, 0)) / 2,
    "centred": lambda h: h - h.mean(0),
    "checkpoint": lambda h: checkpoint(torch.sin, h, use_reentrant=False),
    "simulator": lambda h: simulator(False)(h.float()).to(h),
}


@pytest.mark.filterwarnings("ignore:This model's backward pass cannot")
@pytest.mark.parametrize("seed", range(60))
def test_random_models_of_awkward_parts_take_the_dense_step(seed):
    choose = random.Random(seed).choice
    dtype, tolerance = choose([(F64, 2e-3), (torch.float32, 1e-2), (torch.bfloat16, 0.15)])
    is_autocast, form = dtype is torch.bfloat16, choose([1, 2, 3])
    parts, batches, outputs = [PARTS[choose(list(PARTS))] for _ in range(2)], choose([1, 1, 2]), choose([1, 2])
    model = network(3, 12, outputs, dtype=torch.float32 if is_autocast else dtype, seed=seed)
    inputs, targets = samples(choose([8, 40, 90]), 3, outputs, dtype=model[0].weight.dtype)

    def predict():
        with torch.autocast("cpu", torch.bfloat16, enabled=is_autocast and is_stepping):
            return torch.cat([parts[1](model[2](parts[0](model[0](some)))) for some in inputs.chunk(batches)])

    def with_terms():
        optimizer.zero_grad()
        (loss := optimizer.loss(predict(), targets)).backward()
        return loss

    is_stepping, before = False, flat(model.parameters())
    expected = dense_module_step(model, lambda: predict() - targets, 3.0) - before
    is_stepping, optimizer = True, LMKOptimizer(model.parameters(), alpha=3.0, cg_steps=choose([None, 60]))
    if form == 2:
        with_terms()
    optimizer.step({1: lambda: predict() - targets, 2: None, 3: with_terms}[form])
    assert (flat(model.parameters()) - before).dist(expected) < tolerance * expected.norm()


@pytest.mark.parametrize("is_silent", [False, True])
def test_a_graph_that_lasts_only_until_the_next_call(is_silent):
    """An outdated one gives no gradient; or, worse, that of the latest call."""
    times, latest = torch.linspace(0, 2, 90, dtype=torch.float64), []

    class Growth(torch.autograd.Function):
        @staticmethod
        def forward(context, p):
            latest[:] = [p.detach().clone()]
            context.own = latest[0]
            return p[0] * (p[1] * times).exp()

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(context, weights):
            if context.own is not latest[0] and not is_silent:
                return None
            shape = (latest[0][1] * times).exp()
            return torch.stack([weights @ shape, weights @ (latest[0][0] * times * shape)])

    data, start = 3 * (0.8 * times).exp() + 0.05 * torch.randn(90), times.new_tensor([1.0, 0.3])
    assert check_derivatives(Growth.apply, start)
    found = solve([Growth.apply], [data], start, noise_std=0.05)
    plain = solve([lambda p: p[0] * (p[1] * times).exp()], [data], start, noise_std=0.05)
    torch.testing.assert_close(found.x, plain.x, rtol=1e-4, atol=0)
    torch.testing.assert_close(found.uncertainty().std, plain.uncertainty().std, rtol=1e-3, atol=0)
