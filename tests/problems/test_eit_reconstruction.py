from dataclasses import replace

import numpy as np
import pytest
import scipy.io
from matplotlib.image import imread
from scipy import ndimage
from skfem import MeshTri

from torchlmk import Status
from torchlmk.cli import main
from torchlmk.problems import eit
from torchlmk.problems.eit.calibration import calibrate
from torchlmk.problems.eit.redundancy import estimate_change
from torchlmk.problems.eit.simulation import standard_patterns

TANK = eit.Tank.disc(16, spacing=0.09)
ADJACENT = np.eye(16) - np.roll(np.eye(16), 1, axis=0)
RESISTIVE, CONDUCTIVE = (-0.4, 0.3), (0.35, -0.3)


def measure(tank, currents, patterns, noise, water=1.0):
    """Data and reference for two round inclusions, with the given share of white noise."""
    middles, random = tank.points[:, tank.mesh.t].mean(axis=1).T, np.random.default_rng(0)
    first, second = (np.linalg.norm(middles - centre, axis=1) < 0.25 for centre in (RESISTIVE, CONDUCTIVE))
    for conductivity in (np.select([first, second], [0.02, 20.0], 1.0), 1.0):
        voltages = eit.ElectrodeModel(tank)(water * conductivity, 0.02 / water, currents).numpy() @ patterns
        yield eit.Measurement(
            currents, patterns, voltages + noise * voltages.std() * random.normal(size=voltages.shape)
        )


def assert_inclusions_at(segmentation, resistive, conductive, tolerance):
    for label, expected in ((1, resistive), (2, conductive)):
        parts, count = ndimage.label(segmentation == label)
        assert count == len(expected)
        centres = ndimage.center_of_mass(parts > 0, parts, range(1, count + 1))
        for x, y in expected:
            assert min(np.hypot(column / 128 - 1 - x, 1 - row / 128 - y) for row, column in centres) < tolerance


def test_calibration_finds_the_water_and_the_gains():
    currents, patterns = standard_patterns(16)
    strengths = 1 + 0.03 * np.random.default_rng(1).normal(size=currents.shape[1])
    _, reference = measure(TANK, currents * strengths, patterns, 1e-4, water=0.03)
    found = calibrate(eit.ElectrodeModel(TANK), replace(reference, currents=currents))
    assert found.water == pytest.approx(0.03, rel=0.02)
    assert found.contact == pytest.approx(0.02, rel=0.3)
    np.testing.assert_allclose(found.currents, currents * strengths / 0.03, rtol=0.02)


@pytest.mark.parametrize("noise", [3e-4, 3e-2])
def test_redundant_patterns_tell_the_noise_level(noise):
    patterns = standard_patterns(16)
    exact, noisy = list(measure(TANK, *patterns, 0)), list(measure(TANK, *patterns, noise))
    calibration = calibrate(eit.ElectrodeModel(TANK), exact[1])
    truth, found = (estimate_change(calibration, data.voltages, water.voltages) for data, water in (exact, noisy))
    error = (found.values - truth.values).ravel()
    assert 0.5 < error @ np.linalg.solve(found.covariance, error) / error.size < 1.5


def test_adjacent_protocol_without_the_driven_electrodes():
    data, reference = measure(eit.Tank.disc(16, spacing=0.04), 1e-3 * ADJACENT, ADJACENT, 1e-3, water=0.02)
    data = replace(data, voltages=np.where(np.abs(ADJACENT).T @ np.abs(ADJACENT), np.nan, data.voltages))
    result = eit.reconstruct(TANK, data, reference)
    assert result.status is Status.CONVERGED
    assert_inclusions_at(result.segmentation, [RESISTIVE], [CONDUCTIVE], 0.05)
    assert result.water == pytest.approx(0.02, rel=0.05)
    assert result.conductivity[90, 77] < 0.02 / 3 and result.conductivity[166, 173] > 0.02 * 3


def test_outliers_and_drift_of_the_water_do_no_harm():
    data, reference = measure(TANK, *standard_patterns(16), 1e-3)
    spikes = np.random.default_rng(2).random(data.voltages.shape) < 0.005
    result = eit.reconstruct(TANK, replace(data, voltages=1.25 * data.voltages + 0.2 * spikes), reference)
    assert_inclusions_at(result.segmentation, [RESISTIVE], [CONDUCTIVE], 0.05)
    assert result.water == pytest.approx(1 / 1.25, rel=0.03)


def test_an_empty_tank_stays_empty():
    simulation = eit.simulate(TANK, inclusions=0)
    assert not eit.reconstruct(TANK, simulation.data, simulation.reference).segmentation.any()


def test_data_that_no_inclusion_explains_do_not_converge():
    _, reference = measure(TANK, *standard_patterns(16), 1e-4)
    rough = np.random.default_rng(3).normal(size=(16, 16))
    voltages = reference.voltages + 0.01 * reference.currents.T @ (rough + rough.T) @ reference.patterns
    assert eit.reconstruct(TANK, replace(reference, voltages=voltages), reference).status is not Status.CONVERGED


