"""Pictures of a reconstructed tank."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

COLOURS = {"water": "#eef0f2", "resistive": "#2166ac", "conductive": "#b2182b"}
SQUARE = (-1, 1, -1, 1)


def _draw_electrodes(axes: Axes, electrodes: list[np.ndarray], in_use: np.ndarray) -> None:
    for number, (edges, is_used) in enumerate(zip(electrodes, in_use, strict=True), start=1):
        axes.plot(*edges, color="black" if is_used else "0.75", linewidth=2.5, solid_capstyle="butt")
        if number <= 2:
            x, y = 1.08 * edges.mean(axis=(1, 2))
            axes.text(x, y, str(number), ha="center", va="center", fontsize=8)
    axes.set(xlim=(-1.14, 1.14), ylim=(-1.14, 1.14))
    axes.set_axis_off()


def plot_reconstruction(
    conductivity: np.ndarray,
    segmentation: np.ndarray,
    electrodes: list[np.ndarray],
    in_use: np.ndarray,
    *,
    title: str = "",
    truth: np.ndarray | None = None,
) -> Figure:
    """The conductivity beside its segmentation.

    Args:
        conductivity: An image of [−1, 1]², relative to water, with NaN outside the tank.
        segmentation: Labels 0 (water), 1 (resistive) and 2 (conductive).
        electrodes: For each electrode, the coordinates of its edges' ends, of shape (2, 2, edges).
        in_use: Which electrodes were measured; the others are drawn in grey.
        title: The heading.
        truth: Labels whose outlines are drawn over the segmentation.
    """
    figure = Figure(figsize=(8.4, 4.3), layout="constrained")
    figure.suptitle(title, parse_math=False)
    left, right = figure.subplots(1, 2)
    image = left.imshow(conductivity, cmap="RdBu_r", norm=LogNorm(1 / 30, 30), extent=SQUARE)
    figure.colorbar(image, ax=left, shrink=0.8, extend="both", format="%g", label="conductivity relative to water")
    labels = np.ma.masked_where(np.isnan(conductivity), segmentation)
    palette = ListedColormap(list(COLOURS.values()))
    right.imshow(labels, cmap=palette, vmin=0, vmax=2, extent=SQUARE, interpolation="nearest")
    handles: list[Patch | Line2D] = [Patch(color=COLOURS[name], label=name) for name in ("resistive", "conductive")]
    if truth is not None and truth.any():
        right.contour(truth > 0, [0.5], colors="black", linewidths=1, extent=SQUARE, origin="upper")
        handles.append(Line2D([], [], color="black", linewidth=1, label="truth"))
    right.legend(handles=handles, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, frameon=False)
    for axes in (left, right):
        _draw_electrodes(axes, electrodes, in_use)
    return figure
