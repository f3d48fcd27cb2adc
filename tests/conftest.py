import os
from pathlib import Path

import pytest
import torch
from threadpoolctl import threadpool_limits

ROOT = Path(__file__).parents[1]
# The problems are too small to share out, and the files run in two processes.
torch.set_num_threads(1)
threadpool_limits(1, "blas")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def public_data():
    """Maps the name of a public data set to its folder, or skips the test."""

    def locate(name):
        folder = Path(os.environ.get("TORCHLMK_DATA", ROOT.parent / "shared" / "data")) / name
        if not folder.is_dir():
            pytest.skip(f"the public data set {name!r} is absent; set TORCHLMK_DATA to the folder that holds it")
        return folder

    return locate
