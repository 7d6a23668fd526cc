"""Lends torch's CPU generator to native code, which continues its stream of random numbers."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

_lock = threading.RLock()


@contextmanager
def borrowed() -> Iterator[Tensor]:
    """The state, to advance in place. After an error the generator is as it was."""
    with _lock:
        state = torch.default_generator.get_state()
        yield state
        torch.default_generator.set_state(state)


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
