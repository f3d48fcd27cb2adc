"""The verdict and the error bars of each problem, at the end of its descent."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlmk.batch.descent import RIDGE, Ends
from torchlmk.batch.problems import Problems
from torchlmk.objective.discrepancy import most_misfit
from torchlmk.objective.losses import influences_of, robust_variance

#: An unknown is undetermined if others inflate its variance to within this factor of what rounding would.
_MARGIN = 1e3


class Errors(NamedTuple):
    covariance: Tensor
    reduced_chi_square: Tensor
    converged: Tensor


def errors_at(problems: Problems, ends: Ends, which: Tensor, loss: str, *, is_given: bool) -> Errors:
    """`is_given` says that the level of the noise is known, and not only the ratios of the errors."""
    (x, is_minimum, _, gram), is_kept = ends, problems.is_kept(which)
    if loss != "squares":
        system = problems.linearized(x, which, loss, for_errors=True)
        gram = system @ system.mT
    low, high = problems.layout.low[which], problems.layout.high[which]
    misfit, gram = gram[:, -1, -1].nan_to_num(math.nan, math.nan), gram.nan_to_num(0.0, 0.0, 0.0)
    columns = gram.diagonal(0, 1, 2)[:, :-1].sqrt()
    is_variable, ridge = low != high, max(RIDGE, problems.eps**2)
    scaling = (1 / columns).where(is_variable & (columns > 0), 0.0)
    scaled = gram[:, :-1, :-1] * scaling[:, None] * scaling[..., None]
    scaled.diagonal(0, 1, 2).add_(ridge)
    inverse = torch.linalg.inv_ex(scaled)[0]
    inflation = inverse.diagonal(0, 1, 2)
    is_undetermined = is_variable & ~((inflation > 0) & (inflation < 1 / (_MARGIN * ridge)))
    # Each direction that the data do not see, or that is fixed, adds 1 to this sum.
    rank = x.shape[1] - (ridge * inflation).sum(1).nan_to_num(0.0).round()
    residual_dof = is_kept.sum(1) - rank
    chi_square = misfit / residual_dof.clamp(min=1)
    counts, places = residual_dof.cpu().unique(return_inverse=True)
    allowed = misfit.new_tensor(np.array([most_misfit(count) for count in counts.tolist()]))[places.to(misfit.device)]
    is_refuted = (misfit > allowed) & (is_given and loss in ("squares", "poisson"))
    if loss in ("huber", "cauchy"):
        variance = robust_variance(influences_of(loss, system[:, -1]), is_kept, rank)
    else:
        variance = chi_square.where(is_refuted | (not is_given), 1.0)
    has_errors = is_minimum & (is_given | (residual_dof > 0))
    is_open = is_variable & (is_undetermined | (x <= low) | (x >= high) | ~has_errors[:, None])
    covariance = inverse * scaling[:, None] * scaling[..., None] * variance.nan_to_num(0.0)[:, None, None]
    covariance.masked_fill_(is_open[:, None] | is_open[..., None], math.nan)
    covariance.diagonal(0, 1, 2).masked_fill_(is_open, math.inf)
    return Errors(covariance.to(x), chi_square.to(x), is_minimum & ~(is_refuted | is_undetermined.any(1)))
