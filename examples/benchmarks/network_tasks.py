"""Functions that small networks are fitted to."""

import itertools

import torch
from torch import nn

# The number of points, the target and the widths of the layers.
TASKS = {
    "sinc": (20_000, lambda x: torch.sinc(10 * x[:, 0]), (1, 20, 1)),
    "four_inputs": (
        8000,
        lambda x: torch.sin(3 * x[:, 0] * x[:, 1]) + torch.exp(-4 * x[:, 2] ** 2) * x[:, 3],
        (4, 64, 64, 1),
    ),
    "ripples": (8000, lambda x: torch.sin(6 * x[:, 0] * x[:, 1]) * torch.cos(5 * x[:, 0]), (2, 40, 40, 40, 1)),
}


class Task:
    def __init__(self, name, seed, device="cpu"):
        count, target, self.widths = TASKS[name]
        self.seed = seed
        self.inputs = torch.rand(count, self.widths[0], generator=torch.Generator().manual_seed(seed)) * 2 - 1
        self.inputs = self.inputs.to(device)
        self.targets = target(self.inputs)[:, None]
        self.batches = list(zip(self.inputs.split(1000), self.targets.split(1000), strict=True))

    def model(self):
        torch.manual_seed(self.seed)
        layers = [layer for sizes in itertools.pairwise(self.widths) for layer in (nn.Linear(*sizes), nn.Tanh())]
        return nn.Sequential(*layers[:-1])

    def measure(self, model):
        with torch.no_grad():
            error = nn.functional.mse_loss(model(self.inputs), self.targets).item()
        return error <= 1e-4, error
