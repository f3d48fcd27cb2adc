"""Figures. Importing this package loads matplotlib."""

from torchlmk.plots.convergence import plot_comparison, plot_run
from torchlmk.plots.uncertainty import plot_uncertainty

__all__ = ["plot_comparison", "plot_run", "plot_uncertainty"]
