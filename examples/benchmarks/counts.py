"""`loss="poisson"` against MLEM, which for a blur is Richardson-Lucy, stopped by the truth.

python examples/benchmarks/counts.py
"""

import itertools

import numpy as np
import scipy.sparse as sp
from skimage import data, transform

from torchlmk import Simulator, priors, solve

SIDE, VIEWS, MOST_STEPS = 48, 48, 500


def picture(name):
    if name == "discs":
        across, down = np.meshgrid(*[np.linspace(-1, 1, SIDE)] * 2)
        discs = (0, 0, 0.8, 1), (-0.3, 0.2, 0.2, 3), (0.35, -0.3, 0.12, 4), (0.2, 0.4, 0.2, -0.8)
        return sum(value * (np.hypot(across - a, down - b) < radius) for a, b, radius, value in discs)
    return transform.resize(getattr(data, name)().astype(float), (SIDE, SIDE), anti_aliasing=True)


def emission():
    """Each pixel is shared between the two nearest cells of the detector."""
    across, down = np.meshgrid(*[np.arange(SIDE) - (SIDE - 1) / 2] * 2)
    angles = np.arange(VIEWS)[:, None] * np.pi / VIEWS
    places = (
        across.ravel() * np.cos(angles) + down.ravel() * np.sin(angles) + SIDE * (0.75 + 1.5 * angles * VIEWS / np.pi)
    )
    cells, pixels = np.floor(places).astype(int), np.tile(np.arange(SIDE**2), 2 * VIEWS)
    shares = np.append(1 - (places - cells), places - cells)
    matrix = sp.csr_array((shares, (np.append(cells, cells + 1), pixels)))
    return matrix[matrix.sum(1) > 0]


def blur():
    weights = np.exp(-(((np.arange(SIDE)[:, None] - np.arange(SIDE)) / 1.5) ** 2) / 2)
    weights = sp.csr_array(np.where(weights > 1e-3, weights, 0) / weights.sum(1).max())
    return sp.csr_array(sp.kron(weights, weights))


def least_error_of_mlem(matrix, counts, truth):
    x, errors, sums = np.ones(truth.size), [], matrix.sum(0)
    for _ in range(MOST_STEPS):
        x = x * (matrix.T @ (counts / (matrix @ x).clip(min=1e-300))) / sums
        errors.append(np.linalg.norm(x - truth.ravel()))
    return min(errors) / np.linalg.norm(truth)


def ours(matrix, counts, truth, prior):
    model = Simulator(lambda x: matrix @ x.ravel(), lambda x, w: (w @ matrix).reshape(x.shape))
    start = np.full_like(truth, counts.sum() / matrix.sum())
    result = solve([model], [counts], start, loss="poisson", bounds=(0, None), prior=prior)
    status = "" if result.converged else f", {result.status}"
    return f"{np.linalg.norm(result.x.numpy() - truth) / np.linalg.norm(truth):.3f}{status}, {result.cycles}"


def main():
    print("| Problem | Mean count | MLEM at its best | `TotalVariation`, cycles | `Smooth`, cycles |")
    print("|---" * 5 + "|")
    problems = [(kind, name) for kind in (emission, blur) for name in ("discs", "camera", "shepp_logan_phantom")]
    for (kind, name), mean in itertools.product(problems, (2, 10)):
        matrix, truth = kind(), picture(name)
        truth *= mean / (matrix @ truth.ravel()).mean()
        counts = np.random.default_rng(mean).poisson(matrix @ truth.ravel())
        cells = (ours(matrix, counts, truth, prior) for prior in (priors.TotalVariation(), priors.Smooth()))
        row = (
            f"{kind.__name__}, {name.split('_')[-1]}",
            mean,
            f"{least_error_of_mlem(matrix, counts, truth):.3f}",
            *cells,
        )
        print("|", " | ".join(map(str, row)), "|", flush=True)


if __name__ == "__main__":
    main()
