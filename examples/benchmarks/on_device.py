"""Images, batches and networks on one device, in float32, each against a peer in plain torch: see docs/devices.md.

python examples/benchmarks/on_device.py --device cuda [--scale 1]
"""

import argparse
import itertools
from functools import partial
from types import SimpleNamespace

import batches
import numpy as np
import torch
from network_tasks import Task

from torchlmk import LMKOptimizer, priors, solve
from torchlmk.devices import clock


def timed(device, work):
    """The second of two runs, so that kernels have been loaded."""
    work()
    started, outcome = clock(device), work()
    return f"{clock(device) - started:.2f} s, {outcome}"


def images(device, scale):
    """LBFGS cannot stop by itself, so the truth stops it at its best iterate."""
    side, draws = round(512 * scale**0.5), torch.Generator().manual_seed(0)
    grid = torch.linspace(-1, 1, side)
    truth = (grid[:, None].hypot(grid) < 0.6).float() + (grid[:, None].hypot(grid - 0.2) < 0.15)
    blur = torch.softmax(-(((grid[:, None] - grid) * side / 8) ** 2), 1)
    data = blur @ truth @ blur.T + 0.02 * torch.randn(side, side, generator=draws)
    truth, blur, data = (part.to(device) for part in (truth, blur, data))

    def model(x):
        return blur @ x @ blur.T

    def error(x):
        return ((x.detach() - truth).norm() / truth.norm()).item()

    def ours(prior):
        return f"error {error(solve([model], [data], 0 * data, noise_std=0.02, prior=prior, progress=False).x):.3f}"

    def peer():
        x, best = torch.zeros_like(data, requires_grad=True), np.inf
        optimizer = torch.optim.LBFGS([x], max_iter=1, max_eval=20, history_size=10, line_search_fn="strong_wolfe")
        while (reached := error(x)) < best:
            best = reached
            optimizer.step(partial(backward, optimizer, lambda: (model(x) - data).square().sum()))
        return f"error {best:.3f}"

    yield f"Deblurring {side}²", timed(device, partial(ours, None)), f"LBFGS: {timed(device, peer)}"
    yield "The same under `TotalVariation`", timed(device, partial(ours, priors.TotalVariation())), ""


def backward(optimizer, loss):
    optimizer.zero_grad()
    (value := loss()).backward()
    return value


def fits(device, scale):
    constants = {id(one): torch.tensor(one).float().to(device) for one in batches.CONSTANTS}
    lib, count = SimpleNamespace(asarray=lambda one: constants[id(one)], exp=torch.exp), round(100_000 * scale)
    for model in batches.MODELS:
        data, start, std = batches.make(model, count, is_messy=True)

        def run(solver, model=model, data=data, start=start, std=std):
            x = solver(lambda p, _: model(p, lib), torch.tensor(data).float().to(device), start, std)
            return f"median χ² {np.median(np.nansum((model(x.T[..., None], np) - data) ** 2, 1)) / std**2:.1f}"

        own, peer = (timed(device, partial(run, solver)) for solver in (batches.ours, batches.plain))
        yield f"{count:,} fits, {model.__name__}", own, f"Plain Levenberg-Marquardt: {peer}"


def networks(device, scale):
    """To a mean squared error of 10⁻⁴, or until the time is up."""

    def train(task, make_optimizer):
        model, deadline = task.model().to(device), clock(device) + 10 * scale
        optimizer = make_optimizer(model.parameters())
        loss = getattr(optimizer, "loss", torch.nn.functional.mse_loss)
        for inputs, targets in itertools.cycle(task.batches):
            backward(optimizer, partial(loss, model(inputs), targets))
            optimizer.step()
            if inputs is task.batches[-1][0] and ((found := task.measure(model))[0] or clock(device) > deadline):
                return f"error {found[1]:.1e}"

    for name in "four_inputs", "ripples":
        task = Task(name, 0, device)
        own = timed(device, partial(train, task, partial(LMKOptimizer, num_equations=len(task.batches))))
        peer = timed(device, partial(train, task, partial(torch.optim.Adam, lr=0.01)))
        yield f"Network, {name}", own, f"Adam: {peer}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on the pixels, the fits and the time limit")
    arguments = parser.parse_args()
    print("| Problem | torchlmk | Peer |\n|---|---|---|")
    for race in images, fits, networks:
        for row in race(arguments.device, arguments.scale):
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
