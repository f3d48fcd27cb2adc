"""The noise level that one equation shows, with its matrix and without."""

import first_kind
import numpy as np
import pytest
import torch

from torchlmk import LMKOptimizer
from torchlmk.rules.variance import level_along, tsvd_estimates


def measured(kind, share, rows):
    matrix, truth = kind(256)
    matrix = matrix[:: 256 // rows]
    noise = share * np.sqrt(np.mean((matrix @ truth) ** 2)) * np.random.default_rng(0).standard_normal(rows)
    return matrix, matrix @ truth + noise, np.sqrt(np.mean(noise**2))


def by_matrix(matrix, data):
    left, singular, _ = np.linalg.svd(matrix, full_matrices=False)
    found = level_along(
        tsvd_estimates(singular**2, (data @ left) ** 2, 0.0, len(data), singular[0] ** 2), is_given=False
    )
    return found.found and found.found**0.5


def by_products(matrix, data):
    x = torch.zeros(matrix.shape[1], dtype=torch.float64, requires_grad=True)
    optimizer = LMKOptimizer([x], delta="auto")
    optimizer.step(lambda: torch.from_numpy(matrix) @ x - torch.from_numpy(data))
    return (optimizer.estimate().noise_std or [None])[0]


@pytest.mark.parametrize("find", [by_matrix, by_products])
@pytest.mark.parametrize("share", [1e-5, 1e-2])
@pytest.mark.parametrize("kind", [first_kind.shaw, first_kind.baart, first_kind.wing, first_kind.box_and_peak])
def test_it_is_that_of_the_noise_drawn_however_wide_the_gaps_in_the_spectrum(kind, share, find):
    matrix, data, std = measured(kind, share, 128)
    assert find(matrix, data) == pytest.approx(std, rel=0.15)


@pytest.mark.parametrize("find", [by_matrix, by_products])
def test_an_invertible_model_with_signal_in_every_direction_shows_none(find):
    assert find(*measured(first_kind.abel, 1e-7, 128)[:2]) is None
