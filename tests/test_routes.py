"""Every kind of model gets the right step, by whichever route works for it."""

import numpy as np
import pytest
import torch
import torch.nn.functional as functional
from systems import F64, close, dense_step
from torch.autograd.function import once_differentiable

from torchlmk import LMKOptimizer, Simulator, check_derivatives, solve


class OnceDifferentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.sin()

    @staticmethod
    @once_differentiable
    def backward(ctx, weights):
        return weights * ctx.saved_tensors[0].cos()


class NumpyBackward(OnceDifferentiable):
    @staticmethod
    def backward(ctx, weights):
        return torch.from_numpy(weights.detach().numpy() * np.cos(ctx.saved_tensors[0].detach().numpy()))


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
