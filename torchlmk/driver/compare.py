"""Several methods or settings on one problem."""

import csv
import json
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchlmk.driver.result import Result
from torchlmk.driver.solve import METHODS, solve
from torchlmk.driver.storage import PathLike
from torchlmk.driver.system import Model, as_models
from torchlmk.driver.tensors import as_tensor
from torchlmk.driver.unknowns import Unknowns, leaves
from torchlmk.optim.options import word
from torchlmk.rules.status import Status

_EXPORT_FORMAT = 1


@dataclass(frozen=True, repr=False)
class Comparison:
    """The outcome of `compare`. Printing it gives the table; `torchlmk.plots.plot_comparison` draws it.

    Attributes:
        results: The result of each run, by name.
        errors: For each run, the error of the initial guess and after each cycle; empty without a truth.
    """

    results: dict[str, Result]
    errors: dict[str, list[float]]

    @property
    def rows(self) -> list[dict[str, Any]]:
        """The table, with a dict for each run."""
        return [
            {
                "name": name,
                "status": result.status.value,
                "cycles": result.cycles,
                "active_steps": sum(result.active_steps),
                "forward_passes": int(result.history.column("forward_passes").sum()),
                "derivative_passes": int(result.history.column("derivative_passes").sum()),
                "seconds": result.seconds,
                "error": self.errors[name][-1] if self.errors else None,
            }
            for name, result in self.results.items()
        ]

    def __repr__(self) -> str:
        rows = self.rows
        table = [
            [key.replace("_", " ") for key in rows[0]],
            *([_cell(value) for value in row.values()] for row in rows),
        ]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in table)

    def export(self, path: PathLike) -> None:
        """Write the table to a file that ends in .csv or .json."""
        suffix, rows = word("The suffix of path", Path(path).suffix.lower(), (".csv", ".json")), self.rows
        with open(path, "w", newline="", encoding="utf-8") as file:
            if suffix == ".json":
                json.dump({"format_version": _EXPORT_FORMAT, "runs": rows}, file, indent=2)
            else:
                writer = csv.DictWriter(file, list(rows[0]))
                writer.writeheader()
                writer.writerows(row | {"name": _as_text(str(row["name"]))} for row in rows)


def compare(
    models: Iterable[Model],
    data: Any,
    x0: Any,
    runs: Iterable[str] | Mapping[str, Mapping[str, Any]] = ("lmk", "lk", "sdk"),
    *,
    truth: Any = None,
    **options: Any,
) -> Comparison:
    """Run `solve` on one problem with several methods or settings. A run that overflows counts as stalled.

    Args:
        models: As for `solve`.
        data: As for `solve`.
        x0: As for `solve`.
        runs: Names of methods; or, for each name of a run, its own options for `solve`. A run that is named like a
            method uses that method.
        truth: The true x, for the relative error (weighted, if `metric` holds weights; the largest, of named
            unknowns); or a function from x to its
            error.
        **options: The options for `solve` that all runs share.
    """
    models, data = as_models(models), list(data)
    if not isinstance(runs, Mapping):
        runs = {word("Each of runs", name, METHODS): {} for name in ([runs] if isinstance(runs, str) else runs)}
    if not runs:
        raise ValueError("runs is empty. Name at least one method, such as ['lmk'].")
    unknowns = Unknowns(x0, models)
    start = unknowns.answer()
    is_function = callable(truth) and not isinstance(truth, torch.nn.Module)
    error_of = truth if truth is None or is_function else _relative_error(truth, start, options.get("metric"))
    settings: dict[str, Any] = {
        name: {**options, **({"method": name} if name in METHODS else {}), **own} for name, own in runs.items()
    }
    files = [Path(own["checkpoint"]).resolve() for own in settings.values() if own.get("checkpoint") is not None]
    if len(set(files)) < len(files):
        raise ValueError("Several runs have the same checkpoint. Give each its own, among that run's options.")
    # A misspelt option should not come to light after the earlier runs have taken their time.
    dry_run: dict[str, Any] = {"max_cycles": 0, "progress": False, "checkpoint": None, "resume": False}
    for own in settings.values():
        solve(models, data, start, **own | dry_run)
    outcomes = {name: _run(models, data, unknowns, error_of, **own) for name, own in settings.items()}
    errors = {name: path for name, (_, path) in outcomes.items() if path}
    return Comparison({name: result for name, (result, _) in outcomes.items()}, errors)


def _run(
    models: list[Model], data: Any, unknowns: Unknowns, error_of: Any, callback: Any = None, **options: Any
) -> tuple[Result, list[float]]:
    start = unknowns.answer()
    errors = [] if error_of is None else [float(error_of(start))]

    def record(optimizer: Any) -> Any:
        if error_of is not None:
            errors.append(float(error_of(unknowns.shaped(unknowns.from_flat(optimizer.estimate().x)))))
        return callback and callback(optimizer)

    try:
        return solve(models, data, start, callback=record, **options), errors
    except FloatingPointError as error:
        # A method that overflows is an outcome of the comparison, and must not cost the other runs.
        return replace(vars(error)["result"], status=Status.STALLED), errors


def _relative_error(truth: Any, like: Any, metric: Any) -> Callable[[Any], float]:
    if not isinstance(like, Tensor):
        truth, like = dict(leaves(truth)), dict(leaves(like))
        if not (truth and set(truth) <= set(like)):
            raise ValueError(f"truth must be a dict with some of the names of x0, {list(like)}, or a function.")
        metrics = metric if isinstance(metric, Mapping) else dict.fromkeys(like, metric)
        errors = {name: _relative_error(truth[name], like[name], metrics.get(name)) for name in truth}
        return lambda x: max(errors[name](part.detach()) for name, part in leaves(x) if name in errors)
    true = as_tensor(truth, "truth").to(like)
    if true.shape != like.shape:
        raise ValueError(
            f"truth has shape {tuple(true.shape)}, but x0 has {tuple(like.shape)}. Give them the same shape."
        )
    is_weighted = not (metric is None or callable(metric) or isinstance(metric, str))
    weights = as_tensor(metric, "metric").to(like.device) if is_weighted else 1.0

    def size(tensor: Tensor) -> float:
        return math.sqrt(torch.sum(weights * tensor.abs() ** 2))

    return lambda x: size(x - true) / (size(true) or 1.0)


def _cell(value: Any) -> str:
    return "-" if value is None else f"{value:.3g}" if isinstance(value, float) else str(value)


def _as_text(name: str) -> str:
    """A spreadsheet would run a cell that begins like a formula, unless an apostrophe comes first."""
    return f"'{name}" if name.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")) else name
