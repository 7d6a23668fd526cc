"""Lends torch's CPU generator to native code, which continues its stream of random numbers."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import torch

T = TypeVar("T")
_lock = threading.RLock()


def advance(draw: Callable[..., T], *arguments: object) -> T:
    """Calls draw(state, *arguments), which advances the state in place, or fails and leaves it."""
    with _lock:
        state = torch.default_generator.get_state()
        result = draw(state, *arguments)
        torch.default_generator.set_state(state)
        return result


@contextmanager
def restored() -> Iterator[None]:
    """Undoes the draws and seeding inside it, after an error too."""
    with _lock:
        state = torch.get_rng_state()
        try:
            yield
        finally:
            torch.set_rng_state(state)


def _renew_lock() -> None:
    global _lock
    _lock = threading.RLock()


os.register_at_fork(after_in_child=_renew_lock)
