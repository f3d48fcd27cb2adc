"""What priors need between the steps of the sweeps: a start, and for level sets their stages."""

import warnings
from collections.abc import Callable

from torchlmk.priors.penalties import Denoiser
from torchlmk.rules.status import Status
from torchlmk.space.parameters import ParameterSpace


def prepare_priors(space: ParameterSpace, *, may_warn: bool) -> None:
    """Before a step. `may_warn` says that this is the first, and that no finish will apply a prior's weight."""
    for level_set in space.level_sets:
        level_set.adopt()
    priors = [part.prior for block in space.blocks for part in block.summands or [block] if part.prior]
    if may_warn and (ignored := [p for b in space.blocks for p in b.summands if p.prox is None]):
        raise ValueError(
            f"Sweeps take {ignored[0].prior!r} as their metric, which they cannot do in a sum of priors. Use "
            "finish=True, or solve without tau, alpha and method."
        )
    if may_warn and (facts := [fact for block in space.blocks for fact in block.facts]):
        raise ValueError(
            f"Sweeps alone would ignore {facts[0]!r}. Use finish=True, or solve without tau, alpha and method; or "
            "write it as a further equation."
        )
    unused = [prior for prior in priors if prior.weight and not isinstance(prior, Denoiser)]
    if unused and may_warn:
        warnings.warn(
            f"The weight of {unused[0]!r} has no effect in sweeps, where stopping at the noise level regularizes. "
            "Leave it out; or use finish=True, or solve without tau, where the finish applies it.",
            stacklevel=2,
        )


def sharpen(space: ParameterSpace, status: Status, undo: list[Callable[[], None]]) -> bool:
    """After a cycle. Says whether a level set has gone on to its next stage, so that the run must go on too."""
    point, states = space.read(), [dict(level_set.state) for level_set in space.level_sets]

    def restore() -> None:
        for level_set, state in zip(space.level_sets, states, strict=True):
            level_set.state.update(state)
        space.write(point)

    undo.append(restore)
    has_ended, has_stalled = status is not Status.RUNNING, status is Status.STALLED
    return sum(level_set.after_cycle(has_ended, has_stalled) for level_set in space.level_sets) > 0
