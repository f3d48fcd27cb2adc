"""`start=` changes where a run begins, and not what it minimizes."""

import pytest
import torch
from systems import F64, blurred, close, large_blur

from torchlmk import Result, priors, solve

PRIORS = [priors.Smooth(), priors.TotalVariation(), [priors.TotalVariation(), priors.Sparse()]]


@pytest.mark.parametrize("make", [blurred, large_blur])
@pytest.mark.parametrize("prior", PRIORS, ids=repr)
def test_from_its_own_answer_and_weight_a_run_ends_at_once(make, prior):
    system = make(2)
    first = solve(*system.problem, delta=system.delta, prior=prior)
    again = solve(*system.problem, delta=system.delta, prior=first.prior, start=first)
    assert again.converged and again.cycles <= 8
    # The two are less than one standard error apart.
    changes = (model(again.x) - model(first.x) for model in system.models)
    assert (
        sum(one.square().sum() * one.numel() / delta**2 for one, delta in zip(changes, system.delta, strict=True)) < 1
    )


@pytest.mark.parametrize("prior", PRIORS[:2], ids=repr)
@pytest.mark.parametrize("factor", [1.0, 0.03, 30.0])
def test_a_search_from_an_earlier_weight_is_as_good_whatever_the_noise_was_then(prior, factor):
    earlier, system = large_blur(2, noise=0.02 * factor), large_blur(2)
    start = solve(*earlier.problem, delta=earlier.delta, prior=prior)
    cold, warm = (solve(*system.problem, delta=system.delta, prior=prior, start=one) for one in (None, start))
    assert warm.converged and system.error(warm.x) < 1.15 * system.error(cold.x)
    assert warm.cycles < cold.cycles or factor != 1


@pytest.mark.parametrize("size", [40, 600])
def test_x0_stays_the_centre(size):
    seen, x0 = size * 3 // 4, torch.full((size,), 0.5, dtype=F64)
    gains = torch.logspace(0, -3, seen, dtype=F64)
    data = gains * 2 + 0.1 * torch.randn(seen)
    result = solve([lambda x: gains * x[:seen]], [data], x0, noise_std=0.1, start=x0 + 4)
    assert result.weight > 0
    close(result.x[seen:], x0[seen:], 0.02)


def test_a_fit_ends_in_the_basin_of_its_start():
    times = torch.linspace(0, 10, 80, dtype=F64)
    problem = [lambda p: (p["rate"] * times).cos()], [(3 * times).cos()], {"rate": 1.0}
    assert solve(*problem, start={"rate": -3.05}).x["rate"].item() == pytest.approx(-3)


def test_sweeps_begin_at_the_start():
    system = blurred(2)
    options = {"delta": system.delta, "alpha": 0.01, "max_cycles": 2}
    start = system.truth / 2
    close(solve(*system.problem, start=start, **options).x, solve(system.models, system.data, start, **options).x)


def test_a_saved_module_is_a_start(tmp_path):
    inputs = torch.randn(30, 3)
    problem = [lambda module: module(inputs)], [inputs.sum(1, keepdim=True)], torch.nn.Linear(3, 1)
    solve(*problem).save(tmp_path / "fit.pt")
    result = solve(*problem, start=Result.load(tmp_path / "fit.pt"), max_cycles=0)
    close(result.x.weight.detach(), torch.ones(1, 3), 1e-4)


def test_a_run_with_a_start_resumes(tmp_path):
    system = large_blur(2)
    options = {"delta": system.delta, "prior": priors.TotalVariation(), "start": system.truth / 2}
    whole = solve(*system.problem, **options)
    for cycles in (1, 5, 1000):
        result = solve(*system.problem, checkpoint=tmp_path / "run.pt", resume=True, max_cycles=cycles, **options)
    assert torch.equal(result.x, whole.x)


@pytest.mark.parametrize(
    ("start", "text"),
    [
        (torch.zeros(50), "interpolate"),
        ({"a": torch.zeros(100)}, "form of x0"),
        (torch.full((100,), torch.nan), "finite"),
        (-torch.ones(100), "Clamp start"),
    ],
)
def test_bad_starts(start, text):
    with pytest.raises(ValueError, match=text):
        solve(*blurred().problem, noise_std=0.01, bounds=(0, None), start=start)
