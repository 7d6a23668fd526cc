"""Wraps the `forward` of a few of PyG's classes, for as long as any thread has us in force.

A function mode sees single operators, too late to spare a layer its scores or its normalisation.
"""

import inspect
import os
import threading
from collections.abc import Callable
from functools import update_wrapper
from types import FunctionType
from typing import Any

# Takes the layer and its arguments as one tuple and a dict. Returns None, or the result first.
Shortcut = Callable[[tuple[Any, ...], dict[str, Any]], tuple[object, ...] | None]


class _Wrappers:
    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.of_class: dict[type, Any] = {}
        self.users = 0

    def swap(self, wrapped: bool) -> None:
        for kind, wrapper in self.of_class.items():
            old, new = (wrapper.__wrapped__, wrapper)[:: 1 if wrapped else -1]
            if vars(kind).get("forward") is old:  # or its owner has patched it, and is left alone
                kind.forward = new  # type: ignore[attr-defined]


_wrappers = _Wrappers()
os.register_at_fork(after_in_child=lambda: setattr(_wrappers, "lock", threading.RLock()))


def register(kind: type, shortcut: Shortcut) -> None:
    original = vars(kind)["forward"]

    def forward(*args: object, **kwargs: object) -> object:
        answer = shortcut(args, kwargs)
        return original(*args, **kwargs) if answer is None else answer[0]

    # TorchScript reads the original's source, and looks its names up in the wrapper's globals.
    home = getattr(original, "__globals__", globals())
    wrapper = FunctionType(forward.__code__, home, closure=forward.__closure__)
    with _wrappers.lock:
        _wrappers.of_class[kind] = update_wrapper(wrapper, original)
        _wrappers.swap(_wrappers.users > 0)


def put_in() -> None:
    _count(1)


def take_out() -> None:
    _count(-1)


def own_forward(kind: type) -> object:
    """The class's `forward`, but for our wrapper."""
    forward = kind.forward  # type: ignore[attr-defined]
    return inspect.unwrap(forward, stop=lambda one: one is not _wrappers.of_class.get(kind))


def _count(change: int) -> None:
    with _wrappers.lock:
        _wrappers.users += change
        _wrappers.swap(_wrappers.users > 0)
