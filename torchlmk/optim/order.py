"""The order in which a cycle visits the equations."""

from functools import lru_cache

import numpy as np

ORDERS = ("cyclic", "shuffle", "spread")


def equation_at(step: int, count: int, order: str | list[int], seed: int) -> int:
    """The equation of step number `step`. It depends on no state, so a resumed run goes on in the same order."""
    cycle, position = divmod(step, count)
    if isinstance(order, list):
        return order[position]
    if order == "cyclic":
        return position
    return (_shuffled(count, seed, cycle) if order == "shuffle" else _spread(count))[position]


@lru_cache(maxsize=8)
def _shuffled(count: int, seed: int, cycle: int) -> list[int]:
    # RandomState is the generator whose stream NumPy promises never to change.
    return np.random.RandomState([*divmod(seed % 2**64, 2**32), cycle]).permutation(count).tolist()


@lru_cache(maxsize=8)
def _spread(count: int) -> list[int]:
    """Golden-ratio jumps, which keep every run of consecutive steps evenly spread over the indices."""
    return (np.arange(count) * (np.sqrt(5) - 1) / 2 % 1).argsort().argsort().tolist()
