import math
import pickle

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from torchlmk.problems.ct import Projector, Scanner, Spectrum, make_experiment, phantom, shear

ANGLES = torch.cat([torch.arange(8) * math.pi / 4, torch.linspace(-1, 7, 13)]).double()


def blob(size):
    """A Gaussian of width 0.07 at (0.15, −0.1)."""
    ticks = (torch.arange(size).double() + 0.5) / size - 0.5
    return torch.exp(-((ticks - 0.15) ** 2 + (0.1 - ticks[:, None]) ** 2) / (2 * 0.07**2))


@pytest.mark.parametrize("size", [64, 97])
def test_projection_of_a_gaussian(size):
    projector = Projector(size, ANGLES)
    bins = (torch.arange(projector.num_bins) - (projector.num_bins - 1) / 2) / size
    offset = bins - (0.15 * ANGLES.cos() - 0.1 * ANGLES.sin())[:, None]
    expected = math.sqrt(2 * math.pi) * 0.07 * torch.exp(-(offset**2) / (2 * 0.07**2))
    assert (projector(blob(size)) - expected).abs().max() < 0.012 * expected.max()


@pytest.mark.parametrize("size", [2, 15, 32])
@pytest.mark.parametrize("angles", [ANGLES, [0.2], [1.5]])
@pytest.mark.parametrize("piece", [1, shear.PIECE])
def test_adjoint_is_exact_and_no_view_loses_a_corner(size, angles, piece, monkeypatch):
    monkeypatch.setattr(shear, "PIECE", piece)
    projector, image = Projector(size, angles), torch.rand(size, size).double().T
    sinogram = projector(image)
    other = torch.randn(sinogram.T.shape).double().T
    torch.testing.assert_close((sinogram * other).sum(), (image * projector.adjoint(other)).sum())
    torch.testing.assert_close(sinogram.sum(1) / size, image.mean().expand(len(angles)))


def test_filtered_backprojection_inverts_the_projection():
    projector = Scanner(64, 90).projector
    assert (projector.filtered_backprojection(projector(blob(64))) - blob(64)).abs().max() < 0.03


def test_spectrum_is_beers_law_and_has_an_inverse():
    spectrum, thickness = Spectrum([1, 3], [9.0, 2.0]), torch.linspace(-0.2, 30, 50).double()
    expected = -np.log(0.25 * np.exp(-9 * thickness.numpy()) + 0.75 * np.exp(-2 * thickness.numpy()))
    np.testing.assert_allclose(spectrum(thickness), expected)
    torch.testing.assert_close(spectrum.thickness(spectrum(thickness)), thickness)
    assert spectrum(torch.tensor(1e3)).item() == pytest.approx(2e3, rel=1e-3)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")  # Torch's forward mode loads scripted formulas.
def test_model_derivatives():
    model = make_experiment(phantom(4).double(), views=5, blocks=1, photons=100).models[0]
    image = torch.rand(4, 4).double().requires_grad_()
    assert gradcheck(model, image, check_forward_ad=True)
    assert gradgradcheck(model, image)


@pytest.mark.parametrize("photons", [1e4, 1e7])
def test_weighted_noise_has_the_stated_level(photons):
    scan = make_experiment(64, views=60, blocks=3, photons=photons)
    for model, data, delta in zip(scan.models, scan.data, scan.delta, strict=True):
        assert (model(scan.truth) - data).norm() == pytest.approx(delta, rel=0.06)


def test_rays_without_photons_have_no_weight():
    scan = make_experiment(16, views=4, blocks=1, photons=2)
    residual = scan.models[0](scan.truth) - scan.data[0]
    assert residual.isfinite().all()
    assert (scan.counts == 0).any()
    assert not residual[scan.counts == 0].any()


def test_any_subset_of_views_gives_those_rows():
    scan = make_experiment(phantom(16).double(), views=10, blocks=3)
    assert [block.tolist() for block in scan.blocks] == [[0, 3, 6, 9], [1, 4, 7], [2, 5, 8]]
    image = scan.truth.clone().requires_grad_()
    for views, rows in (([9, 3], [3, 1]), ([], [])):
        model, data = scan.scanner.equation(scan.counts, views)
        torch.testing.assert_close(data, scan.data[0][rows])
        found, expected = model(image), scan.models[0](image)[rows]
        torch.testing.assert_close(found, expected)
        torch.testing.assert_close(torch.autograd.grad(found.sum(), image), torch.autograd.grad(expected.sum(), image))
        torch.testing.assert_close(pickle.loads(pickle.dumps(model))(image), found)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: make_experiment(8, views=4, blocks=5), "5 blocks need"),
        (lambda: make_experiment(torch.ones(4, 5)), r"shape \(4, 4\), got \(4, 5\)"),
        (lambda: make_experiment(-torch.ones(4, 4)), "at least 0, got -1"),
        (lambda: Scanner(8, 4).equation(torch.ones(4, 14), [4]), r"0\.\.3"),
        (lambda: Scanner(photons=0), "photons"),
        (lambda: Spectrum([1, 2], [1]), "equally long"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
