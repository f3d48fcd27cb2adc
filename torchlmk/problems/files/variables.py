"""What each format's reader gives: variables that are listed first, and loaded only once their size is accepted."""

from collections.abc import Callable
from typing import Any, NamedTuple

NUMBERS = "numbers"
MOST_ENTRIES = 2**22


class Variable(NamedTuple):
    kind: str  # NUMBERS, or what else it holds
    claimed: int  # the entries that its headers claim
    load: Callable[..., Any]
    shape: tuple[int, ...] | None = None  # of one that can be loaded in part, by an index
    units: str = ""


class AmbiguityError(Exception):
    """A sound file that cannot be read in just one way. The message names the cause."""
