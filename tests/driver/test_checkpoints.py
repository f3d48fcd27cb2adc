"""A stored run goes on bit for bit."""

import copy
import io
import pickle
import random
from pathlib import Path

import numpy as np
import pytest
import torch
from systems import F64, advance, blurred, close, network, nonlinear, samples, start

from torchlmk import IRGNKOptimizer, LKOptimizer, LMKOptimizer, Result, Status, priors, solve
from torchlmk.optim.auto.engine import Engine

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format_1"
SYSTEM = nonlinear(rows=(3, 1, 5, 20), unknowns=14, noise=1e-4)


def halved(vector):
    return vector / 2


def through_file(state):
    buffer = io.BytesIO()
    torch.save(state, buffer)
    return torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)


@pytest.mark.parametrize("way", ["state_dict", "deepcopy", "pickle"])
@pytest.mark.parametrize("order", ["cyclic", "shuffle", [2, 0, 3, 1]])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"alpha": "hanke", "metric": halved},
        {"alpha": 0.1, "bounds": (np.full(14, -0.5), np.float64(2))},
        {"delta": None, "metric": "auto"},
        {"kind": LKOptimizer},
        {"kind": IRGNKOptimizer},
    ],
)
def test_resuming_in_the_middle_of_a_cycle(way, order, options):
    x, optimizer = start(SYSTEM, order=order, **options)
    advance(optimizer, SYSTEM, 6)
    if way == "state_dict":
        _, resumed = start(SYSTEM._replace(start=x.detach()), order=order, **options)
        resumed.load_state_dict(through_file(optimizer.state_dict()))
    else:
        resumed = copy.deepcopy(optimizer) if way == "deepcopy" else pickle.loads(pickle.dumps(optimizer))
    advance(optimizer, SYSTEM, 14)
    advance(resumed, SYSTEM, 14)
    assert torch.equal(resumed.x, x) and resumed.history == optimizer.history and resumed.status is optimizer.status


@pytest.mark.parametrize("delta", [None, 1e-6])
def test_resuming_after_every_step_of_an_inconsistent_run(delta):
    system = nonlinear(rows=(4, 5), unknowns=3, noise=0.1)
    expected = solve(*system.problem, delta=delta, tau=2)
    _, optimizer = start(system, delta=delta, tau=2)
    while optimizer.status is Status.RUNNING:
        state = through_file(optimizer.state_dict())
        _, optimizer = start(system._replace(start=optimizer.x))
        optimizer.load_state_dict(state)
        advance(optimizer, system)
    assert torch.equal(optimizer.x, expected.x) and optimizer.history == expected.history


def test_a_state_dict_is_not_changed_by_later_steps():
    _, optimizer = start(SYSTEM)
    advance(optimizer, SYSTEM, 5)
    state = optimizer.state_dict()
    frozen = pickle.dumps(repr(state))
    advance(optimizer, SYSTEM, 5)
    assert pickle.dumps(repr(state)) == frozen


@pytest.mark.parametrize(
    ("make_state", "text"),
    [
        (lambda: start(SYSTEM)[1].state_dict() | {"format_version": 4}, "version 4.*Upgrade"),
        (lambda: start(SYSTEM)[1].state_dict() | {"run": {}}, "damaged"),
        (lambda: start(SYSTEM, LKOptimizer)[1].state_dict(), "method 'lk'"),
        (lambda: start(SYSTEM, metric=halved)[1].state_dict(), "callable"),
        (lambda: start(nonlinear(unknowns=14))[1].state_dict(), "num_equations 3"),
        (lambda: start(SYSTEM._replace(start=torch.zeros(5, dtype=F64)))[1].state_dict(), r"\(5,\)"),
        (lambda: torch.optim.Adam([torch.zeros(14)]).state_dict(), "no format version"),
    ],
)
def test_a_checkpoint_that_does_not_fit_is_refused(make_state, text):
    _, optimizer = start(SYSTEM, lr=0.5)
    advance(optimizer, SYSTEM, 2)
    with pytest.raises(ValueError, match=text):
        optimizer.load_state_dict(make_state())
    assert optimizer.index == 2 and optimizer.param_groups[0]["lr"] == 0.5


