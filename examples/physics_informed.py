"""A network that solves −Δu = 2π² sin(πx) sin(πy) on the unit square, with u = 0 on the boundary."""

import torch
from torch import nn

from torchlmk import LMKOptimizer


def exact(points):
    return torch.sin(torch.pi * points).prod(dim=1, keepdim=True)


def laplacian(network, points):
    points = points.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(network(points).sum(), points, create_graph=True)
    second = [torch.autograd.grad(gradient[:, k].sum(), points, create_graph=True)[0][:, k] for k in range(2)]
    return sum(second)[:, None]


def main(steps=150):
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(2, 15), nn.Tanh(), nn.Linear(15, 1)).double()
    grid = torch.cartesian_prod(*[torch.linspace(0, 1, 16, dtype=torch.float64)] * 2)
    on_boundary = ((grid == 0) | (grid == 1)).any(dim=1)
    interior, boundary = grid[~on_boundary], grid[on_boundary]

    def residual():
        return {
            "interior": laplacian(network, interior) + 2 * torch.pi**2 * exact(interior),
            "boundary": 20 * network(boundary),
        }

    optimizer = LMKOptimizer(network.parameters())
    for _ in range(steps):
        optimizer.step(residual)
    unseen = torch.rand(1000, 2, dtype=torch.float64)
    return (network(unseen) - exact(unseen)).abs().max().item()


if __name__ == "__main__":
    print(f"Largest error on unseen points: {main():.1e}")
