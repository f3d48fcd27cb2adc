"""How the cycles of the doping experiment depend on l-LMK's α and on l-LK's step size, over several seeds.

Prints the table of docs/doping.md.
"""

import argparse
from collections.abc import Iterator
from statistics import median

import torch

from torchlmk import Status
from torchlmk.priors import Phases
from torchlmk.problems.doping import Experiment, make_experiment


def largest_squared_norm(experiment: Experiment) -> float:
    """max ‖F_i'‖² at the initial guess, in L²: the scale of α."""
    gamma = experiment.initial.clone().requires_grad_()
    gradients = [torch.autograd.grad(model(gamma), gamma)[0] for model in experiment.models]
    return max(float((gradient.square() / experiment.device.weights).sum()) for gradient in gradients)


def settings(scale: float, mesh) -> Iterator[tuple[str, str, dict]]:
    for rule in ("auto", "hanke"):
        yield f'l-LMK, `alpha="{rule}"`', "lmk", {"alpha": rule}
    for factor in (1e-4, 1e-3, 1e-2, 1e-1, 1, 10):
        yield f"l-LMK, α = {factor:g}·max‖F_i'‖²", "lmk", {"alpha": factor * scale}
    for step in (0.3, 1, 3, 5, 10, 30):
        yield f"l-LK, step {step:g}", "lk", {"lr": step}
    yield "l-LMK with `Phases([1, 9])`", "lmk", {"prior": Phases([1, 9], mesh=mesh), "cg_steps": None}


def spread(values: list[float], digits: int = 0) -> str:
    if not values:
        return "-"
    return f"{median(values):.{digits}f} ({min(values):.{digits}f} to {max(values):.{digits}f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--resolution", type=int, default=32)
    parser.add_argument("--max-cycles", type=int, default=250)
    arguments = parser.parse_args()
    experiments = [make_experiment(seed=seed, resolution=arguments.resolution) for seed in range(arguments.seeds)]
    first = experiments[0]
    scale = largest_squared_norm(first)
    print(
        f"max‖F_i'‖² = {scale:.3g}; initial error {first.error(first.initial):.3f}; median (range) of converged runs\n"
    )
    print("| Method | Converged | Cycles | Steps not loped | Final error |\n|---|---|---|---|---|")
    for name, method, options in settings(scale, first.device.mesh):
        results = [e.solve(method, max_cycles=arguments.max_cycles, progress=False, **options) for e in experiments]
        converged = [result for result in results if result.status is Status.CONVERGED]
        cycles = spread([result.cycles for result in converged])
        steps = spread([sum(result.active_steps) for result in converged])
        errors = spread([first.error(result.x) for result in converged], digits=3)
        print(f"| {name} | {len(converged)} of {len(results)} | {cycles} | {steps} | {errors} |", flush=True)


if __name__ == "__main__":
    main()