def test_solve_resumes_after_a_crash(tmp_path):
    options = {"delta": SYSTEM.delta, "order": "shuffle", "checkpoint": tmp_path / "runs" / "run.pt"}
    with pytest.raises(ZeroDivisionError):
        solve(*SYSTEM.problem, callback=lambda optimizer: 1 / (optimizer.cycle - 2), **options)
    with pytest.raises(FileExistsError, match="resume=True"):
        solve(*SYSTEM.problem, **options)
    with pytest.raises(ValueError, match="tau=None, but this call has 3.0"):
        solve(*SYSTEM.problem, resume=True, tau=3, **options)
    cycles = []
    resumed = solve(*SYSTEM.problem, resume=True, callback=lambda optimizer: cycles.append(optimizer.cycle), **options)
    expected = solve(*SYSTEM.problem, **options | {"checkpoint": None})
    assert cycles[0] == 3 and torch.equal(resumed.x, expected.x) and resumed.history == expected.history


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    result = solve(*SYSTEM.problem, max_cycles=2)
    result.save(tmp_path / "result.pt")

    def fill_the_disk(_, file):
        file.write(b"half")
        raise OSError("no space left")

    monkeypatch.setattr(torch, "save", fill_the_disk)
    with pytest.raises(OSError, match="no space"):
        result.save(tmp_path / "result.pt")
    loaded = Result.load(tmp_path / "result.pt")
    assert torch.equal(loaded.x, result.x) and loaded.history == result.history
    assert (loaded.status, loaded.cycles, len(list(tmp_path.iterdir()))) == (Status.MAX_CYCLES, 2, 1)


@pytest.mark.parametrize("content", [b"", b"text", (FIXTURES / "result.pt"), (FIXTURES / "checkpoint.pt")])
def test_a_file_that_is_no_result_is_refused(tmp_path, content):
    if isinstance(content, Path):
        content = content.read_bytes()[: -200 if content.stem == "result" else None]
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(ValueError, match="not a (torchlmk )?result"):
        Result.load(tmp_path / "file")


# The fixtures hold runs on this system, whose solution is (1, 2, 3).
MATRICES = torch.tensor([[[2, 1, 0], [0, 1, 1]], [[1, 0, 3], [1, 1, 1]]], dtype=F64)
STORED = [lambda x, a=a: a @ x for a in MATRICES], [[4.0, 5.0], [10.0, 6.0]], [0.0, 0.0, 0.0]
SOLUTION = torch.tensor([1, 2, 3], dtype=F64)


def test_a_result_of_format_1_opens():
    result = Result.load(FIXTURES / "result.pt")
    assert result.converged and result.active_steps[0] == 2 and result.history[0].residual == pytest.approx(41**0.5)
    close(result.x, SOLUTION, 1e-4)


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    path = tmp_path / "checkpoint.pt"
    path.write_bytes((FIXTURES / "checkpoint.pt").read_bytes())
    assert solve(*STORED, delta=1e-6, checkpoint=path, resume=True, max_cycles=0).cycles == 2
    close(solve(*STORED, delta=1e-6, checkpoint=path, resume=True).x, SOLUTION, 1e-4)


@pytest.mark.parametrize("name", ["auto", "hanke", "constant"])
def test_a_state_dict_of_format_1_resumes(name):
    stored = torch.load(FIXTURES / f"state_dict_{name}.pt", weights_only=True)
    x = stored["x"].requires_grad_()
    optimizer = LMKOptimizer([x], num_equations=2)
    optimizer.load_state_dict(stored["optimizer"])
    assert (optimizer.cycle, optimizer.index) == (2, 1)
    while optimizer.status is Status.RUNNING:
        optimizer.step(lambda: STORED[0][optimizer.index](x) - torch.tensor(STORED[1][optimizer.index]))
    assert optimizer.converged
    close(x, SOLUTION, 1e-4)


def test_a_checkpoint_of_format_1_keeps_its_tau_when_it_is_written_again(tmp_path):
    path = tmp_path / "checkpoint.pt"
    path.write_bytes((FIXTURES / "checkpoint.pt").read_bytes())
    solve(*STORED, delta=1e-6, checkpoint=path, resume=True, max_cycles=3)
    assert solve(*STORED, delta=1e-6, checkpoint=path, resume=True).history[-1].threshold == 2e-6


NAMED = [lambda p, a=a: a @ p["x"] + p["shift"] for a in MATRICES], STORED[1], {"x": STORED[2], "shift": 0.0}


def test_files_of_format_2_open(tmp_path):
    folder, path = FIXTURES.with_name("format_2"), tmp_path / "checkpoint.pt"
    stored = Result.load(folder / "result.pt")
    assert stored.converged and stored.weight == 0 and stored.passes["finish"] > 0
    path.write_bytes((folder / "checkpoint.pt").read_bytes())
    for x in (stored.x, solve(*NAMED, noise_std=1e-4, checkpoint=path, resume=True).x):
        close(x["x"], SOLUTION, 1e-4)
    saved = torch.load(folder / "state_dict.pt", weights_only=True)
    optimizer = LMKOptimizer([saved["x"].requires_grad_()], num_equations=2)
    optimizer.load_state_dict(saved["optimizer"])
    assert (optimizer.cycle, optimizer.index) == (2, 1)


