import numpy as np
import pytest
import torch
from scipy.ndimage import correlate1d
from skfem import MeshTri

from torchlmk import DomainError, Status, solve
from torchlmk.problems.eit import ElectrodeModel, Measurement, PatternBlock, Tank, at_level, block_problem, score
from torchlmk.problems.eit.simulation import standard_patterns


@pytest.fixture(scope="module")
def model():
    return ElectrodeModel(Tank.disc(7, radius=2.0, width=np.linspace(0.4, 1.2, 7), spacing=0.3))


def random_coefficients(model):
    return torch.rand(model.tank.mesh.t.shape[1], dtype=torch.float64) + 0.2, torch.rand(7, dtype=torch.float64) + 0.01


def test_layers_between_two_plates_add_up_like_resistors():
    mesh = MeshTri.init_tensor(np.linspace(0, 3, 7), np.linspace(0, 2, 4))
    tank = Tank(mesh, [np.flatnonzero(mesh.p[0] == 0), np.flatnonzero(mesh.p[0] == 3)])
    conductivity = torch.from_numpy(np.where(mesh.p[0, mesh.t].mean(axis=0) < 1, 4.0, 0.5))
    potentials = ElectrodeModel(tank)(conductivity, torch.tensor([0.25, 0.5]), [[3.0], [-3.0]])
    voltage = 3.0 * (0.25 + 1 / 4.0 + 2 / 0.5 + 0.5) / 2
    np.testing.assert_allclose(potentials, [[voltage / 2, -voltage / 2]], rtol=1e-12)


def test_disc_converges_to_the_fourier_series():
    # A large contact impedance spreads the current evenly over each electrode, and then the series is exact.
    count, width, contact, conductivity = 8, 0.4, 1e4, 2.0
    currents = np.array([[1.0, 0, 0, -0.3, 0, -0.7, 0, 0]]).T
    modes, angles = np.arange(1, 5000), 2 * np.pi * np.arange(count) / count
    weights = np.sinc(modes * width / (2 * np.pi)) ** 2 / (np.pi * conductivity * modes)
    exact = (np.cos((angles[:, None] - angles)[..., None] * modes) @ weights) @ currents
    errors = []
    for spacing in (0.16, 0.08, 0.04):
        found = ElectrodeModel(Tank.disc(count, width=width, spacing=spacing))(conductivity, contact, currents)
        # The sides of the polygon are a little shorter than the arcs.
        sides = max(2, round(width / (spacing * 2 / 3)))
        length = 2 * sides * np.sin(width / sides / 2)
        errors.append(np.linalg.norm(found.numpy().T - contact * currents / length - exact) / np.linalg.norm(exact))
    assert errors[0] > 2.5 * errors[1] > 2.5**2 * errors[2]
    assert errors[2] < 5e-3


def test_refinement_converges_with_a_small_contact_impedance():
    def potentials(spacing):
        tank = Tank.disc(8, spacing=spacing)
        return ElectrodeModel(tank)(np.exp(tank.mesh.p[0] + tank.mesh.p[1] ** 2), 0.02, np.eye(8))

    *coarse, finest = map(potentials, (0.16, 0.08, 0.04, 0.02))
    errors = [(found - finest).norm() / finest.norm() for found in coarse]
    assert errors[0] > 2 * errors[1] > 4 * errors[2]
    assert errors[2] < 0.01


def test_reciprocity(model):
    resistance = model(*random_coefficients(model), np.eye(7))
    torch.testing.assert_close(resistance, resistance.T, rtol=0, atol=1e-12)


