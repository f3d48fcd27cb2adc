"""Checked types for flags."""

import argparse
import math
from collections.abc import Callable


def integer(least: int, most: float = math.inf) -> Callable[[str], int]:
    """A flag type for whole numbers from `least` to `most`."""
    accepted = f"of at least {least}" if most == math.inf else f"from {least} to {most}"

    def parse(text: str) -> int:
        try:
            if least <= int(text) <= most:
                return int(text)
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"expected a whole number {accepted}, got {text!r}")

    return parse


def number(least: float = 0.0, *, inclusive: bool = False) -> Callable[[str], float]:
    """A flag type for finite numbers above `least`, or from `least` on if `inclusive`."""
    accepted = f"of at least {least:g}" if inclusive else f"above {least:g}"

    def parse(text: str) -> float:
        try:
            if least < float(text) < math.inf or (inclusive and float(text) == least):
                return float(text)
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"expected a number {accepted}, got {text!r}")

    return parse


def finite(text: str) -> float:
    """A flag type for any finite number."""
    try:
        return number(-math.inf)(text)
    except argparse.ArgumentTypeError:
        raise argparse.ArgumentTypeError(f"expected a number, got {text!r}") from None


def index_or_range(text: str) -> int | slice:
    """A flag type for K, or for A:B as in Python, where either end may be left out."""
    try:
        if ":" not in text:
            return integer(0)(text)
        return slice(*(integer(0)(end) if end else None for end in text.split(":", 1)))
    except argparse.ArgumentTypeError:
        raise argparse.ArgumentTypeError(f"expected a whole number from 0, or A:B, got {text!r}") from None


def add_labels(add: Callable[..., object]) -> None:
    choices = "none", "row", "column", "both"
    add("--labels", choices=choices, help="whether a CSV's first row or column holds labels, such as an index")


def first_given(arguments: argparse.Namespace, names: tuple[str, ...]) -> str | None:
    """The first of these flags that was given."""
    return next((f"--{name.replace('_', '-')}" for name in names if getattr(arguments, name) is not None), None)
