"""Runs `device_cases.py` on the device that DEVICE names; by default on the pretend one, under each set of rules."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

KINDS = [os.environ["DEVICE"]] if "DEVICE" in os.environ else ["pretend-cuda", "pretend-mps-2.14"]


@pytest.mark.parametrize("kind", KINDS)
def test_the_features_run_on_a_device(kind):
    # The pretend device must be registered before the first backward pass of its process.
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", str(Path(__file__).with_name("device_cases.py"))]
    done = subprocess.run(command, env=os.environ | {"DEVICE": kind}, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout[-8000:] + done.stderr[-2000:]