def test_derivatives_match_finite_differences(model):
    inputs = [values.requires_grad_() for values in random_coefficients(model)]
    currents = np.eye(7)[:, :2]
    assert torch.autograd.gradcheck(lambda s, z: model(s, z, currents), inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(lambda s, z: model(s, z, currents), inputs, fast_mode=True)


def test_transfer_has_the_value_and_derivative_of_the_full_model(model):
    inputs = tuple(random_coefficients(model))
    driven, sensed = torch.randn(7, 3, dtype=torch.float64), torch.randn(7, 5, dtype=torch.float64)
    direction = tuple(torch.randn_like(values) for values in inputs)
    torch.testing.assert_close(
        torch.autograd.functional.jvp(lambda s, z: model.transfer(s, z, driven, sensed), inputs, direction),
        torch.autograd.functional.jvp(lambda s, z: model(s, z, driven) @ sensed, inputs, direction),
    )


@pytest.mark.parametrize(("clockwise", "second"), [(False, (-3, 0)), (True, (3, 0))])
def test_electrodes_are_where_they_were_asked_for(clockwise, second):
    tank = Tank.disc(4, radius=3.0, width=0.5, clockwise=clockwise, spacing=0.2)
    ends = [tank.mesh.p[:, edges] for edges in tank.electrodes]
    np.testing.assert_allclose([end.mean(axis=(1, 2)) for end in ends[:2]], [(0, 3), second], atol=0.01)
    np.testing.assert_allclose([np.linalg.norm(end[:, 0] - end[:, 1], axis=0).sum() for end in ends], 0.5, rtol=1e-3)


def test_images_have_row_0_at_the_top(model):
    image = model.tank.image(model.tank.mesh.p[0] + 10 * model.tank.mesh.p[1])
    assert image[64, 200] == pytest.approx(2 * (200.5 / 128 - 1) + 20 * (1 - 64.5 / 128))
    assert np.isnan(image[0, 0])


def test_bad_tanks_and_coefficients_are_refused(model):
    square = MeshTri().refined(1)
    bottom = np.flatnonzero(square.p[1] == 0)
    with pytest.raises(ValueError, match="touches its neighbour"):
        Tank.disc(16, width=0.4)
    with pytest.raises(ValueError, match="electrode 2 covers no edge"):
        Tank(square, [bottom, [3]])
    with pytest.raises(ValueError, match="cover the same edge"):
        Tank(square, [bottom, bottom])
    with pytest.raises(DomainError, match="conductivity must be positive"):
        model(-1.0, 0.1, np.eye(7))
    with pytest.raises(ValueError, match=r"shape \(7, patterns\)"):
        model(1.0, 0.1, np.eye(6))


def test_blocks_are_solved_to_their_noise_level():
    problem = block_problem(blocks=4, noise=0.01, tank=Tank.disc(8, spacing=0.15))
    for block, data, delta in zip(problem.models, problem.data, problem.delta, strict=True):
        assert (block(problem.truth) - data).norm().item() == pytest.approx(delta)
    result = solve(problem.models, problem.data, problem.x0, delta=problem.delta, metric=problem.metric, progress=False)
    assert result.status is Status.CONVERGED
    assert (result.x - problem.truth).norm() < 0.9 * problem.truth.norm()


def test_one_pattern_is_an_equation_and_contacts_can_be_unknowns(model):
    contact = torch.nn.Parameter(torch.full((7,), 0.1, dtype=torch.float64))
    block = PatternBlock(model, [1, -1, 0, 0, 0, 0, 0], np.eye(7), contact)
    voltages = block(torch.zeros(model.tank.mesh.p.shape[1], dtype=torch.float64))
    assert voltages.shape == (1, 7)
    (voltages[0, 0] - voltages[0, 1]).backward()
    assert [parameter.grad[0] > 1 / 0.41 for parameter in block.parameters()] == [True]


@pytest.mark.parametrize("level", range(1, 8))
def test_levels_remove_the_first_electrodes(level):
    currents, patterns = standard_patterns(32)
    kept = np.isfinite(at_level(Measurement(currents, patterns, np.ones((76, 31))), level).voltages)
    first = 2 * (level - 1)
    expected = [[j >= first and np.flatnonzero(current).min() >= first for j in range(31)] for current in currents.T]
    assert kept.tolist() == expected


def test_score_follows_its_definition():
    truth, image = np.kron(np.random.default_rng(0).integers(0, 3, (2, 4, 4)), np.ones((64, 64), dtype=int))
    kernel = np.exp(-(np.arange(-160, 161) ** 2) / (2 * 80**2))

    def blur(a):
        return correlate1d(correlate1d(a, kernel, 0, mode="constant"), kernel, 1, mode="constant")

    def ssim(a, b):
        ma, mb, maa, mbb, mab = (blur(x) / blur(np.ones_like(a)) for x in (a, b, a * a, b * b, a * b))
        top = (2 * ma * mb + 1e-4) * (2 * (mab - ma * mb) + 9e-4)
        return np.mean(top / (ma**2 + mb**2 + 1e-4) / (maa - ma**2 + mbb - mb**2 + 9e-4))

    assert score(truth, image) == pytest.approx(np.mean([ssim(1.0 * (truth == k), 1.0 * (image == k)) for k in (1, 2)]))
    assert score(truth, truth) == pytest.approx(1)
    with pytest.raises(ValueError, match="labels must be 0, 1 or 2, got 3"):
        score(truth, image + 1)
