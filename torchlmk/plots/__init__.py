"""Figures. Importing this package loads matplotlib."""

from torchlmk.plots.convergence import plot_comparison, plot_run

__all__ = ["plot_comparison", "plot_run"]
