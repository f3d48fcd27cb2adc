"""`solve` and `compare` as scripts use them."""

import csv
import inspect
import itertools
import json
import time

import numpy as np
import pytest
import torch
from systems import F64, close, nonlinear

from torchlmk import Status, compare, solve
from torchlmk.plots import plot_comparison, plot_run

SYSTEM = nonlinear()


@pytest.mark.parametrize("convert", [torch.Tensor.clone, lambda t: t.numpy().astype(">f8"), torch.Tensor.tolist])
def test_tensors_arrays_and_lists_give_the_same_and_stay_unchanged(convert):
    data, guess = [convert(y) for y in SYSTEM.data], convert(SYSTEM.start)
    before = repr((data, guess))
    result = solve(SYSTEM.models, data, guess, delta=np.array(SYSTEM.delta))
    assert torch.equal(result.x, solve(*SYSTEM.problem, delta=SYSTEM.delta).x) and repr((data, guess)) == before
    assert not result.x.requires_grad


def test_modules_keep_their_weights_and_lend_lists_their_dtype():
    models = torch.nn.ModuleList(torch.nn.Linear(2, rows) for rows in (1, 3))
    truth, weights = torch.tensor([1.0, -2.0]), models[0].weight.clone()
    result = solve(models, [model(truth) for model in models], [0, 0], delta=0)
    close(result.x, truth, 1e-4)
    assert result.converged and torch.equal(models[0].weight, weights) and models[0].weight.grad is None


def test_structured_outputs():
    def model(x):
        return {"sum": x.sum(), "pair": (x[:1], x[1:] * 2)}

    close(solve([model], [{"pair": ([1], [4]), "sum": 3}], [0, 0]).x, torch.tensor([1, 2], dtype=F64))


@pytest.mark.parametrize(
    ("arguments", "error", "text"),
    [
        ({"models": SYSTEM.models[0]}, TypeError, r"pass \[model\]"),
        ({"data": SYSTEM.data[:2]}, ValueError, "3 models but 2"),
        ({"data": [y[:, None] for y in SYSTEM.data]}, ValueError, r"data\[0\] has shape \(3, 1\)"),
        ({"x0": "zeros"}, TypeError, "x0 must be"),
        ({"x0": [float("nan")] * 6}, ValueError, "finite"),
        ({"method": "newton"}, ValueError, "'lmk'.*'newton'"),
        ({"max_cycles": -1}, ValueError, "max_cycles"),
        ({"method": "lk", "alpha": 1}, TypeError, "alpha"),
        ({"resume": True}, ValueError, "checkpoint="),
    ],
)
def test_bad_arguments(arguments, error, text):
    with pytest.raises(error, match=text):
        solve(**dict(zip(("models", "data", "x0"), SYSTEM.problem, strict=True)) | arguments)


def test_max_cycles_callback_and_progress(capsys):
    result = solve(*SYSTEM.problem, alpha=10.0, max_cycles=4, progress=True)
    assert (result.status, result.cycles, result.active_steps) == (Status.MAX_CYCLES, 4, [3] * 4)
    assert "active=3/3" in capsys.readouterr().err
    result = solve(*SYSTEM.problem, alpha=10.0, callback=lambda optimizer: np.int64(optimizer.cycle) == 2)
    assert (result.status, result.cycles) == (Status.RUNNING, 2) and not capsys.readouterr().err


def test_history_by_cycle_sorts_by_equation():
    history = solve(*SYSTEM.problem, delta=SYSTEM.delta, tau=2, order="shuffle").history
    assert (history.by_cycle("threshold") == 2 * np.array(SYSTEM.delta)).all()
    assert history.column("residual").tolist() == [step.residual for step in history]


