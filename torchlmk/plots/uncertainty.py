"""An estimate with its error bars."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from torchlmk.driver.unknowns import leaves

if TYPE_CHECKING:
    from torchlmk.driver.uncertainty.spread import Uncertainty

#: Up to this many entries are drawn as separate bars.
_FEW = 15
_TWO_SIGMA = 0.9545


def plot_uncertainty(spread: "Uncertainty", *, truth: Any = None, grid: Any = None) -> Figure:
    """Two-sigma bars or a band, within the bounds; for an image, or a volume's middle slice, the map of deviations.

    Args:
        spread: What `Result.uncertainty` returned.
        truth: Drawn beside an estimate of one dimension. It has the form of the estimate.
        grid: The positions of that estimate's entries.
    """
    estimates, stds, truths = map(_by_name, (spread.x, spread.std, truth))
    has_bands = any(values.ndim == 1 for values in estimates.values())
    lows, highs = map(_by_name, spread.interval(_TWO_SIGMA) if has_bands else (None, None))
    is_complex = {name or "x": value.is_complex() for name, value in leaves(spread.x)}
    widths = [9.0 if values.ndim > 1 else 6.5 if values.size > 1 else 2.2 for values in estimates.values()]
    figure = Figure(figsize=(sum(widths), 3.6), layout="constrained")
    panels = figure.subfigures(1, len(widths), width_ratios=widths, squeeze=False)[0]
    for panel, (name, values) in zip(panels, estimates.items(), strict=True):
        if values.ndim > 1:
            _draw_maps(panel, name, values, stds[name])
        else:
            ends = values + np.outer([-2, 2], stds[name]) if is_complex[name] else np.stack([lows[name], highs[name]])
            _draw_band(panel.subplots(), name, values, ends, truths.get(name), grid)
    return figure


def _by_name(tree: Any) -> dict[str, np.ndarray]:
    return {name or "x": _array(value) for name, value in leaves(tree) if value is not None}


def _array(value: Any) -> np.ndarray:
    values = value.numpy(force=True) if isinstance(value, torch.Tensor) else np.asarray(value)
    return np.atleast_1d((abs(values) if np.iscomplexobj(values) else values).squeeze())


def _draw_maps(panel: SubFigure, name: str, values: np.ndarray, stds: np.ndarray) -> None:
    middle = tuple(size // 2 for size in values.shape[:-2])
    maps = (name, values, "viridis"), ("standard deviation", stds, "magma")
    for axes, (title, image, colours) in zip(panel.subplots(1, 2), maps, strict=True):
        panel.colorbar(axes.imshow(image[middle], cmap=colours), ax=axes)
        axes.set_title(title)


def _draw_band(
    axes: Axes, name: str, values: np.ndarray, ends: np.ndarray, truth: np.ndarray | None, grid: Any
) -> None:
    places = _array(grid) if grid is not None and len(grid) == len(values) else np.arange(len(values))
    is_open = ~np.isfinite(ends).all(0)
    ends = np.where(is_open, np.nan, ends)
    if len(values) <= _FEW:
        axes.errorbar(places, values, abs(ends - values), fmt="o", capsize=4, label="estimate ± 2σ")
        axes.set_xticks(places)
    else:
        axes.plot(places, values, label="estimate")
        axes.fill_between(places, *ends, alpha=0.25, label="± 2σ")
    if is_open.any():
        axes.plot(places[is_open], values[is_open], "x", color="tab:red", markersize=12, label="no error bar")
    if truth is not None:
        axes.plot(places, truth, "k_" if len(values) <= _FEW else "k--", linewidth=1, label="truth")
    axes.set_title(name)
    axes.legend()
