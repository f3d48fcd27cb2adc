"""Where users put a solve: singular rows, inference mode, autocast, limits of time and of the disk."""

import errno
import time

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares
from systems import F64, close
from torch import nn

from torchlmk import LMKOptimizer, Status, solve, solve_batch

T = torch.linspace(0, 4, 30, dtype=F64)
#: Each has a row whose derivative autograd takes for 0·∞.
SINGULAR = {
    "stretched": lambda p: p[0] * torch.exp(-((T / p[1]) ** p[2])),
    "dose": lambda p: p[0] / (1 + (p[1] / T) ** p[2]),
    "logarithmic dose": lambda p: p[0] * torch.sigmoid(p[2] * (T.log() - p[1].log())),
    "diffusion": lambda p: p[0] * torch.erfc(0.5 / torch.sqrt(p[1] * T)) + p[2],
    "onset": lambda p: p[0] * torch.where(T > 1, ((T - 1) / p[1]).pow(p[2]).tanh(), 0.0),
}


def decay(p):
    return p[0] * torch.exp(-T / p[1])


def scipy_fit(model, data, start):
    def residual(p):
        return (model(torch.from_numpy(p)) - data.detach()).numpy()

    return least_squares(residual, start, "3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15)


@pytest.mark.parametrize("is_batch", [False, True])
@pytest.mark.parametrize("name", SINGULAR)
def test_a_row_on_a_singularity_has_scipys_fit_errors_and_gradient(name, is_batch):
    model, start = SINGULAR[name], [1.5, 1.0, 1.0]
    data = (model(T.new_tensor([2, 1.5, 0.7])) + 0.01 * torch.randn(30)).requires_grad_()
    if is_batch:
        fits = solve_batch([model], [data[None]], start, noise_std=0.01, differentiable=True)
        x, std = fits.x[0], fits.std[0]
    else:
        result = solve([model], [data], start, noise_std=0.01, differentiable=True)
        x, std = result.x, result.uncertainty().std
    expected, change = scipy_fit(model, data, start), 1e-3 * torch.randn(30)
    assert x.tolist() == pytest.approx(expected.x, rel=1e-5)
    assert std.tolist() == pytest.approx(0.01 * np.linalg.inv(expected.jac.T @ expected.jac).diagonal() ** 0.5, rel=0.3)
    ahead, behind = (scipy_fit(model, data + sign * change, expected.x).x[2] for sign in (1, -1))
    assert torch.autograd.grad(x[2], data)[0] @ change.double() == pytest.approx((ahead - behind) / 2, rel=0.01)


@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_an_unknown_on_a_singularity_is_not_taken_for_a_minimum(bounds):
    def model(p):
        return torch.cos(T * p[0].sqrt())

    data = model(T.new_tensor([0.1]))
    with pytest.raises(FloatingPointError, match="derivative is not finite"):
        solve([model], [data], [0.0], bounds=bounds)
    fits = solve_batch([model], [data.expand(2, -1)], T.new_tensor([[0.0], [0.2]]), bounds=bounds)
    assert fits.converged.tolist() == [False, True] and fits.std[0].isinf().all()


def test_under_inference_mode_with_tensors_that_were_made_there():
    with torch.inference_mode():
        times, stds = T + 0, 0.02 + T / 99
        data = decay([2, 1.5]) + stds * torch.randn(30)

        def model(p):
            return p[0] * torch.exp(-times / p[1])

        result, later = (solve([model], [data], times[8:10], noise_std=[stds], differentiable=True) for _ in range(2))
        spread = result.uncertainty()
        fits, product = solve_batch([model], [data[None]], [1.0, 1.0], noise_std=[stds[None]]), spread.of(torch.prod)
    expected = solve([decay], [data.clone()], T[8:10], noise_std=[stds.clone()]).uncertainty()
    assert not result.x.requires_grad and result.cautions == later.cautions
    for x, std in (result.x, spread.std), (later.x, later.uncertainty().std), (fits.x[0], fits.std[0]):
        close(x, expected.x, 1e-3), close(std, expected.std, 1e-3)
    close(product[1], expected.of(torch.prod)[1], 1e-3)


def test_a_batch_under_autocast_is_the_pseudo_inverse():
    basis, data = torch.randn(30, 3), torch.randn(8, 30, requires_grad=True)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        x = solve_batch([basis.matmul], [data], torch.zeros(1, 3), differentiable=True).x
    close(x, data @ basis.pinverse().T, 1e-4)
    close(torch.autograd.grad(x[0, 0], data)[0][0], basis.pinverse()[0], 1e-4)


@pytest.mark.parametrize("missing", ["raise", "omit"])
def test_a_voxel_with_a_bad_start_bound_or_error_is_marked(missing):
    data = decay([2, 1.5]) + 0.02 * torch.randn(6, 30)
    start, high, stds = torch.ones(6, 2, dtype=F64), torch.full((6, 2), 9.0), torch.full_like(data, 0.03)
    start[0, 1], high[1], stds[2, 7], stds[3] = -0.1, torch.nan, 0.0, -1.0
    fits = solve_batch([decay], [data], start, noise_std=[stds], bounds=(0, high), missing=missing)
    assert fits.converged.tolist() == [False] * 4 + [True] * 2 and fits.std[:4].isinf().all()
    assert fits.x[5].tolist() == pytest.approx(scipy_fit(decay, data[5], [1, 1]).x, rel=1e-3)


def test_a_batch_in_which_all_fail_has_gradients_of_zero():
    data, rate = torch.zeros(2, 30, dtype=F64, requires_grad=True), torch.ones((), requires_grad=True)
    with pytest.warns(match="gradient of zero"):
        fits = solve_batch([lambda p: decay(p * rate)], [data], [1.0, 1.0], differentiable=True)
    assert not any(gradient.any() for gradient in torch.autograd.grad(fits.x.sum(), [data, rate]))


def test_curves_without_a_signal_end_long_before_the_limit():
    fits = solve_batch([lambda p: decay(p) + p[2]], [torch.randn(60, 30).double()], [1.0, 1.0, 0.0], noise_std=1.0)
    assert (~fits.converged).sum() > 5 and fits.cycles[~fits.converged].median() < 100


@pytest.mark.parametrize("has_closure", [False, True])
def test_cancelling_a_gradient_is_freezing_its_parameter(has_closure):
    points = torch.rand(60, 2, dtype=F64)

    def trained(is_frozen):
        torch.manual_seed(0)
        net = nn.Sequential(nn.Linear(2, 6), nn.Tanh(), nn.Linear(6, 1)).double()
        net[2].weight.requires_grad_(not is_frozen)
        optimizer = LMKOptimizer(net.parameters())

        def closure():
            optimizer.zero_grad()
            (loss := optimizer.loss(net(points), points.prod(1, keepdim=True))).backward()
            net[2].weight.grad = None
            return loss

        for _ in range(6):
            optimizer.step(closure) if has_closure else (closure(), optimizer.step())
        assert net[2].weight.requires_grad is not is_frozen
        return optimizer.x

    close(trained(False), trained(True))


def test_a_sharded_parameter_is_refused_by_name():
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    torch.distributed.init_process_group("gloo", store=torch.distributed.HashStore(), rank=0, world_size=1)
    try:
        with pytest.raises(ValueError, match="sharded, as by FSDP"):
            LMKOptimizer(fully_shard(nn.Linear(2, 2), mesh=init_device_mesh("cpu", (1,))).parameters())
    finally:
        torch.distributed.destroy_process_group()


@pytest.mark.parametrize("calls", [3, 40, 75])
def test_max_seconds_ends_a_run_within_a_cycle_and_it_resumes(calls, monkeypatch, tmp_path):
    """The clock counts the models' calls."""
    made, data = [], (decay([2, 1.5]) + 0.02 * torch.randn(30)).chunk(10)
    models = [lambda p, k=k: made.append(k) or decay(p).chunk(10)[k] for k in range(10)]
    options = {"noise_std": 0.02, "checkpoint": tmp_path / "run"}
    with monkeypatch.context() as patch:
        patch.setattr(time, "perf_counter", made.__len__)
        cut = solve(models, data, [1.0, 1.0], max_seconds=calls, **options)
    assert cut.status is Status.MAX_CYCLES and "max_seconds" in cut.message and len(made) < calls + 5
    resumed = solve(models, data, [1.0, 1.0], resume=True, **options)
    close(resumed.x, solve(models, data, [1.0, 1.0], noise_std=0.02).x)


def test_a_full_disk_is_named_with_the_file(tmp_path):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, limits[1]))
    try:
        with pytest.raises(OSError, match=r"run\.pt") as caught:
            solve([torch.exp], [torch.full([20_000], 2.0)], torch.zeros(20_000), checkpoint=tmp_path / "run.pt")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.errno == errno.EFBIG and not list(tmp_path.iterdir())


@pytest.mark.parametrize("text", ["CUDA out of memory.", "MPS backend out of memory"])
@pytest.mark.parametrize("solver", [solve, solve_batch])
def test_running_out_of_memory_is_reported_as_that(solver, text):
    calls = []

    def model(p):
        if calls.append(None) or len(calls) > 1:
            raise RuntimeError(text)
        return p.exp()

    with pytest.raises(RuntimeError, match=text):
        solver([model], [torch.ones(2, 2)], torch.full((2, 2), 0.5))
