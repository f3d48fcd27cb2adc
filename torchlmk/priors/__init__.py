"""What is known about the unknown before the data: pass one as `prior=`."""

from torchlmk.priors.base import Flat, Prior
from torchlmk.priors.function import Penalty
from torchlmk.priors.gaussian import Gaussian
from torchlmk.priors.penalties import Denoiser, Sparse, TotalVariation
from torchlmk.priors.phases import Phases
from torchlmk.priors.smooth import Smooth

__all__ = ["Denoiser", "Flat", "Gaussian", "Penalty", "Phases", "Prior", "Smooth", "Sparse", "TotalVariation"]