def test_a_reference_that_is_not_water_is_refused():
    _, reference = measure(TANK, *standard_patterns(16), 0)
    reference = replace(reference, voltages=-reference.voltages)
    with pytest.raises(ValueError, match="opposite sign"):
        eit.reconstruct(TANK, reference, reference)


def test_command_simulates_a_tank(tmp_path, capsys):
    assert main(["eit", "--out", str(tmp_path), "--level", "3", "--seed", "1"]) == 0
    assert float(capsys.readouterr().out.split("score ")[1].split()[0]) > 0.75
    with np.load(tmp_path / "simulated.npz") as saved:
        assert saved["conductivity"].shape == saved["segmentation"].shape == (256, 256)
        assert (saved["status"], saved["format_version"]) == ("converged", 1)
        assert (saved["conductivity"] > 0).all()
    assert imread(tmp_path / "simulated.png").std() > 0


def run_command(folder, data, reference, *flags, dtype=np.float64):
    for name, one in (("data", data), ("ref", reference)):
        arrays = {"V": one.voltages, "Inj": one.currents, "Mpat": one.patterns}
        scipy.io.savemat(folder / f"{name}.mat", {key: values.astype(dtype) for key, values in arrays.items()})
    files = [folder / "data.mat", "--reference", folder / "ref.mat", "--out", folder, "--voltages", "V"]
    assert main(["eit", *map(str, [*files, *flags])]) == 0
    with np.load(folder / "data.npz") as saved:
        return dict(saved)


def test_flags_describe_another_disc(tmp_path):
    tank = eit.Tank.disc(12, radius=5.0, width=0.8, first_angle=0, clockwise=True, spacing=0.07)
    flags = ["--radius", 5, "--electrode-width", 0.8, "--first-angle", 0, "--clockwise"]
    saved = run_command(tmp_path, *measure(tank, *standard_patterns(12), 1e-3), *flags)
    assert_inclusions_at(saved["segmentation"], [RESISTIVE], [CONDUCTIVE], 0.05)


def test_own_mesh_and_the_same_result_from_float32_and_from_nan(tmp_path):
    mesh = MeshTri.init_tensor(np.linspace(1, 5, 25), np.linspace(0, 4, 25))
    wall = mesh.boundary_nodes()
    wall = wall[np.argsort(np.arctan2(mesh.p[1, wall] - 2, mesh.p[0, wall] - 3))]
    numbers = np.zeros(mesh.p.shape[1])
    numbers[wall.reshape(16, 6)[:, 1:5]] = np.arange(1, 17)[:, None]
    np.savez(tmp_path / "mesh.npz", nodes=mesh.p.T, triangles=mesh.t.T, electrodes=numbers)
    data, reference = measure(eit.read_tank(tmp_path / "mesh.npz"), *standard_patterns(16), 1e-3)
    flags = ["--mesh", tmp_path / "mesh.npz"]
    clean = run_command(tmp_path, data, reference, *flags, "--level", 2)
    assert_inclusions_at(clean["segmentation"], [RESISTIVE], [CONDUCTIVE], 0.06)
    flags.append("--force")
    marked = run_command(tmp_path, eit.at_level(data, 2), eit.at_level(reference, 2), *flags, dtype=np.float32)
    np.testing.assert_array_equal(marked["conductivity"], clean["conductivity"])


def test_score_of_plain_water_is_the_published_one(public_data):
    truths = [eit.read_truth(public_data("ktc2023") / f"true{number}.mat") for number in (1, 2, 3, 4)]
    assert [round(eit.score(truth, 0 * truth), 3) for truth in truths] == [0.011, 0.045, 0.5, 0.5]


@pytest.mark.parametrize(("level", "number"), [(1, 1), (4, 2), (7, 1), (7, 4)])
def test_challenge_targets(public_data, tmp_path, capsys, level, number):
    folder = public_data("ktc2023")
    files = [folder / f"data{number}.mat", "--reference", folder / "ref.mat", "--truth", folder / f"true{number}.mat"]
    assert main(["eit", *map(str, files), "--level", str(level), "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    assert "KTC2023" in printed and "converged" in printed
    assert float(printed.split("score ")[1].split()[0]) > 0.85


@pytest.mark.parametrize(
    ("name", "resistive", "conductive"),
    [  # Model-labelled from the archive's photographs, to about 0.1.
        ("datamat_2_3", [], [(0.40, 0.42), (0.18, -0.40)]),
        ("datamat_4_1", [(0.22, -0.24)], [(-0.13, 0.68)]),
        ("datamat_4_4", [(0.10, -0.42)], [(0.45, 0.00)]),
    ],
)
def test_kit4_inclusions_are_in_place(public_data, tmp_path, name, resistive, conductive):
    folder = public_data("kit4")
    files = [folder / f"{name}.mat", "--reference", folder / "datamat_1_0.mat", "--out", tmp_path]
    assert main(["eit", *map(str, files)]) == 0
    with np.load(tmp_path / f"{name}.npz") as saved:
        assert_inclusions_at(saved["segmentation"], resistive, conductive, 0.15)
