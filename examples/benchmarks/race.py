"""How a race is run.

An entrant is a function `run(report)` that calls `report(get_iterate)` after each of its steps. A first run, which
also warms up, counts the steps to the target with the clock stopped for each check. The timed runs then take that many
steps with no checks at all, so that no entrant pays for the monitoring or profits from a cache that it filled.
"""

import contextlib
import statistics
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple


class Entrant(NamedTuple):
    name: str
    settings: dict[str, Callable]  # the sweep; the fastest setting enters the race
    is_peer: bool = True


class Outcome(NamedTuple):
    setting: str
    steps: int | None  # None if the target was not reached
    seconds: float
    error: float


class _Finished(BaseException):
    """Not an Exception, so that no peer can swallow it."""


def _run(run, report):
    with warnings.catch_warnings(), contextlib.suppress(_Finished):
        warnings.simplefilter("ignore")
        run(report)


def scout(setting, run, measure, limit):
    """`measure(iterate)` gives whether the target is reached, and the error."""
    steps, seconds, outcome = 0, 0.0, Outcome(setting, None, limit, float("nan"))
    started = time.perf_counter()

    def report(get_iterate):
        nonlocal steps, seconds, started, outcome
        steps, seconds = steps + 1, seconds + time.perf_counter() - started
        is_reached, error = measure(get_iterate())
        outcome = Outcome(setting, steps if is_reached else None, seconds if is_reached else limit, error)
        if is_reached or seconds > limit:
            raise _Finished
        started = time.perf_counter()

    try:
        _run(run, report)
    except (ValueError, ArithmeticError, RuntimeError) as error:
        print(f"    {setting}: {type(error).__name__}: {str(error)[:80]}")
    return outcome


def timed(run, steps):
    countdown = iter(range(steps - 1))

    def report(_):
        if next(countdown, None) is None:
            raise _Finished

    started = time.perf_counter()
    _run(run, report)
    return time.perf_counter() - started


def race(entrants, measure, limit, repeats):
    """Each entrant's outcome, with the median time of interleaved repeats."""
    chosen = {}
    for entrant in entrants:
        scouted = []
        for setting, run in entrant.settings.items():
            # Three times the entrant's best so far is enough to see that a setting has lost.
            patience = min([limit, *(3 * outcome.seconds + 0.2 for outcome in scouted if outcome.steps)])
            scouted.append(scout(setting, run, measure, patience))
        finishers = [outcome for outcome in scouted if outcome.steps]
        if len(finishers) > 1:
            finishers = [o._replace(seconds=timed(entrant.settings[o.setting], o.steps)) for o in finishers]
        closest = min(scouted, key=lambda outcome: outcome.error if outcome.error >= 0 else float("inf"))
        chosen[entrant.name] = min(finishers, key=lambda outcome: outcome.seconds, default=closest)
    times = {entrant.name: [] for entrant in entrants if chosen[entrant.name].steps}
    for _ in range(repeats):
        for entrant in (entrant for entrant in entrants if entrant.name in times):
            outcome = chosen[entrant.name]
            times[entrant.name].append(timed(entrant.settings[outcome.setting], outcome.steps))
    return chosen | {name: chosen[name]._replace(seconds=statistics.median(taken)) for name, taken in times.items()}


def table(entrants, outcomes_by_seed, limit, error_name):
    """Medians over the seeds, fastest first. A run that missed the target counts as infinitely slow."""
    rows = []
    for entrant in entrants:
        outcomes = [by_name[entrant.name] for by_name in outcomes_by_seed]
        seconds = statistics.median(outcome.seconds if outcome.steps else float("inf") for outcome in outcomes)
        setting = statistics.mode(outcome.setting for outcome in outcomes)
        rows.append((seconds, entrant, setting, statistics.median(outcome.error for outcome in outcomes)))
    fastest_peer = min(seconds for seconds, entrant, *_ in rows if entrant.is_peer)
    lines = [f"| Solver | Setting | Seconds | × fastest peer | {error_name} |", "|---|---|---|---|---|"]
    for seconds, entrant, setting, error in sorted(rows, key=lambda row: row[0]):
        name = entrant.name if entrant.is_peer else f"**{entrant.name}**"
        ratio = f"{seconds / fastest_peer:.2f}" if fastest_peer < float("inf") else f"< {seconds / limit:.2f}"
        cells = (f"{seconds:.3f}", ratio) if seconds < float("inf") else (f"> {limit}", "")
        lines.append(f"| {name} | {setting} | {cells[0]} | {cells[1]} | {error:.3g} |")
    return "\n".join(lines)
