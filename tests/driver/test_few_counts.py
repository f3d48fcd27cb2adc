"""Counts that are mostly zero, alone or beside other data, against the likelihood itself."""

import intervals
import numpy as np
import pytest
import torch
from scipy.optimize import brentq, minimize
from systems import F64, close

from torchlmk import solve, solve_batch


def both_ways(model, counts, start, **options):
    """The estimates of `solve_batch`, and then those of `solve`."""
    fits = solve_batch([model], [counts], start[None], loss="poisson", **options)
    results = [solve([model], [row], start, loss="poisson", **options) for row in counts]
    assert fits.converged.all() and all(result.converged for result in results)
    return fits.x, torch.stack([result.x for result in results])


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_a_finely_binned_decay_has_the_total_and_the_mean_time_of_its_events(dtype, bounds):
    times = torch.linspace(0, 20, 5000, dtype=dtype)
    counts = torch.poisson(20 * torch.softmax(-times / 2, 0).expand(3, -1))
    counts[0, -1] = 1
    means = counts @ times / counts.sum(1)
    lifetimes = [
        brentq(lambda t, mean=mean: (torch.softmax(-times / t, 0) @ times - mean).item(), 0.1, 9) for mean in means
    ]
    for x in both_ways(
        lambda p: p[0] * torch.softmax(-times / p[1], 0), counts, times.new_tensor([9, 1]), bounds=bounds
    ):
        close(x[:, 0], counts.sum(1), 5e-3)
        close(x[:, 1], times.new_tensor(lifetimes), 5e-3)


def test_the_error_of_a_total_is_its_root_however_fine_the_bins():
    counts = torch.zeros(50_000, dtype=F64).index_fill(0, torch.arange(16), 1)
    result = solve([lambda p: p.expand(50_000) / 50_000], [counts], counts.new_ones(1), loss="poisson")
    assert result.uncertainty().std.item() == pytest.approx(4, rel=0.01)


def test_no_expectation_ends_below_zero():
    design = torch.linspace(0, 1, 30, dtype=F64)[:, None] ** torch.arange(2)
    counts = torch.poisson(2 * design[:, 1].square().expand(6, -1))

    def likeliest(row):
        cost = lambda p: (design.numpy() @ p - row * np.log(abs(design.numpy() @ p) + 1e-99)).sum()  # noqa: E731
        return minimize(cost, [0.5, 0.5], bounds=[(0, None)] * 2, tol=1e-12).x

    right = torch.tensor(np.array([likeliest(row) for row in counts.numpy()]))
    assert (right[:, 0] == 0).sum() >= 3
    for x in both_ways(lambda p: design @ p, counts, design.new_ones(2)):
        assert (x @ design.T).min() > -1e-6
        close(x, right, 0.01)


def test_a_run_resumes_with_its_lower_floors(tmp_path):
    design = torch.linspace(0, 1, 30, dtype=F64)[:, None] ** torch.arange(2)
    problem = [design.matmul], [torch.poisson(4 * design[:, 1] ** 3)], design.new_ones(2)
    whole = solve(*problem, loss="poisson")
    for cycles in range(3, len(whole.history) + 3, 3):
        result = solve(*problem, loss="poisson", checkpoint=tmp_path / "run", resume=True, max_cycles=cycles)
    assert result.converged and torch.equal(result.x, whole.x) and abs(whole.x[0]) < 1e-6


@pytest.mark.parametrize("loss", ["squares", "huber", "cauchy"])
def test_each_equation_has_its_own_loss(loss):
    counts, readings = torch.poisson(intervals.line([20, 1.0])), 1 + 0.1 * torch.randn(20, dtype=F64)
    readings[0] += 0.8
    rho = {"squares": np.square, "huber": lambda r: np.where(abs(r) < 1, r**2, 2 * abs(r) - 1)}

    def cost(p):
        expected, scaled = intervals.line(p), (p[1] - readings.numpy()) / 0.1
        return 2 * (expected - counts * expected.log()).sum() + rho.get(loss, lambda r: np.log1p(r**2))(scaled).sum()

    models = [intervals.line, lambda p: p[1].expand(20)]
    result = solve(models, [counts, readings], counts.new_tensor([5, 2]), loss=["poisson", loss], noise_std=[None, 0.1])
    right = torch.tensor(minimize(cost, [20, 1], method="Nelder-Mead", tol=1e-9).x)
    assert ((result.x - right).abs() < 0.05 * result.uncertainty().std).all()


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"loss": ["poisson"]}, "1 entries, but there are 2"),
        ({"loss": ["poisson", "squares"]}, "equation 1 needs a noise level"),
        ({"loss": ["poisson", "squares"], "noise_std": [1, 1]}, "so does noise_std"),
    ],
)
def test_misuse_is_named(options, text):
    with pytest.raises(ValueError, match=text):
        solve([torch.clone] * 2, [[1.0], [1.0]], [1.0], **options)


@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_the_upper_limit_after_no_events_is_that_of_the_likelihood(bounds):
    """It is where twice the expectation reaches 1.96²."""
    result = solve(
        [lambda p: p * intervals.LINE], [0 * intervals.LINE], intervals.LINE.new_ones(1), loss="poisson", bounds=bounds
    )
    low, high = result.uncertainty().interval(0.95)
    assert abs(low) < 1e-3 and high.item() == pytest.approx(1.92, abs=0.01)
