import copy
import math
import pickle

import numpy as np
import pytest
import skfem
import torch
from scipy.integrate import quad
from torch.autograd import gradcheck, gradgradcheck

from torchlmk.errors import DomainError
from torchlmk.fem import factorization
from torchlmk.problems.doping import Device, true_gamma

# From quadratic elements on a 128² mesh.
REFERENCE = np.array([0.27992, 0.55290, 0.53177, 0.49572, 0.44483, 0.38305, 0.32252, 0.28009, 0.13267])
MEASUREMENTS = ["current", "density"]


def currents(device, gamma):
    return np.array([model(gamma).item() for model in device.models()])


def rough_gamma(device):
    return (0.5 + torch.rand(len(device.points), dtype=torch.float64)).requires_grad_()


def separable_gamma(points):
    return (1 + points[:, 0] ** 2) * points[:, 1].exp()


def separable_density(x, mu_n=1.0, mu_p=0.3):
    """The current density for `separable_gamma` under a voltage of 1."""
    return mu_n * (1 + x**2) / (1 - 1 / math.e) + mu_p / ((1 + x**2) * (math.e - 1))


def contact_integrals(density, centres, half_width):
    return [quad(density, max(centre - half_width, 0), min(centre + half_width, 1))[0] for centre in centres]


def test_currents_converge_to_the_reference_at_second_order():
    devices = [Device(resolution) for resolution in (16, 32, 64)]
    errors = [np.abs(currents(device, true_gamma(device.points)) / REFERENCE - 1).max() for device in devices]
    assert devices[1].mesh.t.shape[1] == 2 * 32**2
    assert errors[1] < 0.005
    np.testing.assert_allclose(-np.diff(np.log2(errors)), 2, atol=0.1)


@pytest.mark.parametrize(("count", "half_width"), [(9, None), (4, 0.07)])
def test_separable_gamma_on_a_mesh_that_misses_the_contact_edges(count, half_width):
    device = Device(27, mu_n=2.0, mu_p=0.7, contacts=count, half_width=half_width)
    expected = contact_integrals(lambda x: separable_density(x, 2, 0.7), np.linspace(0, 1, count), half_width or 1 / 16)
    np.testing.assert_allclose(currents(device, separable_gamma(device.points)), expected, rtol=2e-3)


def test_own_voltages_on_an_own_mesh():
    mesh = skfem.MeshTri.init_sqsymmetric().refined(3).refined(np.arange(0, 512, 7))
    device = Device(mesh=mesh, contacts=[lambda x, y: np.sin(3 * x), lambda x, y: 2])
    expected = [quad(lambda x: np.sin(3 * x) * separable_density(x), 0, 1)[0], 2 * quad(separable_density, 0, 1)[0]]
    np.testing.assert_allclose(currents(device, separable_gamma(device.points)), expected, rtol=3e-3)


def test_named_boundaries_may_lie_anywhere():
    sides = {"bottom": lambda p: p[0] == 0, "top": lambda p: p[0] == 2}
    device = Device(mesh=skfem.MeshTri().refined(2).scaled([2, 1]).with_boundaries(sides), contacts=3)
    np.testing.assert_allclose(currents(device, torch.ones_like(device.weights)), 1.3 / 2 * np.array([1, 2, 1]) / 4)


def test_density_has_the_closed_form_and_integrates_to_the_current():
    device = Device(32, contacts=1)
    gamma, root_weights = separable_gamma(device.points), device.sensor_weights.sqrt()
    measured = device.models("density")[0](gamma)
    expected = separable_density(device.sensor_points[:, 0])
    torch.testing.assert_close((measured / root_weights)[1:-1], expected[1:-1], rtol=1e-3, atol=0)
    torch.testing.assert_close(measured @ root_weights, device.models()[0](gamma))


def test_concentrations_are_linear_for_a_constant_gamma():
    device = Device(4, contacts=1)
    electrons, holes = device.concentrations(torch.full_like(device.weights, 2))
    torch.testing.assert_close(electrons[0], device.points[:, 1] - 1)
    torch.testing.assert_close(holes, -electrons)


