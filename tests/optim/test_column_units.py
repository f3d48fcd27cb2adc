"""When `alpha="auto"` gives up the Euclidean metric for the units of the derivative's columns, and when it must not."""

import first_kind
import pytest
import torch
from systems import F64, in_a_loop

from torchlmk import Status


def split(matrix, truth, std, blocks):
    data = matrix @ truth + std * torch.randn(len(matrix), dtype=F64)
    models = [lambda x, rows=matrix[k::blocks]: rows @ x for k in range(blocks)]
    return models, [data[k::blocks] for k in range(blocks)], 0 * truth


@pytest.mark.parametrize("blocks", [1, 2, 4])
def test_the_noise_is_reached_where_the_columns_span_decades(blocks):
    sizes = torch.logspace(0, 4, 40, dtype=F64)
    problem = split(torch.randn(160, 40, dtype=F64) / sizes, sizes * torch.randn(40), 0.05, blocks)
    assert in_a_loop(*problem, cycles=200, noise_std=0.05).converged


def test_unknowns_beyond_the_sensors_are_not_inflated_by_a_slow_run():
    cells, sensors = torch.linspace(0, 1, 100, dtype=F64), torch.linspace(0, 0.6, 300, dtype=F64)
    matrix, truth = (-((sensors[:, None] - cells) / 0.04).square()).exp(), 1 + (cells > 0.3).double()
    optimizer = in_a_loop(*split(matrix, truth, 1e-5, 1), noise_std=1e-5)
    assert optimizer.converged and optimizer.x.abs().max() < 2 * truth.max()


def test_weak_columns_do_not_fit_the_noise_to_a_level_that_is_too_low():
    matrix, truth = map(torch.tensor, first_kind.heat(256))
    std = 0.002 * (matrix @ truth).square().mean().sqrt().item()
    optimizer = in_a_loop(*split(matrix, truth, std, 8), cycles=50, noise_std=0.6 * std)
    assert optimizer.status is not Status.CONVERGED and optimizer.x.dist(truth) < truth.norm()


@pytest.mark.parametrize("rows", [(30, 2, 2), (2, 30, 90)])
def test_the_rows_of_all_equations_decide_whether_the_metric_may_change(rows):
    sizes = torch.logspace(0, 12, 40, dtype=F64)
    matrix, truth = torch.randn(sum(rows), 40, dtype=F64) / sizes, sizes * torch.randn(40)
    models = [lambda x, part=part: part @ x for part in matrix.split(rows)]
    problem = models, (matrix @ truth).split(rows), 0 * truth
    optimizer = in_a_loop(*problem, noise_std=1e-3)
    if sum(rows) > 40:
        assert optimizer.converged and ((optimizer.x - truth) / sizes).abs().max() < 0.01
    else:
        # Many solutions fit, and the one of least norm is far smaller than the truth.
        assert optimizer.status is not Status.RUNNING and optimizer.x.norm() < 0.1 * truth.norm()