# And on this blur.
GRID = torch.linspace(0, 1, 24, dtype=F64)
KERNEL = torch.softmax(-(((GRID[:, None] - GRID) / 0.1) ** 2), 1)
# A blurred sin(3t) with noise. It is spelled out since a checkpoint knows its data to the last bit, where CPUs differ.
DIGITS = """
0.12952767069936502 0.2026677749069274 0.28810362654780636 0.37096191658507494
0.47966210470005977 0.5922835731087708 0.6807298646538315 0.7637745277765287
0.8549283280443877 0.9090551284169185 0.9483928886836381 0.9743906514871072
0.9866789149131137 0.9618813147914681 0.9440997271640195 0.8965352589096819
0.8516350908420698 0.7772242386014936 0.698680735198131 0.5971548074416158
0.5124894118740757 0.3996820673374543 0.32110747832621944 0.27509894872429763
"""
BLURRED = torch.tensor([float(number) for number in DIGITS.split()], dtype=F64)
BLUR = [lambda x, rows=KERNEL[k::2]: rows @ x for k in range(2)], [BLURRED[::2], BLURRED[1::2]], 0 * GRID


def resumed_from(name, tmp_path, **options):
    (tmp_path / "run").write_bytes((FIXTURES.parent / name).read_bytes())
    return solve(*BLUR, noise_std=0.01, checkpoint=tmp_path / "run", resume=True, **options)


@pytest.mark.parametrize("name", ["format_2_finish/tikhonov.pt", "format_2_finish/ended.pt", "format_3/checkpoint.pt"])
def test_a_stored_finish_goes_on_to_tikhonovs_solution_with_its_error_bars(tmp_path, name):
    stored, result = resumed_from(name, tmp_path, max_cycles=0), resumed_from(name, tmp_path)
    assert (
        stored.passes["finish"] > 0 and stored.history[-1].residual == result.history[len(stored.history) - 1].residual
    )
    inverse = torch.linalg.inv(KERNEL.T @ KERNEL / 0.01**2 + result.weight * torch.eye(24))
    assert result.converged and 30 < result.weight < 100
    close(result.x, inverse @ torch.cat([KERNEL[::2], KERNEL[1::2]]).T @ torch.cat(BLUR[1]) / 0.01**2, 3e-3)
    close(result.uncertainty().std, inverse.diagonal().sqrt(), 1e-6)


def test_a_proximal_finish_of_format_2_goes_on(tmp_path):
    result = resumed_from("format_2_finish/total_variation.pt", tmp_path, prior=priors.TotalVariation())
    assert result.converged and result.x.dist((3 * GRID).sin()) < 0.1 * (3 * GRID).sin().norm()


def test_files_of_format_3_open():
    stored = Result.load(FIXTURES.with_name("format_3") / "result.pt")
    assert stored.converged and [stored.history[k].kind.name for k in (0, -1)] == ["PROJECTION", "CLOSING"]
    saved = torch.load(FIXTURES.with_name("format_3") / "state_dict.pt", weights_only=True)
    optimizer = LMKOptimizer([x := saved["x"].requires_grad_()], num_equations=2)
    optimizer.load_state_dict(saved["optimizer"])
    while optimizer.status is Status.RUNNING:
        optimizer.step(lambda: BLUR[0][optimizer.index](x) - BLUR[1][optimizer.index])
    close(x, stored.x, 0.02)


@pytest.mark.parametrize(("finish", "steps"), [(False, 6), *((True, steps) for steps in range(6, 60, 7))])
def test_working_state_of_another_release_restarts(monkeypatch, finish, steps):
    _, optimizer = start(SYSTEM, finish=finish)
    advance(optimizer, SYSTEM, steps)
    monkeypatch.setattr(Engine, "_asdict", lambda self: {"unheard_of": 1})
    _, resumed = start(SYSTEM._replace(start=optimizer.x))
    resumed.load_state_dict(through_file(optimizer.state_dict()))
    monkeypatch.undo()
    advance(resumed, SYSTEM, 200)
    assert resumed.converged and resumed.history[5].residual == optimizer.history[5].residual


@pytest.mark.parametrize("prior", [None, priors.Smooth(), priors.TotalVariation(), priors.Phases([0, 1], length=5)])
def test_a_run_that_is_resumed_again_and_again_ends_as_one_that_is_not(tmp_path, prior):
    system = blurred(2)
    options = {"delta": system.delta, "prior": prior, "bounds": (0, None), "max_cycles": 40}
    expected = solve(*system.problem, **options)
    for cycles in range(3, len(expected.active_steps) + 3, 3):
        result = solve(
            *system.problem, checkpoint=tmp_path / "run", resume=True, **options | {"max_cycles": min(cycles, 40)}
        )
    assert torch.equal(result.x, expected.x) and result.status is expected.status


