"""Small problems with known answers, and the method written out with dense matrices."""

from itertools import pairwise
from typing import NamedTuple

import torch
from torch.autograd.functional import jacobian

from torchlmk import LMKOptimizer, Status

F64 = torch.float64


class System(NamedTuple):
    models: list
    data: list
    delta: list
    start: torch.Tensor
    truth: torch.Tensor

    @property
    def problem(self):
        return self.models, self.data, self.start

    def error(self, x):
        return float((x.detach() - self.truth).norm() / self.truth.norm())


def close(actual, expected, tolerance=1e-10):
    """Assert agreement relative to the largest expected entry."""
    actual, expected = actual.detach(), expected.detach()
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance * float(expected.abs().max()))


def with_noise(models, start, truth, noise, generator):
    data, delta = [], []
    for model in models:
        exact = model(truth)
        error = torch.randn(exact.shape, generator=generator, dtype=F64)
        delta.append(noise * float(exact.norm()))
        data.append(exact + error * (delta[-1] / error.norm()))
    return System(models, data, delta, start, truth)


def nonlinear(rows=(3, 1, 5), unknowns=6, noise=0.01, bend=0.2, seed=0):
    """F_i(x) = z + bend·sin(z) with z = A_i x and ‖A_i‖ = 1, so that C ≤ 1 + bend."""
    generator = torch.Generator().manual_seed(seed)
    matrices = [torch.randn(count, unknowns, generator=generator, dtype=F64) for count in rows]
    matrices = [matrix / torch.linalg.matrix_norm(matrix, 2) for matrix in matrices]
    models = [lambda x, a=a: a.to(x) @ x + bend * torch.sin(a.to(x) @ x) for a in matrices]
    truth = torch.randn(unknowns, generator=generator, dtype=F64)
    return with_noise(models, torch.zeros(unknowns, dtype=F64), truth, noise, generator)


def blurred(blocks=1, noise=0.01, seed=0, interleaved=True):
    """An ill-posed deconvolution."""
    grid, sensors = torch.linspace(0, 1, 100, dtype=F64), torch.linspace(0, 1, 240, dtype=F64)
    kernel = torch.exp(-(((sensors[:, None] - grid) / 0.06) ** 2)) / len(grid)
    parts = [kernel[i::blocks] for i in range(blocks)] if interleaved else kernel.chunk(blocks)
    truth = torch.sin(torch.pi * grid) + torch.exp(-(((grid - 0.7) / 0.06) ** 2))
    models = [lambda x, a=a: a.to(x) @ x for a in parts]
    return with_noise(models, torch.zeros_like(grid), truth, noise, torch.Generator().manual_seed(seed))


def large_blur(blocks=1, noise=0.02, side=28):
    """A picture with too many unknowns for a matrix."""
    grid = torch.linspace(-1, 1, side, dtype=F64)
    kernel = torch.softmax(-(((grid[:, None] - grid) * side / 3) ** 2), 1)
    truth = (grid[:, None] ** 2 + grid.abs() < 0.6) + 0.5 * (grid > 0.2).double()
    models = [lambda x, rows=kernel[k::blocks]: rows @ x @ kernel.T for k in range(blocks)]
    return with_noise(models, 0 * truth, truth, noise, torch.Generator().manual_seed(0))


def coils(dtype=F64):
    """Four smooth profiles, each under every fifth Fourier coefficient, at low noise: they tell different things."""
    grid, lines = torch.linspace(0, 1, 1024, dtype=F64), [1, 2, 3, *range(0, 512, 5)]
    profiles = torch.exp(-(((grid - torch.tensor([[0.0], [0.3], [0.7], [1.0]])) / 0.7) ** 2))
    models = [lambda x, p=p: torch.view_as_real(torch.fft.rfft(p.to(x) * x)[lines]).flatten() for p in profiles]
    generator = torch.Generator().manual_seed(0)
    truth = (torch.sin(9 * grid) + 0.3 * torch.randn(1024, generator=generator, dtype=F64)).clamp(-1, 1)
    system = with_noise(models, torch.zeros_like(grid), truth, 1e-4, generator)
    return system._replace(data=[y.to(dtype) for y in system.data], start=system.start.to(dtype))


def dense_step(function, x, alpha, gram=None):
    """−(AᵀA + αG)⁻¹ Aᵀr for the residual `function`."""
    residual = function(x).detach().flatten()
    matrix = jacobian(lambda z: function(z).flatten(), x.detach()).reshape(len(residual), -1)
    gram = torch.eye(x.numel(), dtype=x.dtype) if gram is None else gram
    return -torch.linalg.solve(matrix.T @ matrix + alpha * gram, matrix.T @ residual).view_as(x)


def flat(parameters):
    return torch.cat([parameter.detach().reshape(-1) for parameter in parameters])


def dense_module_step(module, residual_of, alpha):
    """The parameters of `module` after one step on `residual_of()`, from one plain backward pass for each row."""
    parameters = [parameter for parameter in module.parameters() if parameter.requires_grad]
    residual = residual_of().flatten()
    rows = [torch.autograd.grad(entry, parameters, retain_graph=True, materialize_grads=True) for entry in residual]
    matrix = torch.stack([flat(row) for row in rows]).double()
    gram = matrix @ matrix.T + alpha * torch.eye(len(matrix), dtype=F64)
    return flat(parameters) - (matrix.T @ torch.linalg.solve(gram, residual.detach().double())).to(parameters[0])


def start(system, kind=LMKOptimizer, **options):
    x = system.start.clone().requires_grad_()
    return x, kind([x], **{"num_equations": len(system.models), "delta": system.delta} | options)


def advance(optimizer, system, steps=1):
    (x,) = optimizer.param_groups[0]["params"]
    for _ in range(steps):
        optimizer.step(lambda: system.models[optimizer.index](x) - system.data[optimizer.index])


def network(*widths, dtype=F64, seed=0):
    torch.manual_seed(seed)
    layers = [layer for a, b in pairwise(widths) for layer in (torch.nn.Linear(a, b), torch.nn.Tanh())]
    return torch.nn.Sequential(*layers[:-1]).to(dtype)


def samples(count, inputs, outputs=1, dtype=F64):
    points = torch.rand(count, inputs, generator=torch.Generator().manual_seed(1), dtype=dtype) * 2 - 1
    return points, torch.sin(2 * points.sum(1, keepdim=True) + torch.arange(outputs))


def in_a_loop(models, data, start, cycles=300, **options):
    """The optimizer, after a loop that ends with the run or after so many `cycles`."""
    x = start.clone().requires_grad_()
    optimizer = LMKOptimizer([x], num_equations=len(models), **options)
    while optimizer.status is Status.RUNNING and optimizer.cycle < cycles:
        optimizer.step(lambda: models[optimizer.index](x) - data[optimizer.index])
    return optimizer
