"""What importing costs, and which way imports run."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest
from systems import close, dense_module_step, flat, network, samples

import torchlmk
from torchlmk import private

PACKAGE = Path(torchlmk.__file__).parent
# What each part may import, besides itself, `errors` and `atomic`. The empty name is the public API.
LAYERS = [
    "priors",
    "space",
    "derivatives",
    "inner",
    "objective",
    "curvature",
    "rules",
    "optim",
    "driver",
    "diagnostics",
]
ALLOWED = {
    **{part: set(LAYERS[:height]) for height, part in enumerate(LAYERS)},
    "fem": set(),
    "problems": {"", "fem"},
    "plots": {"", "driver", "rules", "problems", "fem"},
}


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("from torchlmk import *", {"matplotlib", "torchvision", "skfem"}),
        ("import torchlmk.cli\ntry: torchlmk.cli.main(['eit', '--help'])\nexcept SystemExit: pass", {"torch", "numpy"}),
    ],
)
def test_heavy_libraries_load_only_when_needed(code, absent):
    command = [sys.executable, "-c", f"{code}\nimport sys\nprint(*sys.modules)"]
    loaded = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert "torchlmk" in loaded and not absent & set(loaded)


@pytest.mark.parametrize("part", ALLOWED)
def test_imports_run_one_way(part):
    modules = set()
    for file in (PACKAGE / part).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            is_from = isinstance(node, ast.ImportFrom)
            modules |= {node.module} if is_from and node.names[0].name != "private" else set()
            modules |= {alias.name for alias in node.names} if isinstance(node, ast.Import) else set()
    imported = {f"{module}.".split(".")[1] for module in modules if module.split(".")[0] == "torchlmk"}
    assert imported and imported <= ALLOWED[part] | {part, "errors", "atomic", "devices"}


def test_private_names_of_torch_are_in_one_file():
    pattern = re.compile(
        r"\btorch(\.\w+)*\._(?!_)|from torch\b\S* import .*\b_\w|\._(saved_|input_metadata|sequence_nr|version)"
    )
    files = [file.name for file in PACKAGE.rglob("*.py") if pattern.search(file.read_text("utf-8"))]
    assert files == ["private.py"]


def test_missing_private_names_cost_only_fast_paths(monkeypatch):
    for name in ("_is_profiling", "_next_node_number", "_will_execute", "DispatchMode"):
        monkeypatch.setattr(private, name, None)
    monkeypatch.setattr(private, "output_shape", lambda *_: None)
    model, (inputs, targets) = network(2, 5, 1), samples(30, 2)
    expected = dense_module_step(model, lambda: model(inputs) - targets, 0.1)
    torchlmk.LMKOptimizer(model.parameters(), alpha=0.1).step(lambda: model(inputs) - targets)
    close(flat(model.parameters()), expected)
