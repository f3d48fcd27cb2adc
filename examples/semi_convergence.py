"""Without loping, the error falls and then grows again as the noise is fitted. With it, the run stops in time.

python examples/semi_convergence.py [PICTURE]
"""

import sys

import torch
from matplotlib.figure import Figure

from torchlmk import compare


def main(picture="semi_convergence.png"):
    torch.manual_seed(0)
    grid = torch.linspace(0, 1, 200, dtype=torch.float64)
    blur = torch.exp(-(grid[:, None] - grid).abs() / 0.05) / 20
    truth = torch.sin(torch.pi * grid) + torch.exp(-(((grid - 0.7) / 0.05) ** 2))
    models = [lambda x, rows=blur[i::4]: rows @ x for i in range(4)]
    data = [model(truth) + 0.01 * torch.randn(50) for model in models]
    runs = {"without loping": {"max_cycles": 100}, "with loping": {"noise_std": 0.01, "tau": 1.2}}
    comparison = compare(models, data, torch.zeros_like(truth), runs, truth=truth, alpha=0.03, progress=False)

    figure = Figure(figsize=(9, 3.2), layout="constrained")
    errors, iterates = figure.subplots(1, 2)
    for name, path in comparison.errors.items():
        errors.semilogy(path, marker="o", markevery=[len(path) - 1], label=name)
        iterates.plot(grid, comparison.results[name].x, linewidth=1.2)
    iterates.plot(grid, truth, "k--", linewidth=1, label="truth")
    errors.set(xlabel="cycle", ylabel="relative error")
    iterates.set(xlabel="position", ylabel="last iterate")
    errors.legend()
    iterates.legend()
    figure.savefig(picture, dpi=90)
    return comparison


if __name__ == "__main__":
    print(main(*sys.argv[1:]))
