"""The figures of the doping experiment."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation
from skfem import MeshTri
from torch import Tensor

# The paper draws l-LMK solid red and l-LK dashed blue.
_LINES: dict[str, dict[str, Any]] = {
    "l-LMK": {"color": "tab:red"},
    "l-LK": {"color": "tab:blue", "linestyle": "--"},
    "Phases": {"color": "tab:green"},
}


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(4.0 * count, 3.3), layout="constrained")
    return figure, list(figure.subplots(1, count, squeeze=False).flat)


def _draw_field(axes: Axes, mesh: MeshTri, values: Tensor, title: str, **style: Any) -> Triangulation:
    triangles = Triangulation(mesh.p[0], mesh.p[1], mesh.t.T)
    colours = axes.tripcolor(triangles, values.numpy(force=True), shading="gouraud", **style)
    axes.figure.colorbar(colours, ax=axes)
    axes.set(title=title, xlabel="x", ylabel="y", aspect="equal")
    axes.margins(0)
    return triangles


def _draw_active_steps(axes: Axes, active_steps: Mapping[str, Sequence[int]]) -> None:
    for name, counts in active_steps.items():
        axes.plot(np.arange(1, len(counts) + 1), counts, marker=".", label=name, **_LINES.get(name, {}))
    axes.set(title="Steps not loped", xlabel="cycle", xlim=(0, None))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()


def gamma_figure(mesh: MeshTri, gamma: Tensor, title: str) -> Figure:
    """γ on the paper's scale, from 0 to 10."""
    figure, (axes,) = _panels(1)
    _draw_field(axes, mesh, gamma, title, vmin=0, vmax=10)
    return figure


def source_figure(mesh: MeshTri, voltage: Tensor, electrons: Tensor) -> Figure:
    """One contact's nodal voltage along y = 0, and its û."""
    figure, (left, right) = _panels(2)
    bottom = np.flatnonzero(mesh.p[1] == 0)
    bottom = bottom[np.argsort(mesh.p[0, bottom])]
    left.plot(mesh.p[0, bottom], voltage.numpy(force=True)[bottom])
    left.set(title="A voltage source U on Γ0", xlabel="x", xlim=(0, 1))
    _draw_field(right, mesh, electrons, "Its solution û", cmap="magma_r")
    return figure


def error_figure(mesh: MeshTri, errors: Mapping[str, Tensor]) -> Figure:
    """The error of each method, on one scale."""
    figure, panels = _panels(len(errors))
    largest = max(float(error.abs().max()) for error in errors.values())
    for axes, (name, error) in zip(panels, errors.items(), strict=True):
        _draw_field(axes, mesh, error, f"Error in γ, {name}", cmap="RdBu_r", vmin=-largest, vmax=largest)
    return figure


def active_steps_figure(active_steps: Mapping[str, Sequence[int]]) -> Figure:
    """The steps that each method did not lope, cycle by cycle."""
    figure, (axes,) = _panels(1)
    _draw_active_steps(axes, active_steps)
    return figure


def doping_figure(mesh: MeshTri, profiles: Mapping[str, Tensor]) -> Figure:
    """Doping profiles on the scale of the first, each with its pn-junction in black."""
    figure, panels = _panels(len(profiles))
    reference = next(iter(profiles.values()))
    norm = TwoSlopeNorm(0, min(float(reference.min()), -1), max(float(reference.max()), 1))
    for axes, (name, doping) in zip(panels, profiles.items(), strict=True):
        triangles = _draw_field(axes, mesh, doping, f"Doping C, {name}", cmap="RdBu_r", norm=norm)
        if doping.min() < 0 < doping.max():
            axes.tricontour(triangles, doping.numpy(force=True), levels=[0], colors="black", linewidths=1)
    return figure


def overview_figure(mesh: MeshTri, fields: Mapping[str, Tensor], active_steps: Mapping[str, Sequence[int]]) -> Figure:
    """Several γ in a row, and the steps not loped."""
    figure, (*panels, last) = _panels(len(fields) + 1)
    for axes, (title, gamma) in zip(panels, fields.items(), strict=True):
        _draw_field(axes, mesh, gamma, title, vmin=0, vmax=10)
    _draw_active_steps(last, active_steps)
    return figure
