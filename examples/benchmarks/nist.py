"""Certified digits on NIST's nonlinear regression problems, with default options.

python examples/benchmarks/nist.py [FOLDER]
"""

import os
import re
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import cos, exp, pi, sin

from torchlmk import solve


def _rational(degree):
    def model(b, x):
        powers = x[:, None] ** torch.arange(degree + 1)
        return powers @ b[: degree + 1] / (1 + powers[:, 1:] @ b[degree + 1 :])

    return model


def _saturation(b, x):
    return b[0] * (1 - exp(-b[1] * x))


def _enso(b, x):
    waves = ((b[1], b[2], 12), (b[4], b[5], b[3]), (b[7], b[8], b[6]))
    return b[0] + sum(c * cos(2 * pi * x / period) + s * sin(2 * pi * x / period) for c, s, period in waves)


def _chwirut(b, x):
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _gauss(b, x):
    return b[0] * exp(-b[1] * x) + sum(b[k] * exp(-(((x - b[k + 1]) / b[k + 2]) ** 2)) for k in (2, 5))


def _lanczos(b, x):
    return sum(b[k] * exp(-b[k + 1] * x) for k in (0, 2, 4))


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    **{f"Gauss{k}": _gauss for k in (1, 2, 3)},
    "Hahn1": _rational(3),
    "Kirby2": _rational(2),
    **{f"Lanczos{k}": _lanczos for k in (1, 2, 3)},
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[:, 0] * exp(-b[2] * x[:, 1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - torch.arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _rational(3),
}


class Problem(NamedTuple):
    model: object
    data: torch.Tensor
    starts: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray

    def digits(self, estimate):
        """The fewest correct digits of any parameter; the certified values have eleven."""
        return float(-np.log10(max(np.abs(np.asarray(estimate) / self.certified - 1).max(), 1e-11)))


def load(folder, name):
    lines = (Path(folder) / f"{name}.dat").read_text().splitlines()
    values = np.array([line.split("=")[1].split() for line in lines[:60] if re.match(r"\s*b\d+ *=", line)], float)
    table = torch.from_numpy(np.loadtxt(lines[60:]))
    predictors, response = table[:, 1:].squeeze(1), table[:, 0].log() if name == "Nelson" else table[:, 0]
    return Problem(lambda b: MODELS[name](b, predictors), response, values[:, :2].T, values[:, 2], values[:, 3])


def main(folder):
    names, reached = [name for name in MODELS if (Path(folder) / f"{name}.dat").exists()], 0
    print("| Problem | Start 1: digits | cycles | Start 2: digits | cycles |\n|---|---|---|---|---|")
    for name in names:
        problem, cells = load(folder, name), [name]
        for start in problem.starts:
            result = solve([problem.model], [problem.data], start, progress=False)
            reached += problem.digits(result.x) >= 4
            cells += [
                f"{problem.digits(result.x):.1f}",
                f"{result.cycles}{'' if result.converged else f' ({result.status})'}",
            ]
        print("|", " | ".join(cells), "|")
    print(f"\n{reached} of {2 * len(names)} runs reach four digits in every parameter.")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else Path(os.environ.get("TORCHLMK_DATA", "../shared/data")) / "nist")
