"""The data, the fit, and what is left."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from torch import Tensor

from torchlmk.devices import as_array

if TYPE_CHECKING:
    from torchlmk.driver.result import Result

#: More equations than this are drawn end to end.
_MOST_PANELS = 4
_LABEL = "(data − fit) / σ"


def plot_residuals(result: "Result", *, grid: Any = None) -> Figure:
    """The data with the fit, and below them the residuals in standard deviations of the noise. Images become maps.

    Args:
        result: What `solve` returned.
        grid: The positions of the entries of data with one dimension.
    """
    if (review := getattr(result, "_review", None)) is None:
        raise ValueError("plot_residuals needs the result that solve returned. A saved or copied one has no data.")
    panels: list[Any] = [
        (fit.name, *(np.atleast_1d(np.squeeze(a)) for a in (as_array(fit.data), as_array(fit.prediction), scaled)))
        for fit, scaled in zip(review.fits, review.scaled, strict=True)
    ]
    if len(panels) > _MOST_PANELS:
        joined = (np.concatenate([part.ravel() for part in parts]) for parts in [*zip(*panels, strict=True)][1:])
        panels = [("all equations, end to end", *joined)]
    are_maps = [data.ndim > 1 and data.shape == left.shape for _, data, _, left in panels]
    heights = [3.2 if is_map else 4.5 for is_map in are_maps]
    figure = Figure(figsize=(11 if any(are_maps) else 8, sum(heights)), layout="constrained")
    places = figure.subfigures(len(panels), 1, height_ratios=heights, squeeze=False)[:, 0]
    for place, is_map, (name, *arrays) in zip(places, are_maps, panels, strict=True):
        if is_map:
            _draw_maps(place, name, *arrays)
        else:
            _draw_curves(place, name, grid, *map(np.ravel, arrays))
    return figure


def _draw_maps(panel: SubFigure, name: str, data: np.ndarray, fit: np.ndarray, left: np.ndarray) -> None:
    middle = tuple(size // 2 for size in data.shape[:-2])
    data, fit = (abs(a[middle]) if np.iscomplexobj(data) else a[middle] for a in (data, fit))
    shared, most = {"vmin": np.nanmin(data), "vmax": np.nanmax(data)}, max(3.0, np.nanmax(abs(left[middle].real)))
    maps = (
        (name, data, shared),
        ("fit", fit, shared),
        (_LABEL, left[middle].real, {"cmap": "RdBu_r", "clim": (-most, most)}),
    )
    for axes, (title, image, options) in zip(panel.subplots(1, 3), maps, strict=True):
        panel.colorbar(axes.imshow(image, aspect="auto", **options), ax=axes)
        axes.set_title(title)


def _draw_curves(panel: SubFigure, name: str, grid: Any, data: np.ndarray, fit: np.ndarray, left: np.ndarray) -> None:
    upper, lower = panel.subplots(2, 1, sharex=True, height_ratios=(2, 1))
    is_complex = np.iscomplexobj(data)
    parts = [(np.real, ", real", "C0"), (np.imag, ", imaginary", "C1")] if is_complex else [(np.real, "", "C0")]
    for part, suffix, colour in parts:
        _draw(upper, grid, part(data), ".", color=colour, markersize=4, label=f"data{suffix}")
        _draw(upper, grid, part(fit), "k-", linewidth=1, label="fit" if colour == "C0" else None)
        _draw(lower, grid, part(left), ".", color=colour, markersize=4)
    lower.axhspan(-2, 2, color="0.9", zorder=0)
    lower.set_ylabel(_LABEL)
    upper.set_title(name)
    upper.legend()


def _draw(axes: Axes, grid: Any, values: np.ndarray, style: str, **options: Any) -> None:
    grid = grid.detach().cpu() if isinstance(grid, Tensor) else grid
    places = np.asarray(grid) if grid is not None and len(grid) == len(values) else np.arange(len(values))
    axes.plot(places, values, style, **options)
