"""How runs went: residuals, active steps, errors and the pattern of loping."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchlmk import History, KaczmarzOptimizer
from torchlmk.rules.record import Outcome

if TYPE_CHECKING:
    from torchlmk.driver.compare import Comparison
    from torchlmk.driver.result import Result


def plot_run(result: "Result | KaczmarzOptimizer | History") -> Figure:
    """One run, from its result, optimizer or history: the residuals against τδ, the active steps, and the loping."""
    history = result if isinstance(result, History) else getattr(result, "history", None)
    if not isinstance(history, History):
        raise TypeError(f"plot_run takes a Result, an optimizer or a History, got {type(result).__name__}.")
    figure, method = Figure(figsize=(12, 3.4), layout="constrained"), getattr(result, "method", "run")
    residuals, active, loping = figure.subplots(1, 3)
    _draw_residuals(residuals, history)
    _draw_active_steps(active, {method: history})
    _draw_loping(loping, history)
    status = "" if isinstance(result, History) else f"{result.status} after "
    figure.suptitle(f"{method}: {status}{sum(count > 0 for count in history.active_steps)} cycles")
    return figure


def plot_comparison(comparison: "Comparison") -> Figure:
    """Active steps and error against work for all runs; below them, each run's residuals and its map of loping."""
    results = comparison.results
    figure = Figure(figsize=(max(9, 3.2 * len(results)), 9), layout="constrained")
    grid = figure.add_gridspec(2, 1, height_ratios=(1, 1.8))
    top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    active, errors = top.subplots(1, 2)
    _draw_active_steps(active, {name: result.history for name, result in results.items()})
    for name, result in results.items():
        passes = result.history.by_cycle("forward_passes") + result.history.by_cycle("derivative_passes")
        work = np.append(0, passes.sum(axis=1).cumsum())
        if comparison.errors:
            errors.semilogy(work, comparison.errors[name], label=name)
        else:
            errors.semilogy(work[1:], np.linalg.norm(result.history.by_cycle("residual"), axis=1), label=name)
    errors.set(xlabel="forward and derivative passes", ylabel="error" if comparison.errors else "residual of a cycle")
    errors.legend()
    for (name, result), column in zip(results.items(), bottom.subplots(2, len(results), squeeze=False).T, strict=True):
        _draw_residuals(column[0], result.history)
        _draw_loping(column[1], result.history)
        column[0].set_title(name)
    return figure


def _draw_active_steps(axes: Axes, histories: dict[str, History]) -> None:
    for name, history in histories.items():
        counts = history.active_steps
        axes.step(range(1, len(counts) + 1), counts, where="mid", label=name)
    axes.set(xlabel="cycle", ylabel="active steps", ylim=(0, None))
    _whole_ticks(axes, both=True)
    axes.legend()


def _draw_residuals(axes: Axes, history: History) -> None:
    residuals, thresholds = history.by_cycle("residual"), history.by_cycle("threshold")
    is_relative = bool((thresholds > 0).all())
    values = residuals / thresholds if is_relative else residuals
    axes.set_prop_cycle(color=colormaps["viridis"](np.linspace(0, 0.9, values.shape[1])))
    axes.plot(range(1, len(values) + 1), np.where(values > 0, values, np.nan), linewidth=1, marker=".", markersize=3)
    if is_relative:
        axes.axhline(1, color="black", linestyle="--", linewidth=1)
    if (values > 0).any():
        axes.set_yscale("log")
    axes.set(xlabel="cycle", ylabel="‖r‖ / τδ of each equation" if is_relative else "‖r‖ of each equation")
    _whole_ticks(axes, both=False)


def _draw_loping(axes: Axes, history: History) -> None:
    outcomes = history.by_cycle("outcome").T
    kinds = np.where(outcomes >= Outcome.FINISH, 2, outcomes == Outcome.LOPED)
    extent = (0.5, max(kinds.shape[1], 1) + 0.5, -0.5, kinds.shape[0] - 0.5)
    colours = ListedColormap(["#30508c", "#e8e8e8", "#d9a23c"])
    shown = kinds if (kinds == 2).any() else kinds.astype(bool)
    axes.imshow(shown, cmap=colours, vmin=0, vmax=2, aspect="auto", origin="lower", extent=extent, interpolation="none")
    axes.set(xlabel=f"cycle (dark: active, light: loped{', gold: finish' * (shown is kinds)})", ylabel="equation")
    _whole_ticks(axes, both=True)


def _whole_ticks(axes: Axes, both: bool) -> None:
    for axis in (axes.xaxis, axes.yaxis)[: 1 + both]:
        axis.set_major_locator(MaxNLocator(nbins="auto", integer=True, min_n_ticks=1))
