"""Penalties in the sweeps, after Jin and others: steps add up in a dual point ξ, and the iterate is its proximal point.

The iteration then tends to the solution of least ½‖x − x0‖² + strength·R(x), and stopping at the noise level
regularizes as before. A step costs no more passes than without the prior.
"""

import math
from typing import Any

from torchlmk.optim.visit import Visit
from torchlmk.space.vectors import norm

#: The strength of a prior, relative to the root mean square of the way that the iterate has come.
STRENGTH = 0.5


def shrink_step(visit: Visit, memory: dict[str, Any]) -> dict[str, Any]:
    """Replace the step that `visit` has taken. Returns the entries of `memory` to carry on."""
    space, point = visit.space, visit.space.read()
    start, dual = memory.get("start", visit.origin), memory.get("dual", visit.origin) + (point - visit.origin)
    # A rule that goes back to an earlier iterate, or a caller who sets one, leaves ξ behind.
    if "iterate" in memory:
        dual += visit.origin - memory["iterate"]
    ways = [norm(piece.reshape(-1)) / math.sqrt(piece.numel()) for piece in space.split(point - start)]
    strengths = [
        block.prior._in_sweeps(STRENGTH * way) if block.shrink and block.prior else 0.0
        for block, way in zip(space.blocks, ways, strict=True)
    ]
    iterate, warm = space.shrink(dual, strengths, memory.get("warm", {}))
    visit.move_to(iterate)
    return {"start": start, "dual": dual, "iterate": iterate, "warm": warm}
