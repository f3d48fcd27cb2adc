"""A simulator in NumPy and SciPy: the absorption c of −u'' + c u = f, from u for several sources f."""

import numpy as np
from scipy.linalg import solveh_banded

from torchlmk import Simulator, check_derivatives, solve

SIZE = 100
GRID = np.linspace(0, 1, SIZE + 2)[1:-1]


def solve_equation(absorption, source):
    stiffness = (SIZE + 1) ** 2
    return solveh_banded([np.full(SIZE, -stiffness), 2 * stiffness + absorption], source)


def experiment(source):
    return Simulator(
        forward=lambda c: solve_equation(c, source),
        adjoint=lambda c, w: -solve_equation(c, source) * solve_equation(c, w),
        derivative=lambda c, v: -solve_equation(c, solve_equation(c, source) * v),
    )


def main():
    sources = [100 * np.exp(-(((GRID - centre) / 0.1) ** 2)) for centre in (0.2, 0.5, 0.8)]
    models = [experiment(source) for source in sources]
    truth, guess = 10 + 30 * np.exp(-(((GRID - 0.6) / 0.15) ** 2)), np.full(SIZE, 10.0)
    print(check_derivatives(models[0], guess))
    noise = 1e-3 * np.random.default_rng(0).standard_normal((3, SIZE))
    data = np.array([solve_equation(truth, source) for source in sources]) + noise
    result = solve(models, data, guess, noise_std=1e-3, tau=1.3, bounds=(0, None))
    return result, np.linalg.norm(result.x.numpy() - truth) / np.linalg.norm(truth)


if __name__ == "__main__":
    print("{}\nRelative error {:.3f}".format(*main()))
