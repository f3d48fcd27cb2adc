"""The inverse doping problem of the paper's section 5: find γ = exp(V⁰) from the currents through a device."""

from torchlmk.problems.doping.device import Device
from torchlmk.problems.doping.experiment import Experiment, make_experiment, true_gamma

__all__ = ["Device", "Experiment", "make_experiment", "true_gamma"]
