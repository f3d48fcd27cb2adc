import json
import math
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from torchlmk import Status, solve
from torchlmk.cli import main
from torchlmk.problems.doping import Device, make_experiment, true_gamma
from torchlmk.problems.doping.refinement import refined_device

FIGURES = {"true_gamma", "source", "initial_guess", "errors", "active_steps", "doping_profile", "overview"}


def test_adaptive_mesh_beats_a_uniform_one_of_its_size():
    def currents(device):
        return np.array([model(true_gamma(device.points)).item() for model in device.models()])

    adaptive = refined_device(true_gamma, 8000)
    assert adaptive.mesh.t.shape[1] == pytest.approx(8000, rel=0.05)
    coarse, fine = currents(Device(64)), currents(Device(128))
    limit = fine + (fine - coarse) / 3
    assert np.linalg.norm(currents(adaptive) - limit) < np.linalg.norm(coarse - limit)


@pytest.mark.parametrize("measurement", ["current", "density"])
def test_noise_has_exactly_the_stated_size(measurement):
    clean, noisy = (make_experiment(noise=noise, measurement=measurement) for noise in (0, 0.05))
    for model, exact, data, delta in zip(clean.models, clean.data, noisy.data, noisy.delta, strict=True):
        assert delta == pytest.approx(0.05 * exact.norm().item())
        assert delta == pytest.approx((data - exact).norm().item())
        # The two meshes differ, but by much less than the noise.
        assert 0 < (model(clean.truth) - exact).norm() < delta / 4


@pytest.mark.parametrize(("method", "measurement"), [("lmk", "current"), ("lk", "current"), ("lmk", "density")])
def test_runs_end_below_the_discrepancy_and_nearer_the_truth(method, measurement):
    experiment = make_experiment(measurement=measurement)
    result = experiment.solve(method, progress=False)
    assert result.status is Status.CONVERGED
    for model, data, delta in zip(experiment.models, experiment.data, experiment.delta, strict=True):
        assert (model(result.x) - data).norm() < 2 * delta
    assert 0.1 <= result.x.min() <= result.x.max() <= 10
    assert experiment.error(result.x) < experiment.error(experiment.initial)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("measurement", ["current", "density"])
@pytest.mark.parametrize("options", [{}, {"alpha": 0.01}, {"alpha": "hanke"}, {"method": "lk"}])
def test_a_start_at_which_the_carriers_cancel_is_stalled(options, measurement, dtype):
    experiment = make_experiment(resolution=8, measurement=measurement)
    start = torch.full((81,), math.sqrt(0.3), dtype=dtype)
    result = solve(experiment.models, experiment.data, start, delta=experiment.delta, progress=False, **options)
    assert result.status is Status.STALLED
    assert "derivative" in result.message
    assert torch.equal(result.x, start)


def test_command_writes_the_figures_and_the_summary(tmp_path, capsys):
    assert main(["doping", "--resolution", "16", "--seed", "3", "--out", str(tmp_path)]) == 0
    assert {path.stem for path in tmp_path.glob("*.png")} == FIGURES
    methods = json.loads((tmp_path / "summary.json").read_text())["methods"]
    experiment = make_experiment(resolution=16, seed=3)
    for method in ("lmk", "lk"):
        result, row = experiment.solve(method, progress=False), methods[method]
        assert (row["status"], row["cycles"]) == ("converged", result.cycles)
        assert row["active_steps"] == list(result.active_steps)
        assert row["final_error"] == pytest.approx(experiment.error(result.x))
        assert row["initial_error"] == pytest.approx(0.39, abs=0.01)
        assert row["seconds"] > 0
    assert methods["phases"]["status"] == "converged" and methods["phases"]["final_error"] < 0.2
    printed = capsys.readouterr().out
    assert "l-LMK" in printed and "knowledge that the paper's runs lack" in printed


def test_command_reports_a_run_that_was_cut_short(tmp_path):
    flags = "--resolution 4 --methods lmk --alpha 1e3 --measurement density --noise 0 --max-cycles 2"
    assert main(["doping", *flags.split(), "--out", str(tmp_path)]) == 0
    methods = json.loads((tmp_path / "summary.json").read_text())["methods"]
    assert {name: (row["status"], row["active_steps"]) for name, row in methods.items()} == {
        "lmk": ("max_cycles", [9, 9])
    }


@pytest.mark.parametrize("flags", ["--alpha 0", "--noise -1", "--methods newton", "--resolution 1", "--tau nan"])
def test_bad_flags_end_in_one_line(flags, capsys):
    with pytest.raises(SystemExit):
        main(["doping", *flags.split()])
    (line,) = capsys.readouterr().err.splitlines()
    assert flags.split()[0] in line


def test_a_file_in_place_of_the_folder_ends_in_one_line(tmp_path, capsys):
    (tmp_path / "taken").touch()
    assert main(["doping", "--out", str(tmp_path / "taken")]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "--out" in line


def test_sweep_example(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["sweep", "--seeds", "1", "--resolution", "8", "--max-cycles", "25"])
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "doping_sweep.py"), run_name="__main__")
    rows = dict(line.strip("| ").split(" | ")[:2] for line in capsys.readouterr().out.splitlines() if " of 1 " in line)
    assert rows['l-LMK, `alpha="auto"`'] == "1 of 1"
    assert rows["l-LK, step 0.3"] == "0 of 1"
