"""X-ray tomography with a beam that hardens, which makes the problem nonlinear: measured scans, and simulated ones."""

from torchlmk.problems.ct.challenge import read_truth, score
from torchlmk.problems.ct.experiment import Experiment, make_experiment
from torchlmk.problems.ct.files import read_scan
from torchlmk.problems.ct.geometry import Geometry, RayProjector
from torchlmk.problems.ct.images import phantom, read_image
from torchlmk.problems.ct.projector import Projector
from torchlmk.problems.ct.reconstruction import Reconstruction, reconstruct
from torchlmk.problems.ct.scanner import Scanner
from torchlmk.problems.ct.scans import Scan
from torchlmk.problems.ct.spectrum import Spectrum

__all__ = [
    "Experiment",
    "Geometry",
    "Projector",
    "RayProjector",
    "Reconstruction",
    "Scan",
    "Scanner",
    "Spectrum",
    "make_experiment",
    "phantom",
    "read_image",
    "read_scan",
    "read_truth",
    "reconstruct",
    "score",
]
