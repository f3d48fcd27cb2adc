"""Gives each call of a closure within a step the same random numbers, and leaves other threads theirs.

The global generators belong to all threads, so one is rewound only if the closure itself draws from it.
"""

import random
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import numpy as np
import torch

from torchlmk import private

#: The seconds for which a generator is watched, to see whether another thread draws from it.
_PAUSE = 0.01


class Generator(NamedTuple):
    read: Callable[[], Any]
    write: Callable[[Any], None]
    are_equal: Callable[[Any, Any], bool]


def _numpy_states_equal(left: Any, right: Any) -> bool:
    return left[2:] == right[2:] and np.array_equal(left[1], right[1])


_TORCH = Generator(torch.get_rng_state, torch.set_rng_state, torch.equal)
_PYTHON = Generator(random.getstate, random.setstate, tuple.__eq__)
_NUMPY = Generator(np.random.get_state, np.random.set_state, _numpy_states_equal)
_HOST = _PYTHON, _NUMPY
States = dict[Generator, Any]
Drawn = dict[Generator, tuple[Any, Any]]


class Randomness:
    """What is known about the generators that the closures of one optimizer use."""

    def __init__(self) -> None:
        self._accelerators: dict[torch.device, Generator] = {}
        self._own: set[Generator] = set()
        self._foreign: set[Generator] = set()  # of NumPy and Python: those that another thread draws from
        self._has_warned = False

    def states(self, device: torch.device, *, with_host: bool) -> States:
        """NumPy's and Python's are slow to read, so only `with_host` or once they have been used."""
        generators = [
            _TORCH,
            *(host for host in _HOST if host in self._own or (with_host and host not in self._foreign)),
        ]
        if device.type != "cpu":
            if device not in self._accelerators:
                module = torch.get_device_module(device)
                self._accelerators[device] = Generator(
                    lambda: module.get_rng_state(device), lambda state: module.set_rng_state(state, device), torch.equal
                )
            generators.append(self._accelerators[device])
        return {generator: generator.read() for generator in generators}

    def drawn(self, before: States) -> Drawn:
        """The states before and after a call that has just returned, for the generators that have moved meanwhile."""
        pairs = {generator: (state, generator.read()) for generator, state in before.items()}
        moved = {generator: pair for generator, pair in pairs.items() if not generator.are_equal(*pair)}
        if threading.active_count() == 1:
            self._own.update(moved)
        elif suspects := [host for host in _HOST if host in moved and host not in self._own]:
            time.sleep(_PAUSE)
            self._foreign.update(host for host in suspects if not host.are_equal(host.read(), moved[host][1]))
            self._own.update(set(suspects) - self._foreign)
        return moved

    @contextmanager
    def replaying(self, drawn: Drawn) -> Iterator[None]:
        """Torch's generators, while it is open who has moved them, are rewound only once this thread draws."""
        current: States = {}

        def rewind(generators: Iterable[Generator]) -> None:
            for generator in generators:
                if generator not in current:
                    current[generator] = generator.read()
                    generator.write(drawn[generator][0])

        doubtful = [generator for generator in drawn if generator not in self._own and generator not in _HOST]
        try:
            rewind(generator for generator in drawn if generator in self._own)
            with _watching(lambda: rewind(doubtful)) if doubtful else nullcontext():
                yield
            for generator in current:
                if generator in doubtful:
                    self._own.add(generator)
                elif threading.active_count() > 1 and not generator.are_equal(generator.read(), drawn[generator][1]):
                    self._note_other_thread(generator, drawn[generator][0])
        finally:
            for generator, state in current.items():
                generator.write(state)

    def take_back(self, drawn: Drawn) -> None:
        """Undo the draws that are known to be the closure's."""
        for generator in drawn.keys() & self._own:
            generator.write(drawn[generator][0])

    def _note_other_thread(self, generator: Generator, before: Any) -> None:
        if generator.are_equal(generator.read(), before):
            # The closure has drawn nothing, so it was another thread that did.
            self._own.discard(generator)
            self._foreign.add(generator)
        elif not self._has_warned:
            self._has_warned = True
            warnings.warn(
                "The closure and another thread seem to draw from the same global random generator. A step replays "
                "the closure's numbers, so that thread may get some twice. Give it a generator of its own.",
                stacklevel=2,
            )


def _watching(before_drawing: Callable[[], None]) -> Any:
    """A context in which each of this thread's operations on a global generator is announced."""
    if private.DispatchMode is None:
        before_drawing()
        return nullcontext()

    class Watcher(private.DispatchMode):  # type: ignore[name-defined]
        def __torch_dispatch__(self, operation: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
            if torch.Tag.nondeterministic_seeded in operation.tags and (kwargs or {}).get("generator") is None:
                before_drawing()
            return operation(*args, **kwargs or {})

    return Watcher()


def stored_states(device: torch.device) -> dict[str, Any]:
    """Of the global generators of the host and of the `device`, as plain values."""
    name, words, *rest = np.random.get_state()
    host = {"python": random.getstate(), "numpy": (name, words.tolist(), *rest)}  # type: ignore[attr-defined]
    own = {} if device.type == "cpu" else {device.type: torch.get_device_module(device).get_rng_state(device)}
    return {"random_state": torch.get_rng_state(), "host_random_states": host, "device_random_states": own}


def restore_states(stored: dict[str, Any], device: torch.device) -> None:
    torch.set_rng_state(stored["random_state"])
    if (host := stored.get("host_random_states")) is not None:
        random.setstate(host["python"])
        np.random.set_state(host["numpy"])
    if (state := stored.get("device_random_states", {}).get(device.type)) is not None:
        torch.get_device_module(device).set_rng_state(state, device)
