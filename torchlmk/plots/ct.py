"""The figure of a CT reconstruction."""

from collections.abc import Mapping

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
