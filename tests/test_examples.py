"""The examples run, and reach what they claim."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import doping_assumptions
import numpy_simulator
import physics_informed
import pytest
import regression_from_adam
import semi_convergence


def test_regression_from_adam():
    assert regression_from_adam.train(use_lmk=True) < 1e-3 < regression_from_adam.train(use_lmk=False)


def test_physics_informed():
    assert physics_informed.main() < 0.03


def test_vision_model():
    pytest.importorskip("torchvision")
    import vision_model

    losses = vision_model.main(epochs=2)
    assert sum(losses[2:]) < sum(losses[:2]) / 2


@pytest.mark.filterwarnings("ignore")
def test_lightning_module():
    pytest.importorskip("lightning")
    import lightning_module

    epochs, error = lightning_module.main()
    assert epochs < 20 and error < lightning_module.NOISE


def test_numpy_simulator(capsys):
    result, error = numpy_simulator.main()
    assert result.converged and error < 0.05 and "PASSED" in capsys.readouterr().out


def test_semi_convergence(tmp_path):
    errors = semi_convergence.main(tmp_path / "picture.png").errors
    best = min(errors["without loping"])
    assert errors["with loping"][-1] < 2 * best < errors["without loping"][-1]


def test_doping_assumptions():
    found = doping_assumptions.main(resolution=8, samples=4)
    assert found[0].median_eta < 0.1 and found[-1].eta > 1


def test_distributed_ct():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    script = Path(__file__).parents[1] / "examples" / "distributed_ct.py"
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    command = [*launcher, f"--master-port={port}", script, "--size=32", "--views=30", "--blocks=3"]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    finished = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)
    assert finished.returncode == 0, finished.stderr
    printed = finished.stdout
    first, second = re.findall(r"converged after \d+ cycles, error ([\d.]+)", printed)
    assert first == second and float(first) < 0.1
