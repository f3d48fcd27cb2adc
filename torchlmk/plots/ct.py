"""The figure of a CT reconstruction."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor


def comparison_figure(images: Mapping[str, Tensor]) -> Figure:
    """Images on the grey scale of the first, above their middle rows, where cupping shows as a sag."""
    figure = Figure(figsize=(3.0 * len(images), 5.6), layout="constrained")
    grid = figure.add_gridspec(2, len(images), height_ratios=[3, 2.2])
    profile = figure.add_subplot(grid[1, :])
    brightest = float(next(iter(images.values())).max())
    for column, (name, image) in enumerate(images.items()):
        pixels = image.numpy(force=True)
        axes = figure.add_subplot(grid[0, column])
        axes.imshow(pixels, cmap="gray", vmin=0, vmax=brightest)
        axes.set(title=name, xticks=[], yticks=[])
        reference = column == 0
        profile.plot(pixels[len(pixels) // 2], label=name, color="0.7" if reference else None, lw=3 if reference else 1)
    profile.set(xlabel="pixel of the middle row", ylabel="density")
    profile.margins(x=0)
    profile.legend(loc="lower center", ncols=len(images))
    return figure


def reconstruction_figure(
    attenuation: np.ndarray, segmentation: np.ndarray | None, pixel: float, title: str, truth: np.ndarray | None = None
) -> Figure:
    """The attenuation and, if there is one, the segmentation with the outline of its `truth`."""
    count, half = 1 + (segmentation is not None), len(attenuation) * pixel / 2
    figure, extent = Figure(figsize=(4.6 * count + 1, 4.8), layout="constrained"), (-half, half, -half, half)
    first, *second = figure.subplots(1, count, squeeze=False)[0]
    shown = first.imshow(attenuation, cmap="gray", vmin=0, vmax=np.quantile(attenuation, 0.999) or None, extent=extent)
    figure.colorbar(shown, ax=first, shrink=0.8)
    first.set_title("Attenuation")
    for axes in second:
        axes.imshow(segmentation, cmap="gray", vmin=0, vmax=1, extent=extent)
        axes.set_title("Segmentation" if truth is None else "Segmentation, with the truth in red")
        if truth is not None and truth.any():
            axes.contour(truth, [0.5], colors="tab:red", linewidths=0.8, extent=extent, origin="upper")
    figure.suptitle(title, parse_math=False)
    return figure
