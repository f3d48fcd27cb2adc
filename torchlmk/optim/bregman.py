"""Nonsmooth terms in sweeps, after Jin and others: steps add up in a dual point ξ, whose proximal point is the iterate.

The iteration then tends to the solution of least ½‖x − x0‖² + strength·R(x), and stopping at the noise level
regularizes as before. A step costs no more passes than without the prior.
"""

import math
from typing import Any

from torchlmk.objective.regularizer import Regularizer
from torchlmk.optim.visit import Visit
from torchlmk.space.vectors import norm

#: The strength of a prior, relative to the root mean square of the iterate's distance from its start. Empirical.
STRENGTH = 0.5


def bregman_step(visit: Visit, regularizer: Regularizer, memory: dict[str, Any]) -> dict[str, Any]:
    """Replace the step that `visit` has taken. Returns the entries of `memory` to carry on."""
    space, point = visit.space, visit.space.read()
    start, dual = memory.get("start", visit.origin), memory.get("dual", visit.origin) + (point - visit.origin)
    # A rule that goes back to an earlier iterate, or a caller who sets one, leaves ξ behind.
    if "iterate" in memory:
        dual += visit.origin - memory["iterate"]
    pieces = (space.split(point - start)[term.index] for term in regularizer.nonsmooth)
    distances = [norm(piece.reshape(-1)) / math.sqrt(piece.numel()) for piece in pieces]
    pairs = zip(regularizer.nonsmooth, distances, strict=True)
    strengths = [term.prior._in_sweeps(STRENGTH * distance) for term, distance in pairs]
    iterate, warm = regularizer.prox(dual, strengths, memory.get("warm", {}))
    visit.move_to(iterate)
    return {"start": start, "dual": dual, "iterate": iterate, "warm": warm}
