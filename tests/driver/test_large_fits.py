"""Many unknowns: a determined fit ends at least squares, and a field does not."""

import re
from functools import partial

import dense_fits
import pytest
import torch
from systems import F64

from torchlmk import Status, priors, solve

SIZE = 530


def in_blocks(matrix, data, blocks):
    return [lambda x, rows=matrix[k::blocks]: rows @ x for k in range(blocks)], [data[k::blocks] for k in range(blocks)]


@pytest.mark.parametrize("level", [{"noise_std": 0.2}, {"delta": "auto"}])
@pytest.mark.parametrize(("decades", "blocks"), [(0, 1), (2, 2), (3, 4), (6, 1)])
def test_a_determined_fit_ends_at_least_squares_in_any_units(decades, blocks, level):
    sizes, design = torch.logspace(0, decades, SIZE, dtype=F64), torch.randn(3 * SIZE, SIZE, dtype=F64)
    data = design @ torch.randn(SIZE, dtype=F64) + 0.2 * torch.randn(3 * SIZE)
    result = solve(*in_blocks(design / sizes, data, blocks), 0 * sizes, max_cycles=200, **level)
    error = design @ (result.x / sizes - torch.linalg.lstsq(design, data).solution)
    assert result.converged and result.weight == 0 and error.norm() < 0.05 * 0.2 * SIZE**0.5


@pytest.mark.parametrize("level", [{"noise_std": 0.002}, {"delta": "auto"}])
@pytest.mark.parametrize("width", [1e-4, 0.03])
@pytest.mark.parametrize("size", [60, SIZE])
def test_weak_columns_that_hold_only_noise_are_no_units(size, width, level):
    """A field under a light that fades by six decades, seen sharply or through a blur. The given level is too low."""
    cells = torch.linspace(0, 1, size, dtype=F64)
    matrix = torch.softmax(-(((cells[:, None] - cells) / width) ** 2), 1).repeat(3, 1) * 10 ** (-6 * cells**4)
    truth = 1 + (5 * cells).sin() / 2
    result = solve(*in_blocks(matrix, matrix @ truth + 0.01 * torch.randn(3 * size), 2), 0 * cells, **level)
    assert result.weight > 0 and result.x.dist(truth) < truth.norm()


def test_equations_that_are_fitted_exactly_do_not_get_levels_of_their_own():
    grid = torch.linspace(-1, 1, 24, dtype=F64)
    kernel, truth = torch.softmax(-(((grid[:, None] - grid) * 20) ** 2), 1), 0.2 + (grid[:, None] ** 2 + grid**2 < 0.3)
    models = [lambda x, rows=kernel[k::2]: rows @ x @ kernel.T for k in range(2)]
    for _ in range(4):
        data = [model(truth.double()) + 0.03 * torch.randn(12, 24) for model in models]
        result = solve(models, data, 0 * kernel, delta="auto")
        assert result.status is Status.STALLED and "do not show their noise" in result.message
        assert result.x.dist(truth) < 2 * 0.03 * 24


@pytest.mark.parametrize("share", [0.0, 0.3])
def test_a_regression_in_mixed_units_is_not_shrunk_for_regressors_that_play_no_part(share):
    for _ in range(8):
        units, truth = 10 ** (6 * torch.rand(24, dtype=F64) - 3), torch.randn(24, dtype=F64) * (torch.rand(24) >= share)
        design = torch.randn(100, 24, dtype=F64)
        data = design @ truth + 0.3 * torch.randn(100)
        result = solve(*in_blocks(design * units, data, 1), 0 * units, noise_std=0.3)
        assert result.weight == 0 and (result.x * units).dist(torch.linalg.lstsq(design, data).solution) < 1e-6


def test_a_fit_in_unlike_units_stays_one_when_its_equations_get_levels_of_their_own():
    sizes, design = torch.logspace(0, 4, SIZE, dtype=F64), torch.randn(4 * SIZE, SIZE, dtype=F64) / SIZE**0.5
    truth, stds = torch.randn(SIZE, dtype=F64), torch.tensor([0.01, 0.05]).repeat(2 * SIZE)
    result = solve(
        *in_blocks(design / sizes, design @ truth + stds * torch.randn(4 * SIZE), 2), 0 * sizes, delta="auto"
    )
    assert result.converged and result.noise_std == pytest.approx([0.01, 0.05], rel=0.2)
    assert (result.x / sizes).dist(truth) < 0.02 * truth.norm()


