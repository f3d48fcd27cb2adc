"""What the command writes: volumes, and no result at the cost of another."""

import numpy as np
import pytest
from scans import SINOGRAM, disc

from torchlmk.atomic import replacing
from torchlmk.cli import main
from torchlmk.problems import ct

SCALES = np.array([0.0, 0.5, 0.6, 0.7])
# Without the hardening of `SINOGRAM`, each slice is a multiple of one image.
STACK = SCALES[:, None, None] * np.expm1(0.3 * SINOGRAM) / 0.3


@pytest.fixture
def command(tmp_path):
    def run(*flags, name="a"):
        flags += ("--max-seconds", "1e-9") * (":" not in flags[1])  # Only the volumes' images are looked at.
        np.save(path := tmp_path / f"{name}.npy", STACK)
        return main(["ct", str(path), "--span", "180", "--prior", "none", "--out", str(tmp_path / "out"), *flags])

    return run


def listed(tmp_path):
    return sorted(path.name for path in (tmp_path / "out").iterdir())


def assert_is_the_volume(tmp_path):
    assert listed(tmp_path) == ["a_slices_0-4.npz", "a_slices_0-4.png"]
    with np.load(tmp_path / "out" / "a_slices_0-4.npz") as saved:
        truth = SCALES[:, None, None] * 0.05 * (disc(48, 1, -2, 17) - disc(48, 6, 3, 5))
        assert np.linalg.norm(saved["attenuation"] - truth) < 0.15 * np.linalg.norm(truth)
        assert saved["status"][0] == "empty" and saved["slices"].tolist() == [0, 1, 2, 3]


def test_an_interrupted_volume_goes_on(tmp_path, command, monkeypatch):
    neighbours, reconstruct = [], ct.reconstruct

    def interrupted(scan, neighbour, **options):
        neighbours.append(neighbour)
        if len(neighbours) == 2:
            raise KeyboardInterrupt
        return reconstruct(scan, neighbour=neighbour, **options)

    monkeypatch.setattr(ct, "reconstruct", interrupted)
    assert [command("--slice", ":") for _ in range(3)] == [130, 0, 0] and len(neighbours) == 4
    assert_is_the_volume(tmp_path)
    np.testing.assert_array_equal(neighbours[-1], np.load(tmp_path / "out" / "a_slices_0-4.npz")["attenuation"][2])


def test_more_time_redoes_only_the_slices_that_lacked_it(tmp_path, command, capsys):
    assert command("--slice", ":", "--max-seconds", "1e-9") == 0
    assert "the time ran out for 3 slices" in capsys.readouterr().err
    assert command("--slice", ":") == 0 and "1 of 4 slices are kept" in capsys.readouterr().out
    assert_is_the_volume(tmp_path)


def test_ranks_share_the_slices(tmp_path, command, monkeypatch, capsys):
    monkeypatch.setenv("WORLD_SIZE", "2")
    for rank, slices in ("1", ["2", "3"]), ("0", ["0", "1"]):
        monkeypatch.setenv("RANK", rank)
        assert command("--slice", "0:4") == 0
        assert [line[9] for line in capsys.readouterr().out.splitlines() if line.startswith("a, slice")] == slices
    assert_is_the_volume(tmp_path)


def test_slices_that_a_file_lacks_are_refused(command, capsys):
    assert command("--slice", "2:5") == 1 and "it has the slices 0:4" in capsys.readouterr().err


def test_each_selection_keeps_its_result(tmp_path, command):
    assert [command("--slice", k, name="$1_$") for k in "1221"] == [0] * 4
    found = {path.name: np.load(path)["selection"] for path in tmp_path.glob("out/*.npz")}
    assert found == {"$1_$.npz": "--slice 1", "$1_$.slice-1.npz": "--slice 1", "$1_$.slice-2.npz": "--slice 2"}


def test_binning_and_lateness_are_said(command, capsys):
    assert command("--slice", "1", "--bin", "2") == 0
    said = capsys.readouterr()
    assert "binned by 2 (see --bin)" in said.out and "raise --max-seconds" in said.err


@pytest.mark.parametrize("name", ["images", "comparison"])
def test_a_simulation_spares_a_scans_result(tmp_path, command, capsys, name):
    assert command("--slice", "1", name=name) == 0
    assert main(["ct", "--size", "16", "--out", str(tmp_path / "out")]) == 1
    assert "result of a scan" in capsys.readouterr().err and listed(tmp_path) == [f"{name}.npz", f"{name}.png"]


def test_force_replaces_a_half_written_result(tmp_path, command, capsys):
    assert command("--slice", "1") == 0
    whole = (path := tmp_path / "out" / "a.npz").read_bytes()
    path.write_bytes(whole[: len(whole) // 2])
    assert command("--slice", "1") == 1 and "half written" in capsys.readouterr().err
    assert command("--slice", "1", "--force") == 0 and np.load(path)["attenuation"].shape == (48, 48)


def test_a_write_is_whole_or_absent_and_clears_only_the_dead(tmp_path):
    target = tmp_path / "run[1].pt"
    (tmp_path / f".{target.name}.{'0' * 32}.partial").write_bytes(b"of a killed writer")
    with replacing(target) as slow:
        with replacing(target) as quick:
            quick.write(b"first")
        slow.write(b"second")
    with pytest.raises(KeyboardInterrupt), replacing(target) as file:
        file.write(b"third")
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [target] and target.read_bytes() == b"second"
