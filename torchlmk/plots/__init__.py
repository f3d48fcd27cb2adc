"""Figures. Importing this package loads matplotlib."""

from torchlmk.plots.convergence import plot_comparison, plot_run
from torchlmk.plots.residuals import plot_residuals
from torchlmk.plots.uncertainty import plot_uncertainty

__all__ = ["plot_comparison", "plot_residuals", "plot_run", "plot_uncertainty"]
