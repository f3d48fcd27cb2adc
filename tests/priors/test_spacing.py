"""Grids that are anisotropic or uneven, against the formulas of finite volumes."""

import numpy as np
import pytest
import torch
from systems import F64, blurred, close, large_blur

from torchlmk import priors, solve

PLACES = np.array([0, 0.1, 0.3, 0.35, 0.8, 1.0, 1.6])


def volumes_and_stiffness(places):
    steps, differences = np.diff(places), np.diff(np.eye(len(places)), axis=0)
    return np.diag((np.append(steps[0], steps) + np.append(steps, steps[-1])) / 2), differences.T / steps @ differences


@pytest.mark.parametrize("first", [0.5, np.arange(7) * 0.5, PLACES, PLACES[::-1].copy()])
@pytest.mark.parametrize("dims", [(0, 2), (2, 0)])
def test_smooth_has_the_penalty_of_finite_volumes(first, dims):
    (own, stiffness), (other, second) = map(
        volumes_and_stiffness,
        (np.sort(abs(first - first[0])) if np.ndim(first) else np.arange(7) * first, np.arange(5) * 2.0),
    )
    volumes = np.kron(own, other)
    operator = volumes + 0.7**2 * (np.kron(stiffness, other) + np.kron(own, second))
    gram, data = (
        operator @ np.linalg.solve(volumes, operator) / volumes.diagonal().mean(),
        torch.randn(7, 2, 5, dtype=F64),
    )
    prior = priors.Smooth(0.7, weight=3.0, dims=dims, spacing=(first, 2.0) if dims[0] == 0 else (2.0, first))
    result = solve([lambda x: x], [data], 0 * data, prior=prior)
    expected = np.linalg.solve(np.eye(35) + 3 * gram, data[:, 1].flatten().numpy())
    close(result.x[:, 1].flatten(), torch.from_numpy(expected), 1e-6)


def test_the_variation_of_a_line_does_not_depend_on_its_spacing():
    x = torch.randn(7, dtype=F64)
    close(priors.TotalVariation(spacing=PLACES).prox(x, 0.3), priors.TotalVariation().prox(x, 0.3), 1e-4)


@pytest.mark.parametrize("second", [4.0, 4.0 * np.arange(6) + np.array([0, 0.01, 0, 0.01, 0, 0])])
def test_an_edge_costs_its_length(second):
    # Cells are four times as wide as they are high, so an edge between rows is four times as long.
    step = (torch.arange(6) < 3).double()[:, None].expand(6, 6)
    prior = priors.TotalVariation(spacing=(1.0, second))
    assert 1 - prior.prox(step, 0.1).max() == pytest.approx(0.1 * 2 / 3, rel=0.02)
    assert 1 - prior.prox(step.T, 0.1).max() == pytest.approx(0.1 / 2 / 3, rel=0.02)


@pytest.mark.parametrize(
    "kind", [priors.Smooth, priors.TotalVariation, lambda **options: priors.Phases([0, 1.5], **options)]
)
def test_the_unit_of_length_does_not_matter(kind):
    system = large_blur(side=16)
    plain, scaled = (
        solve(*system.problem, delta=system.delta, prior=kind(spacing=step), max_cycles=60) for step in (None, 2**-10)
    )
    close(scaled.x, plain.x, 1e-6)


@pytest.mark.parametrize(
    ("spacing", "text"),
    [((1, 2, 3), "3 entries"), ((1, [0, 1]), "2 coordinates"), (0, "above 0"), ((1, [0, 2, 1, 3]), "rise or fall")],
)
def test_a_spacing_that_does_not_fit_is_refused(spacing, text):
    with pytest.raises(ValueError, match=text):
        solve([lambda x: x], [np.ones((3, 4))], np.zeros((3, 4)), prior=priors.Smooth(spacing=spacing))


@pytest.mark.parametrize("make", [blurred, large_blur])
def test_the_answer_does_not_depend_on_how_the_rows_are_split(make):
    (model,), (data,), (delta,), start, truth = make()
    answers = [
        solve(
            [lambda x, k=k, count=count: model(x).exp().chunk(count)[k] for k in range(count)],
            (model(truth).exp() + data - model(truth)).chunk(count),
            start,
            noise_std=delta / data.numel() ** 0.5,
            prior=priors.Smooth(),
        ).x
        for count in (1, 4)
    ]
    assert answers[0].dist(answers[1]) < 0.1 * answers[0].dist(truth)
