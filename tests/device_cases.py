"""The manual's features on a device, against the CPU. `test_devices.py` runs this file in a process for each kind.

DEVICE is "cuda" or "mps" for a real one, or "pretend-" and one of the rules of `pretend_device`.
"""

import os
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.functional import conv2d

from torchlmk import LMKOptimizer, Result, Simulator, check_derivatives, plots, priors, solve, solve_batch
from torchlmk.problems import ct

KIND = os.environ["DEVICE"]
IS_PRETENCE = KIND.startswith("pretend-")
if IS_PRETENCE:
    import pretend_device

DEVICE = pretend_device.DEVICE if IS_PRETENCE else torch.device(KIND)


def rules(**options):
    return pretend_device.rules(KIND.removeprefix("pretend-"), **options) if IS_PRETENCE else nullcontext()


def decay(device, counts=False):
    times = torch.linspace(0, 5, 70)
    exact, times = 30 * torch.exp(-times / 1.5), times.to(device)
    data = torch.poisson(exact).long() if counts else exact + 0.1 * torch.randn(70)
    return [lambda p: p["height"] * torch.exp(-times / p["time"])], [data.to(device)], {"height": 10.0, "time": 1.0}


def blurred(device, side=24):
    grid = torch.linspace(-1, 1, side)
    blur = torch.softmax(-(((grid[:, None] - grid) / 0.12) ** 2), 1)
    data = blur @ (grid[:, None].hypot(grid) < 0.5).float() @ blur.T + 0.05 * torch.randn(side, side)
    blur = blur.to(device)
    return [lambda x: blur @ x @ blur.T], [data.to(device)], torch.zeros(side, side).to(device)


def fit(device, counts=False, **options):
    spread = solve(*decay(device, counts), **options).uncertainty()
    return spread.x["time"], spread.std["time"], spread.interval()[1]["time"], spread.of(lambda p: p["time"] ** 2)[1]


def image(side=24, errors=False, **options):
    def case(device):
        result = solve(*blurred(device, side), **{"noise_std": 0.05} | options)
        assert result.converged or "max_cycles" in options
        return (result.x, result.uncertainty().std.mean()) if errors else (result.x,)

    return case


def constrained(device):
    models, data, x0 = blurred(device, 4)
    prior = priors.Gaussian(x0 + 0.2, cov=torch.eye(16).to(device))
    result = solve([*models, torch.mean], [*data, 0.25], x0, noise_std=[0.05, 0], prior=prior)
    return result.x, result.uncertainty().std, result.uncertainty().sample(2).mean()


def global_fit(device):
    times = torch.linspace(0, 4, 12)
    data, times = torch.rand(520, 1) * torch.exp(-times / 2) + 0.02 * torch.randn(520, 12), times.to(device)
    x0 = {"heights": torch.ones(520, 1).to(device), "time": 1.0}
    result = solve([lambda p: p["heights"] * torch.exp(-times / p["time"])], [data.to(device)], x0, noise_std=0.02)
    return result.x["heights"], result.uncertainty().std["time"]


def layer(prior):
    def case(device):
        models, (data,), x0 = blurred(device, 6)
        x = solve(models, [data.requires_grad_()], x0, noise_std=0.05, prior=prior, differentiable=True).x
        return x, torch.autograd.grad(x.square().sum(), data)[0]

    return case


def batch(counts=False, **options):
    def case(device):
        models, (data,), x0 = decay(device, counts)
        data = torch.stack([data, 2 * data]).requires_grad_(not counts)
        fits = solve_batch(models, [data], x0, differentiable=not counts, **options)
        assert fits.converged.device == data.device
        return fits.x["time"], fits.std["height"], *([] if counts else torch.autograd.grad(fits.x["time"].sum(), data))

    return case


def network(make):
    def case(device):
        net, inputs = make().to(device), torch.rand(60, 1, 2).to(device)
        optimizer, targets = LMKOptimizer(net.parameters()), inputs.prod(2, keepdim=True)
        for _ in range(12):
            optimizer.zero_grad()
            optimizer.loss(net(inputs), targets).backward()
            optimizer.step()
        return (targets + (net(inputs) - targets).abs().mean(),)

    return case


def awkward(device):
    """Complex data with a gap, a singular first row, and a warm start."""
    times = torch.linspace(0, 4, 70)
    data, times = (2 + 1j) * torch.exp(-(times**0.7)) + 0.01 * torch.randn(70, dtype=torch.cfloat), times.to(device)
    data[9] = torch.nan
    problem = [lambda p: p["z"] * torch.exp(-((times / p["time"]) ** p["power"]))], [data.to(device)]
    x0 = {"z": 1 + 0j, "time": 1.5, "power": 0.9}
    first = solve(*problem, x0, missing="omit")
    fits = solve_batch(problem[0], [problem[1][0][None]], x0, missing="omit")
    return solve(*problem, x0, missing="omit", start=first).x["z"], fits.x["power"]


