"""Parallel-beam CT with a polychromatic beam, whose hardening makes the problem nonlinear."""

from torchlmk.problems.ct.experiment import Experiment, make_experiment
from torchlmk.problems.ct.images import phantom, read_image
from torchlmk.problems.ct.projector import Projector
from torchlmk.problems.ct.scanner import Scanner
from torchlmk.problems.ct.spectrum import Spectrum

__all__ = ["Experiment", "Projector", "Scanner", "Spectrum", "make_experiment", "phantom", "read_image"]
