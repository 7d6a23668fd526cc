"""Wraps the `forward` of a few of PyG's classes, for as long as any thread has us in force.

A function mode sees single operators, too late to spare a layer its scores or its normalisation.
"""

import inspect
import os
import threading
from collections.abc import Callable, Mapping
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
        # For each class: itself, a live view of its members, its own forward, and ours.
        self.swaps: list[tuple[Any, Mapping[str, object], object, object]] = []

    # A class whose `forward` is neither of the two was patched by its owner, and is left alone.

    def wrap(self) -> None:
        for kind, members, original, wrapper in self.swaps:
            if members.get("forward") is original:
                kind.forward = wrapper

    def unwrap(self) -> None:
        for kind, members, original, wrapper in self.swaps:
            if members.get("forward") is wrapper:
                kind.forward = original


_wrappers = _Wrappers()
os.register_at_fork(after_in_child=lambda: setattr(_wrappers, "lock", threading.RLock()))


def register(kind: type, shortcut: Shortcut) -> None:
    if (original := vars(kind).get("forward")) is None:
        return

    def forward(*args: object, **kwargs: object) -> object:
        answer = shortcut(args, kwargs) if args else None
        return original(*args, **kwargs) if answer is None else answer[0]

    # TorchScript reads the original's source, and looks its names up in the wrapper's globals.
    home = getattr(original, "__globals__", globals())
    wrapper = FunctionType(forward.__code__, home, closure=forward.__closure__)
    with _wrappers.lock:
        _wrappers.of_class[kind] = update_wrapper(wrapper, original)
        _wrappers.swaps.append((kind, vars(kind), original, wrapper))
        if _wrappers.users:
            _wrappers.wrap()


def put_in() -> None:
    with _wrappers.lock:
        _wrappers.users += 1
        if _wrappers.users == 1:
            _wrappers.wrap()


def take_out() -> None:
    with _wrappers.lock:
        _wrappers.users -= 1
        if _wrappers.users == 0:
            _wrappers.unwrap()


def own_forward(kind: type) -> object:
    """The class's `forward`, but for our wrapper."""
    forward = kind.forward  # type: ignore[attr-defined]
    return inspect.unwrap(forward, stop=lambda one: one is not _wrappers.of_class.get(kind))
