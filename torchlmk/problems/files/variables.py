"""What each format's reader gives: variables that are listed first, and loaded only once their size is accepted."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

NUMBERS = "numbers"
MOST_ENTRIES = 2**22


class Variable(NamedTuple):
    kind: str  # NUMBERS, or what else it holds
    claimed: int  # the entries that its headers claim
    load: Callable[..., Any]
    shape: tuple[int, ...] | None = None  # of one that can be loaded in part, by an index
    held: int = 0  # the entries that loading any part has in memory at once
    attributes: Mapping[str, str] = {}
    identity: int | None = None  # that links to the same data share


class AmbiguityError(Exception):
    """A sound file that cannot be read in just one way. The message names the cause."""


def from_planes(plane: Callable[[int], np.ndarray], count: int, index: tuple[Any, ...]) -> np.ndarray:
    """A part of an array that is read one index of its first axis at a time."""
    first, rest = range(count)[index[0]], index[1:]
    return plane(first)[rest] if isinstance(first, int) else np.stack([plane(k)[rest].copy() for k in first])