@pytest.mark.parametrize("level", [{"noise_std": 0.003}, {"delta": "auto"}])
def test_a_walk_from_the_start_does_not_leap_to_where_the_model_is_flat(level):
    cells = torch.linspace(0, 1, SIZE, dtype=F64)
    blur, truth = torch.softmax(-(((cells[:, None] - cells) / 0.02) ** 2), 1), (6 * cells).sin()
    models = [lambda x, rows=blur[k::2]: (rows @ x).exp() for k in range(2)]
    for _ in range(4):
        data = [model(truth) + 0.01 * torch.randn(SIZE // 2) for model in models]
        assert solve(models, data, 0 * cells, max_cycles=500, **level).x.dist(truth) < 0.1 * truth.norm()


@pytest.mark.parametrize("seed", [1, 8])
def test_ill_conditioned_fits_that_the_data_determine(seed):
    """The second has a stiff direction, and so little noise that a path would take its own probe for that."""
    assert dense_fits.outcome(seed)[0] == "right"


def gaussian_blur(size, width):
    grid = torch.linspace(0, 1, size, dtype=F64)
    return (-(((grid[:, None] - grid) / width) ** 2)).softmax(1), (-(((grid - 0.6) / 0.15) ** 2)).exp()


def test_least_squares_that_is_amplified_noise_is_not_passed_in_silence():
    matrix, truth = gaussian_blur(SIZE, 0.12)
    result = solve(*in_blocks(matrix, matrix @ truth + 0.01 * torch.randn(SIZE), 2), 0 * truth)
    assert result.converged and result.x.dist(truth) > truth.norm()
    assert any("do not determine" in caution for caution in result.cautions)


@pytest.mark.parametrize("width", [1.0, 3.0])
def test_the_degrees_of_freedom_are_about_right_or_called_a_bound(width):
    squares = torch.fft.fftfreq(48) ** 2
    response = (-2 * (torch.pi * width) ** 2 * (squares[:, None] + squares)).exp()

    def blur(x):
        return torch.fft.ifft2(torch.fft.fft2(x) * response).real

    truth = torch.rand(6, 6).kron(torch.ones(8, 8))
    result = solve([blur], [blur(truth) + 0.01 * torch.randn(48, 48)], 0 * truth, noise_std=0.01)
    is_bound, count = re.search(r"spends (at least )?([\d.]+)", result.message).groups()
    dof = float((response**2 / (response**2 + result.weight * 0.01**2)).sum())
    assert float(count) < 2 * dof and (is_bound or float(count) > dof / 2)


def test_a_blind_problem_does_not_depend_on_how_it_is_split():
    """Ptychography on a raster, with an equation for each of its columns."""
    cells, grid = torch.arange(24), torch.linspace(0, 1, 48)
    squares, tilt = (cells - 11.5)[:, None] ** 2 + (cells - 11.5) ** 2, (cells - 11.5).outer(cells - 11.5)
    truth = {
        "object": torch.polar(0.8 + 0.15 * (9 * grid.outer(grid)).sin(), 0.5 * (7 * grid[:, None] + 11 * grid).cos()),
        "probe": 40 * torch.polar((-((squares / 60) ** 2)).exp(), 0.03 * squares + 0.025 * tilt),
    }
    x0 = {"object": 0 * truth["object"] + 1, "probe": 40 * torch.polar((-((squares / 75) ** 2)).exp(), 0.02 * squares)}
    corners = (4 * torch.cartesian_prod(cells[:7], cells[:7]) + torch.randint(-1, 2, (49, 2))).clamp(0, 24)
    windows = 48 * (corners[:, :1, None] + cells[:, None]) + corners[:, 1:, None] + cells

    def counts(p, part):
        return torch.fft.fft2(p["probe"] * p["object"].flatten()[windows[part]], norm="ortho").abs() ** 2 + 0.1

    def error(blocks):
        parts = [slice(k, None, blocks) for k in range(blocks)]
        models = [partial(counts, part=part) for part in parts]
        found = solve(models, [data[part] for part in parts], x0, loss="poisson")
        ratio = (found.x["object"] / truth["object"])[10:-10, 10:-10]
        # The data leave a factor and a ramp of the phase open.
        return sum((ratio / ratio.roll(10, axis)).narrow(axis, 10, 18).log().std() for axis in (0, 1))

    data = torch.poisson(counts(truth, slice(None)))
    assert error(7) < 1.5 * error(1) < 0.12


@pytest.mark.parametrize("prior", [None, priors.Smooth(dims=0)])
def test_lifetimes_beside_an_ill_posed_field_leave_their_start(prior):
    """The first sweeps reach negative lifetimes, where the model is wild."""
    times, cells = torch.linspace(0, 12, 40, dtype=F64), torch.linspace(0, 1, 300, dtype=F64)
    blur = torch.softmax(-(((cells[:, None] - cells) / 0.04) ** 2), 1)

    def model(p):
        return blur @ p["spectra"] @ torch.exp(-times / p["lifetimes"][:, None])

    spectra, lifetimes = torch.exp(-((cells[:, None] - cells[[90, 150]]) ** 2) / 0.02), times.new_tensor([0.7, 2.0])
    data = model({"spectra": spectra, "lifetimes": lifetimes}) + 0.05 * torch.randn(300, 40)
    x0 = {"lifetimes": 1.4 * lifetimes, "spectra": torch.full_like(spectra, 0.1)}
    result = solve([model], [data], x0, noise_std=0.05, prior={"spectra": prior})
    assert result.converged and torch.allclose(result.x["lifetimes"].sort().values, lifetimes, rtol=0.15)