def test_compare_reports_what_solve_does(tmp_path):
    calls = []
    models = [lambda x, model=model: calls.append(1) or model(x) for model in SYSTEM.models]
    runs = {"lk": {}, "damped": {"alpha": 0.5}, "default": {}}
    comparison = compare(models, SYSTEM.data, SYSTEM.start, runs, truth=SYSTEM.truth, delta=SYSTEM.delta)
    assert sum(row["forward_passes"] for row in comparison.rows) == len(calls)
    for row, options in zip(comparison.rows, [{"method": "lk"}, {"alpha": 0.5}, {}], strict=True):
        alone = solve(*SYSTEM.problem, delta=SYSTEM.delta, **options)
        assert (row["status"], row["cycles"]) == ("converged", alone.cycles)
        assert row["error"] == pytest.approx(SYSTEM.error(alone.x))
    assert comparison.rows[0]["derivative_passes"] == comparison.rows[0]["active_steps"]
    comparison.export(tmp_path / "runs.json")
    comparison.export(tmp_path / "runs.csv")
    assert json.loads((tmp_path / "runs.json").read_text())["runs"] == comparison.rows
    assert [row["name"] for row in csv.DictReader((tmp_path / "runs.csv").read_text().splitlines())] == list(runs)
    assert len(str(comparison).splitlines()) == 4
    with pytest.raises(ValueError, match="'.csv', '.json'"):
        comparison.export(tmp_path / "runs.xlsx")


@pytest.mark.parametrize("known", [False, True])
def test_plots_show_the_history(known, tmp_path):
    options = {"truth": SYSTEM.truth, "delta": SYSTEM.delta} if known else {}
    comparison = compare(*SYSTEM.problem, ["lmk", "lk"], max_cycles=20, **options)
    plot_comparison(comparison).savefig(tmp_path / "comparison.png", dpi=30)
    result = comparison.results["lk"]
    _, active, loping = plot_run(result).axes
    assert list(active.lines[0].get_ydata()) == result.active_steps == (~loping.images[0].get_array()).sum(0).tolist()


@pytest.mark.parametrize(("lr", "text"), [(10.0, "diverges"), (1e100, "not finite")])
def test_a_run_that_diverges_is_one_row_of_a_comparison(lr, text):
    comparison = compare(*SYSTEM.problem, {"lk": {"lr": lr}, "lmk": {}}, delta=SYSTEM.delta)
    assert [row["status"] for row in comparison.rows] == ["stalled", "converged"]
    assert text in comparison.results["lk"].message


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    names = ["=1+1", "+1", "-x", "@a", "plain"]
    compare(*SYSTEM.problem, {name: {} for name in names}, max_cycles=1).export(tmp_path / "runs.csv")
    written = [row["name"] for row in csv.DictReader((tmp_path / "runs.csv").read_text().splitlines())]
    assert written == ["'=1+1", "'+1", "'-x", "'@a", "plain"]


def test_runs_of_a_comparison_do_not_share_a_checkpoint(tmp_path):
    with pytest.raises(ValueError, match="same checkpoint"):
        compare(*SYSTEM.problem, checkpoint=tmp_path / "run", resume=True)


def test_an_optimizer_and_a_history_can_be_plotted():
    kept = []
    result = solve(*SYSTEM.problem, delta=SYSTEM.delta, callback=kept.append)
    for run in (kept[0], result.history):
        assert list(plot_run(run).axes[1].lines[0].get_ydata()) == result.active_steps


@pytest.mark.parametrize("cycles", [2, -1])
def test_a_run_that_fails_hands_back_its_last_iterate(cycles):
    path = []
    whole = solve(*SYSTEM.problem, delta=SYSTEM.delta, callback=lambda run: path.append(run.x))
    done, cycles = [], cycles % len(path)

    def failing(x):
        if len(done) == cycles:
            raise MemoryError
        return SYSTEM.models[0](x)

    with pytest.raises(MemoryError) as caught:
        solve([failing, *SYSTEM.models[1:]], *SYSTEM.problem[1:], delta=SYSTEM.delta, callback=done.append)
    assert whole.passes["finish"] and torch.equal(caught.value.result.x, path[cycles - 1])


def test_max_seconds(monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(time, "perf_counter", lambda: next(ticks))
    result = solve(*SYSTEM.problem, method="lk", max_seconds=20)
    assert result.status is Status.MAX_CYCLES and "max_seconds=20" in result.message and 0 < result.cycles < 20


def test_the_main_arguments_are_in_the_signature_and_the_docstring():
    for name in ("noise_std", "delta", "prior", "bounds", "metric", "tau"):
        parameter = inspect.signature(solve).parameters[name]
        assert parameter.annotation is not parameter.empty and f"    {name}: " in solve.__doc__
