"""How often a right model with the right noise gets a caution.

python examples/benchmarks/false_alarms.py
"""

import first_kind
import numpy as np
import torch

from torchlmk import priors, solve

TIMES = torch.linspace(0, 3, 40, dtype=torch.float64)
GRID = np.linspace(-1, 1, 32)
KERNEL = torch.softmax(-torch.from_numpy((GRID[:, None] - GRID) / 0.1).square(), 1)


def decay(p):
    return p[0] * (-TIMES / p[1]).exp() + p[2]


def fit(draws, **options):
    stds = 0.02 + 0.02 * TIMES.numpy() if "delta" in options else 0.05
    options |= {} if options.pop("is_unstated", False) else {"noise_std": [stds]}
    return solve([decay], [decay([3, 1.5, 0.5]).numpy() + stds * draws.standard_normal(40)], [1, 1, 0], **options)


def counts(draws):
    return solve([decay], [draws.poisson(decay([20, 0.5, 1]))], [10, 1, 1], loss="poisson")


def field(draws, is_given=True, **options):
    matrix, truth = draws.choice(first_kind.TUNING)(100)
    std = draws.choice([0.001, 0.01, 0.05]) * np.sqrt(np.mean((matrix @ truth) ** 2))
    options |= {"noise_std": std} if is_given else {"delta": "auto"}
    data = matrix @ truth + std * draws.standard_normal(100)
    return solve([lambda x: torch.from_numpy(matrix) @ x], [data], 0 * truth, **options)


def image(draws, **options):
    truth = torch.from_numpy(1.0 * (np.hypot(GRID[:, None] - draws.uniform(-0.3, 0.3), GRID) < draws.uniform(0.3, 0.6)))
    data = (KERNEL @ truth @ KERNEL.T).numpy() + 0.02 * draws.standard_normal(truth.shape)
    return solve([lambda x: KERNEL @ x @ KERNEL.T], [data], 0 * truth, noise_std=0.02, **options)


FAMILIES = {
    "A fit, with its level": (200, fit, {}),
    "A fit, with no level": (200, fit, {"is_unstated": True}),
    "A fit, with errors up to a factor": (200, fit, {"delta": "auto"}),
    "A fit to counts": (200, counts, {}),
    "Classical equations": (200, field, {}),
    'The same, `delta="auto"`': (200, field, {"is_given": False}),
    "The same, `Smooth`": (100, field, {"prior": priors.Smooth()}),
    "Blurred discs": (60, image, {}),
    "The same, `TotalVariation`": (40, image, {"prior": priors.TotalVariation()}),
}


def main():
    print("| Problems | Runs | With a caution |\n|---|---|---|")
    for name, (count, run, options) in FAMILIES.items():
        cautions = [run(np.random.default_rng(seed), **options).cautions for seed in range(count)]
        print(
            f"| {name} | {count} | {sum(map(bool, cautions)) / count:.1%} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
