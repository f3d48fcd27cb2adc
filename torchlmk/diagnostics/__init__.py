"""Checks of a model's derivatives, and the paper's theory as tools."""

from torchlmk.diagnostics.conditions import Choice, choose_parameters
from torchlmk.diagnostics.constants import Constants, estimate_constants
from torchlmk.diagnostics.derivatives import DerivativeReport, check_derivatives

__all__ = ["Choice", "Constants", "DerivativeReport", "check_derivatives", "choose_parameters", "estimate_constants"]