@pytest.mark.parametrize(
    ("change", "text"),
    [
        ({"lr": 0.5}, "lr="),
        ({"data": [[4.0, 5.0], [10.0, 6.5]]}, "other data"),
        ({"data": [[5.0, 4.0], [10.0, 6.0]]}, "other data"),
        ({"noise_std": [[0.1, 0.2], [0.1, 0.3]]}, "other data"),
        ({"loss": "huber"}, "loss="),
        ({"prior": priors.Sparse()}, "prior"),
        ({"bounds": (-9, 9)}, "bounds="),
        ({"x0": [0.0, 0.0, 0.1]}, "another x0"),
    ],
)
def test_another_call_does_not_get_a_stored_answer(tmp_path, change, text):
    call = dict(
        zip(("models", "data", "x0"), STORED, strict=True), noise_std=[[0.1, 0.2]] * 2, checkpoint=tmp_path / "run"
    )
    solve(**call, max_cycles=2)
    with pytest.raises(ValueError, match=text):
        solve(**call | change, resume=True)


def test_another_x0_is_refused_only_where_it_is_the_centre_of_a_penalty(tmp_path):
    for name, options in {"paper": {"alpha": 1.0}, "irgnk": {"method": "irgnk"}}.items():
        solve(*STORED, delta=1e-6, max_cycles=2, checkpoint=tmp_path / name, **options)
    call = {"models": STORED[0], "data": STORED[1], "x0": [1.0, 1.0, 1.0], "delta": 1e-6, "resume": True}
    close(solve(**call, alpha=1.0, checkpoint=tmp_path / "paper").x, SOLUTION, 1e-4)
    with pytest.raises(ValueError, match="another x0"):
        solve(**call, method="irgnk", checkpoint=tmp_path / "irgnk")


@pytest.mark.parametrize("finish", [False, True])
def test_working_state_of_another_release_survives_a_trial_point_outside_the_domain(monkeypatch, finish):
    x = torch.full([20], 3.0, dtype=F64, requires_grad=True)
    optimizer = LMKOptimizer([x], noise_std=0.01, finish=finish)
    optimizer.step(lambda: x.log() + 4)
    monkeypatch.setattr(Engine, "_asdict", lambda self: {"unheard_of": 1})
    optimizer.load_state_dict(through_file(optimizer.state_dict()))
    monkeypatch.undo()
    x.detach().fill_(-1.0)
    while optimizer.status is Status.RUNNING:
        optimizer.step(lambda: x.log() + 4)
    assert optimizer.converged and (x.log() + 4).abs().max() < 0.05


def test_a_flipped_bit_is_noticed(tmp_path):
    result = solve(*STORED, max_cycles=2)
    result.save(tmp_path / "result")
    raw = bytearray((tmp_path / "result").read_bytes())
    raw[raw.index(result.x.numpy().tobytes()) + 3] ^= 1
    (tmp_path / "result").write_bytes(raw)
    with pytest.raises(ValueError, match="damaged"):
        Result.load(tmp_path / "result")


def test_every_global_generator_goes_on_after_resuming(tmp_path):
    def draw():
        return torch.rand(()).item(), np.random.rand(), random.random()

    solve(*STORED, max_cycles=2, checkpoint=tmp_path / "run")
    expected = draw()
    solve(*STORED, max_cycles=2, checkpoint=tmp_path / "run", resume=True)
    assert draw() == expected


def test_hooks_see_the_whole_state():
    (_, optimizer), (_, resumed), seen = start(SYSTEM), start(SYSTEM), []
    advance(optimizer, SYSTEM, 5)
    optimizer.register_state_dict_post_hook(lambda _, state: {"wrapped": state})
    resumed.register_load_state_dict_pre_hook(lambda _, state: state["wrapped"])
    resumed.register_load_state_dict_post_hook(lambda loaded: seen.append(len(loaded.history)))
    resumed.load_state_dict(state := optimizer.state_dict())
    assert seen == [5] and "history" in state["wrapped"]


@pytest.mark.filterwarnings("ignore")
def test_torchs_distributed_checkpoints_keep_the_run(tmp_path):
    import torch.distributed.checkpoint as dcp
    from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict, set_optimizer_state_dict

    (inputs, targets), models = samples(20, 2), [network(2, 5, 1), network(2, 5, 1)]
    first, second = (LMKOptimizer(model.parameters(), num_equations=2) for model in models)
    for _ in range(3):
        first.step(lambda: models[0](inputs) - targets)
    dcp.save({"optimizer": get_optimizer_state_dict(models[0], first)}, checkpoint_id=tmp_path)
    dcp.load(state := {"optimizer": get_optimizer_state_dict(models[1], second)}, checkpoint_id=tmp_path)
    set_optimizer_state_dict(models[1], second, state["optimizer"])
    assert second.history == first.history and len(first.history) == 3
