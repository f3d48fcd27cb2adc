"""Electrical impedance tomography with the complete electrode model, on measured or simulated water tanks."""

from torchlmk.problems.eit.blocks import BlockProblem, PatternBlock, block_problem
from torchlmk.problems.eit.challenge import at_level, score
from torchlmk.problems.eit.files import read_frames, read_measurement, read_tank, read_truth
from torchlmk.problems.eit.layouts import KIT4, KTC2023
from torchlmk.problems.eit.measurement import Measurement
from torchlmk.problems.eit.model import ElectrodeModel
from torchlmk.problems.eit.reconstruction import Reconstruction, reconstruct
from torchlmk.problems.eit.simulation import Simulation, simulate
from torchlmk.problems.eit.tank import Tank

__all__ = [
    "KIT4",
    "KTC2023",
    "BlockProblem",
    "ElectrodeModel",
    "Measurement",
    "PatternBlock",
    "Reconstruction",
    "Simulation",
    "Tank",
    "at_level",
    "block_problem",
    "read_frames",
    "read_measurement",
    "read_tank",
    "read_truth",
    "reconstruct",
    "score",
    "simulate",
]
