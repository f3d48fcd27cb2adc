"""What `differentiable=True` costs, in the forward and in the backward pass."""

import time
from functools import partial

import batches
import torch

from torchlmk import priors, solve, solve_batch


def deblurring(prior):
    grid = torch.linspace(-1, 1, 48, dtype=torch.float64)
    blur = torch.softmax(-(((grid[:, None] - grid) / 0.08) ** 2), 1)
    truth = (grid[:, None].hypot(grid) < 0.6).double() - 0.5 * ((grid[:, None] - 0.2).abs() + grid.abs() < 0.25)
    noise = torch.randn(48, 48, generator=torch.Generator().manual_seed(0))
    call = partial(solve, [lambda x: blur @ x @ blur.T], x0=0 * blur, noise_std=0.02, prior=prior)
    return call, blur @ truth @ blur.T + 0.02 * noise


def decays():
    data, start, std = batches.make(batches.decay, batches.COUNT)
    return partial(solve_batch, [lambda p: batches.decay(p, torch)], x0=start[None], noise_std=std), torch.tensor(data)


def seconds(call, data):
    clock = [time.process_time()]
    for differentiable in False, True:
        x = call([data.requires_grad_(differentiable)], differentiable=differentiable, progress=False).x
        clock.append(time.process_time())
    x.square().sum().backward()
    return torch.tensor([*clock, time.process_time()], dtype=torch.float64).diff()


def table():
    problems = {
        "Deblurring 48², no prior": deblurring(None),
        "The same under `Smooth`": deblurring(priors.Smooth()),
        "The same under `TotalVariation`": deblurring(priors.TotalVariation()),
        "10,000 decays": decays(),
    }
    lines = ["| Problem | A plain call, s | With `differentiable=True` | Its backward pass |", "|---" * 4 + "|"]
    for name, problem in problems.items():
        medians = torch.stack([seconds(*problem) for _ in range(3)]).median(0).values
        lines.append(f"| {name} | {' | '.join(f'{took:.3f}' for took in medians)} |")
    return "\n".join(lines)


if __name__ == "__main__":
    print(table())
