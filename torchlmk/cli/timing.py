"""Timing a solve."""

import time
from collections.abc import Callable
from typing import Any

import torchlmk


def timed(solve: Callable[..., "torchlmk.Result"], **options: Any) -> tuple["torchlmk.Result", float]:
    """The result and its seconds, without those that the first optimizer of a process spends on imports."""
    torchlmk.solve([lambda x: 2 * x], [[1.0]], [0.0], max_cycles=1, progress=False)
    start = time.perf_counter()
    return solve(**options), time.perf_counter() - start
