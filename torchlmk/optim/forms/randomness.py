"""Gives each call of a closure within a step the same random numbers, and leaves other threads theirs.

The global generators belong to all threads, so one is rewound only if the closure itself draws from it.
"""

import random
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import numpy as np
import torch

from torchlmk import private

_WORDS = 624  # in the state of a Mersenne twister


class Generator(NamedTuple):
    read: Callable[[], Any]
    write: Callable[[Any], None]
    are_equal: Callable[[Any, Any], bool]
    position: Callable[[Any], int] | None = None  # in the state's words; None for torch's


def _numpy_states_equal(left: Any, right: Any) -> bool:
    return left[2:] == right[2:] and np.array_equal(left[1], right[1])


_TORCH = Generator(torch.get_rng_state, torch.set_rng_state, torch.equal)
_PYTHON = Generator(random.getstate, random.setstate, tuple.__eq__, lambda state: state[1][-1])
_NUMPY = Generator(np.random.get_state, np.random.set_state, _numpy_states_equal, lambda state: state[2])
States = dict[Generator, Any]


class Randomness:
    """What is known about the generators that the closures of one optimizer use."""

    def __init__(self) -> None:
        self._accelerators: dict[torch.device, Generator] = {}
        self._used: set[Generator] = set()
        self._has_warned = False

    def states(self, device: torch.device, *, with_host: bool) -> States:
        """NumPy's and Python's are slow to read, so only `with_host` or once they have been used."""
        generators = [_TORCH, *(host for host in (_PYTHON, _NUMPY) if with_host or host in self._used)]
        if device.type != "cpu":
            if device not in self._accelerators:
                module = torch.get_device_module(device)
                self._accelerators[device] = Generator(
                    lambda: module.get_rng_state(device), lambda state: module.set_rng_state(state, device), torch.equal
                )
            generators.append(self._accelerators[device])
        return {generator: generator.read() for generator in generators}

    def drawn(self, before: States, call_again: Callable[[], Any] | None) -> dict[Generator, tuple[Any, Any]]:
        """The states before and after a call that has just returned, for the generators that it drew from."""
        after = {generator: generator.read() for generator in before}
        moved = {generator for generator in before if not generator.are_equal(before[generator], after[generator])}
        if moved - self._used and call_again is not None and threading.active_count() > 1:
            moved = moved & self._used | _drawn_again(moved - self._used, before, after, call_again)
        self._used |= moved
        return {generator: (before[generator], after[generator]) for generator in moved}

    @contextmanager
    def replaying(self, drawn: dict[Generator, tuple[Any, Any]]) -> Iterator[None]:
        current = {generator: generator.read() for generator in drawn}
        try:
            for generator, (before, _) in drawn.items():
                generator.write(before)
            yield
            if not all(generator.are_equal(generator.read(), after) for generator, (_, after) in drawn.items()):
                self._warn_if_shared()
        finally:
            for generator, state in current.items():
                generator.write(state)

    def _warn_if_shared(self) -> None:
        if threading.active_count() > 1 and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                "The closure draws from a global random generator, and another thread seems to as well. A step replays "
                "the closure's numbers, so that thread may get some twice. Give it a generator of its own.",
                stacklevel=2,
            )


def _drawn_again(suspects: set[Generator], before: States, after: States, call: Callable[[], Any]) -> set[Generator]:
    """Those that the closure uses, where another thread may have moved them. It takes one more call."""
    start, watcher = {generator: generator.read() for generator in suspects}, _watcher()
    with watcher or nullcontext():
        call()
    own = set()
    for generator in suspects:
        if generator.position is None:
            is_own = watcher is None or watcher.has_drawn
        else:
            # A closure takes as many numbers each time; another thread would do so only by chance.
            first, second = (
                (generator.position(end) - generator.position(begin)) % _WORDS
                for begin, end in ((before[generator], after[generator]), (start[generator], generator.read()))
            )
            is_own = first == second and generator.are_equal(start[generator], after[generator]) and first > 0
        if is_own:
            own.add(generator)
            generator.write(start[generator])
    return own


def _watcher() -> Any:
    if private.DispatchMode is None:
        return None

    class Watcher(private.DispatchMode):  # type: ignore[name-defined]
        has_drawn = False

        def __torch_dispatch__(self, operation: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
            is_global = (kwargs or {}).get("generator") is None
            self.has_drawn |= is_global and torch.Tag.nondeterministic_seeded in operation.tags
            return operation(*args, **kwargs or {})

    return Watcher()


def stored_states() -> dict[str, Any]:
    """Of the global generators on the CPU, as plain values."""
    name, words, *rest = np.random.get_state()
    host = {"python": random.getstate(), "numpy": (name, words.tolist(), *rest)}  # type: ignore[attr-defined]
    return {"random_state": torch.get_rng_state(), "host_random_states": host}


def restore_states(stored: dict[str, Any]) -> None:
    torch.set_rng_state(stored["random_state"])
    if (host := stored.get("host_random_states")) is not None:
        random.setstate(host["python"])
        np.random.set_state(host["numpy"])