def simulated(device):
    simulator = Simulator(np.exp, lambda x, w: np.exp(x) * w)
    return (solve([simulator], [torch.tensor([2.0, 3.0]).to(device)], torch.zeros(2).to(device)).x,)


def emission(device):
    models, (data,), x0 = blurred(device, 6)
    return (solve(models, [data.abs()], x0 + 1, method="emk", noise_std=0.05, max_cycles=5).x,)


def projection(device):
    values = torch.rand(8, 8).to(device)
    with torch.device(device):
        return (ct.Projector(8, [0.0, 1.0])(values),)


CASES = {
    "fit": fit,
    "fit with outliers": lambda device: fit(device, noise_std=0.1, loss="cauchy"),
    "fit to counts": lambda device: fit(device, True, loss="poisson", bounds=(0, None)),
    "fit with a covariance": lambda device: fit(device, noise_cov=[0.01 * torch.eye(70).to(device)]),
    "constraint and known values": constrained,
    "global fit": global_fit,
    "small image": image(6, True, prior=priors.Smooth(), bounds=(0, None)),
    "small edges": image(6, prior=[priors.TotalVariation(20.0), priors.Sparse(weight=5.0)], bounds=(0, None)),
    "image": image(errors=True),
    "unknown level": image(noise_std=None, delta="auto"),
    "smooth": image(prior=priors.Smooth(2.0, weight=1.0)),
    "edges": image(prior=priors.TotalVariation()),
    "weight map": lambda device: image(prior=priors.TotalVariation(torch.full((24, 24), 10.0).to(device)))(device),
    "penalty": image(6, prior=priors.Penalty(lambda x: x.diff().square().sum(), 100.0)),
    "denoiser": image(prior=priors.Denoiser(lambda x: (x + x.roll(1, 0) + x.roll(-1, 0)) / 3, 0.5), max_cycles=12),
    "phases": lambda device: image(prior=priors.Phases(torch.tensor([0.0, 1]).to(device)), max_cycles=3)(device),
    **{name: image(4, method=name, max_cycles=5) for name in ("lk", "sdk", "irgnk")},
    **{f"alpha {alpha}": image(4, alpha=alpha, max_cycles=5) for alpha in (0.1, "hanke")},
    "smooth layer": layer(priors.Smooth(2.0, weight=1.0)),
    "edge layer": layer(priors.TotalVariation(5.0)),
    "batch": batch(),
    "batch with outliers": batch(delta=2.0, loss="huber", missing="omit", bounds=(0, None)),
    "batch of counts": batch(True, loss="poisson"),
    "layers": network(lambda: nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1))),
    "convolutions": network(lambda: nn.Sequential(nn.Conv1d(1, 4, 2), nn.Tanh(), nn.Conv1d(4, 1, 1))),
    "awkward fit": awkward,
    "simulator": simulated,
    "emk": emission,
    "projection": projection,
}


@pytest.mark.parametrize("name", CASES)
def test_a_feature_gives_the_answer_of_the_cpu(name):
    expected = CASES[name](torch.device("cpu"))
    torch.manual_seed(0)
    with rules():
        found = CASES[name](DEVICE)
    for own, other in zip(found, expected, strict=True):
        assert own.device.type == DEVICE.type and (own.cpu() - other).norm() <= 0.05 * other.norm()


def test_a_run_is_stored_resumed_and_drawn(tmp_path):
    problem, options = blurred(DEVICE), {"noise_std": 0.05, "prior": priors.TotalVariation(10.0)}
    with rules():
        solve(*problem, **options, checkpoint=tmp_path / "run", max_cycles=8)
        resumed = solve(*problem, **options, checkpoint=tmp_path / "run", resume=True)
        resumed.save(tmp_path / "result")
        assert torch.allclose(Result.load(tmp_path / "result").x.cpu(), solve(*problem, **options).x.cpu(), atol=0.01)
        assert plots.plot_residuals(solve(*decay(DEVICE)), grid=torch.arange(70.0).to(DEVICE)).axes
        assert check_derivatives(problem[0][0], problem[2])


def test_gradients_through_convolutions_in_tf32():
    kernel, data = torch.ones(1, 1, 3, 3) / 9, 1 + 0.1 * torch.randn(1, 26, 26)

    def gradient(device):
        own, weights = data.to(device).requires_grad_(), kernel.to(device)
        options = {"noise_std": 0.1, "prior": priors.Smooth(2.0, weight=1.0), "differentiable": True}
        x = solve([lambda x: conv2d(x, weights, padding=1)], [own], 0 * own.detach(), **options).x
        return torch.autograd.grad(x.square().sum(), own)[0].cpu()

    with rules(tf32=pretend_device.CONVOLUTIONS if IS_PRETENCE else ()):
        found = gradient(DEVICE)
    assert found.dist(expected := gradient("cpu")) < 0.02 * expected.norm()
