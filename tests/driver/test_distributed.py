"""Two and three real processes on loopback against one process with all rows."""

import os
import subprocess
import sys

import distributed_cases as cases
import pytest
import torch
from systems import close

pytestmark = pytest.mark.filterwarnings("ignore:The closure gives only a loss")


def launch(suite, ranks, folder):
    """What each rank returned (None if it died), and what it printed."""
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    environment = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": loopback}
    commands = [[sys.executable, cases.__file__, suite, str(rank), str(ranks), str(folder)] for rank in range(ranks)]
    processes = [subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) for command in commands]
    try:
        printed = [process.communicate(timeout=200)[1] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * ranks, "\n".join(printed)
    files = [folder / f"{rank}.pt" for rank in range(ranks)]
    return [torch.load(file) if file.exists() else None for file in files], printed


@pytest.fixture(scope="module", params=[2, 3])
def ranks(request, tmp_path_factory):
    pytest.importorskip("lightning")
    return launch("everything", request.param, tmp_path_factory.mktemp("ranks"))[0]


@pytest.fixture(scope="module")
def alone():
    return cases.iterates(0, 1)


def test_iterates_equal_those_of_one_process_and_are_identical_on_all_ranks(ranks, alone):
    for name, (x, *outcome) in alone.items():
        first = ranks[0]["iterates"][name]
        # Finite differences amplify rounding, and so does a small weight.
        tolerance = {"finite_difference": 1e-8, "finish": 1e-6, "total_variation": 1e-8}.get(name, 1e-10)
        assert (first[0] - x).abs().max() <= tolerance, name
        # Rounding decides whether a run to working precision takes one more cycle.
        assert first[1] == outcome[0] and (first[2] == outcome[1] or name in ("jointly", "least_squares")), name
        assert all(torch.equal(rank["iterates"][name][0], first[0]) for rank in ranks), name
    if len(ranks) == 2:
        close(ranks[0]["lightning"], alone["closure_20_auto"][0])
        assert torch.equal(ranks[0]["lightning"], ranks[1]["lightning"])


@pytest.mark.parametrize(
    ("fault", "text"),
    [
        ("nan", "residual is not finite"),
        ("nan_derivative", "derivative is not finite"),
        ("forward", "division by zero"),
        ("trial", "index out of range"),
        ("backward", "division by zero"),
        ("interrupt", ""),
    ],
)
def test_a_fault_on_one_rank_raises_on_all(ranks, fault, text):
    for rank in ranks:
        _, message, is_unchanged = rank["faults"][fault]
        assert text in message and is_unchanged


@pytest.mark.parametrize(
    ("mistake", "text"),
    [
        ("no_group", "process_group='local'"),
        ("start", "different parameters"),
        ("delta", "whole equation"),
        ("lr", "lr, bounds"),
        ("bounds", "lr, bounds"),
        ("permuted", "different parameters"),
    ],
)
def test_mistakes_in_the_set_up_raise_on_all(ranks, mistake, text):
    assert all(text in rank["faults"][mistake] for rank in ranks)


def test_one_large_reduction_for_each_cg_step(ranks):
    # Six steps of four CG steps, and one adjoint test for each of the two equations. A flag may ride along.
    assert len(ranks[0]["reductions"]) == 6 * 4 + 2 and set(ranks[0]["reductions"]) <= {80, 81}


def test_a_killed_rank_gives_an_error_and_the_checkpoint_resumes_on_fewer(tmp_path):
    (survivor, dead), printed = launch("killed", 2, tmp_path)
    assert "lost contact" in survivor and dead is None
    assert ["cycles" in text for text in printed] == [True, False]
    resumed = cases.solve_shared(cases.LARGE, {"checkpoint": tmp_path / "run.pt", "resume": True}, 0, 1)
    close(resumed.x, cases.solve_shared(cases.LARGE, {}, 0, 1).x)


def test_a_destroyed_group_is_freed_so_that_its_threads_cannot_abort_the_exit():
    script = """
import weakref, torch, torch.distributed as dist
from torchlmk import solve
dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
result = solve([lambda x: x], [torch.ones(3)], torch.zeros(3), process_group=dist.group.WORLD)
group = weakref.ref(dist.group.WORLD)
dist.destroy_process_group()
assert group() is None
"""
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True, timeout=60)
