"""In format 2, a checkpoint of `solve` kept the finish beside the optimizer."""

from typing import Any

from torchlmk.objective.summary import Summary
from torchlmk.rules.status import Status


def with_finish_in_optimizer(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """The optimizer's state, with x0 and the answer of a finish that has ended. One that has not starts again."""
    state, finish = checkpoint["optimizer"], checkpoint.get("finish")
    if finish is None:
        return state
    run, best = state["run"] | {"centre": finish["centre"]}, finish["attempts"]["best"]
    ending = best["finish"] if best and run["status"] == Status.STALLED else finish["working"]
    if ending and run["status"] != Status.RUNNING:
        # A penalty's record held the common one.
        old = ending.get("shared", ending)
        kept = {name: old[name] for name in Summary._fields if name in old}
        run["summary"] = kept | {"entries": []}
    return state | {"run": run}