@pytest.mark.parametrize("measurement", MEASUREMENTS)
def test_first_and_second_derivatives(measurement):
    device = Device(3)
    model, gamma = device.models(measurement)[2], rough_gamma(device)
    assert gradcheck(model, gamma)
    assert gradgradcheck(model, gamma)
    assert gradgradcheck(lambda x: model(x.exp()).square(), gamma)


@pytest.mark.parametrize("measurement", MEASUREMENTS)
def test_jacobian_products_reuse_one_factorization(measurement, monkeypatch):
    device = Device(6)
    model, gamma, direction = device.models(measurement)[5], rough_gamma(device), rough_gamma(device).detach()
    expected = (model(gamma + 1e-6 * direction) - model(gamma - 1e-6 * direction)) / 2e-6
    calls, factorize = [], factorization.Factorizer.__call__
    monkeypatch.setattr(factorization.Factorizer, "__call__", lambda *args: calls.append(1) or factorize(*args))
    value = model(gamma)
    cotangent = torch.zeros_like(value, requires_grad=True)
    (pulled,) = torch.autograd.grad(value, gamma, cotangent, create_graph=True)
    torch.testing.assert_close(torch.autograd.grad(pulled, cotangent, direction)[0], expected)
    device.models(measurement)[6](gamma)
    assert len(calls) == 1


def test_float32_and_copies():
    device = Device(6)
    model, gamma = device.models("density")[1], rough_gamma(device)
    expected = model(gamma)
    torch.testing.assert_close(model(gamma.float()), expected.float())
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        torch.testing.assert_close(twin(gamma), expected)


def test_a_mesh_too_wide_for_the_band():
    device = Device(factorization.WIDEST_BAND + 8)
    np.testing.assert_allclose(currents(device, true_gamma(device.points)), REFERENCE, rtol=2e-4)


@pytest.mark.parametrize("height", [5.0, 1e6])
def test_doping_round_trip_across_an_abrupt_junction(height):
    device = Device(16)
    doping = height * (device.points @ device.points.new_tensor([0.4, 1]) - 0.71).sign()
    gamma = device.equilibrium(doping)
    torch.testing.assert_close(device.doping(gamma), doping, rtol=1e-9, atol=0)
    torch.testing.assert_close(device.equilibrium(device.doping(true_gamma(device.points))), true_gamma(device.points))


def test_equilibrium_converges_to_a_manufactured_potential():
    errors = []
    for resolution in (8, 16):
        device = Device(resolution, debye_length=0.3)
        x, y = math.pi * device.points.T
        potential = x.cos() * y.sin()
        doping = 2 * potential.sinh() + 0.3**2 * 2 * math.pi**2 * potential
        errors.append((device.equilibrium(doping).log() - potential).abs().max())
    assert errors[1] < min(0.003, errors[0] / 3.7)


def test_equilibrium_is_twice_differentiable():
    device = Device(3, debye_length=0.5)
    doping = (3 * torch.randn_like(device.weights)).requires_grad_()
    assert gradcheck(device.equilibrium, doping)
    assert gradgradcheck(device.equilibrium, doping, fast_mode=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resolution": 1}, "resolution .* got 1"),
        ({"mu_p": -1}, "mu_p .* got -1"),
        ({"contacts": 0}, "contacts .* got 0"),
        ({"contacts": [lambda x, y: np.nan]}, "finite"),
        ({"mesh": skfem.MeshTri.init_circle(1)}, "no 'bottom' edges"),
    ],
)
def test_bad_devices_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Device(**options)


def test_bad_gammas_are_refused():
    model = Device(2).models()[0]
    with pytest.raises(ValueError, match=r"shape \(9,\)"):
        model(torch.ones(3, 3))
    with pytest.raises(DomainError, match="positive, got -1"):
        model(-torch.ones(9))
