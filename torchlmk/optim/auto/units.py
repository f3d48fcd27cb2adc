"""Units for a few unknowns of unlike size, such as the parameters of a regression model."""

import torch
from torch import Tensor

from torchlmk.inner.direct import compress
from torchlmk.optim.visit import Visit


def relative_units(visit: Visit, matrix: Tensor, former: Tensor | bool) -> Tensor | bool:
    """The recent size of each unknown, or False where the metric must stay as it is.

    The metric decides which of several solutions is found, so it is replaced only if the caller gave none and the
    Jacobian `matrix` has full rank. `former` is the last answer, or True at the first step.
    """
    size = visit.origin.abs()
    if former is False or not visit.space.euclidean:
        return False
    if isinstance(former, Tensor):
        return torch.where(size > 0, torch.maximum(0.7 * former, size), former)
    triangle = compress(matrix, visit.equation.ranks)
    columns = triangle.norm(dim=0)
    is_used = columns > 0
    singular = torch.linalg.svdvals(triangle[:, is_used] / columns[is_used])
    if singular[-1] <= 10 * visit.jacobian.eps * singular[0]:
        return False
    # An unknown that starts at 0 gets the size at which it alone would account for the residual.
    return torch.where(size > 0, size, torch.where(is_used, visit.equation.norm / columns, 1.0).to(size))
