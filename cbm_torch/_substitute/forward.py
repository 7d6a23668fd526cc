"""Puts the substitutions in force during a module's forward pass. Pickled models name `Forward`."""

import sys
from collections.abc import Callable
from types import FrameType, MethodType
from typing import Any

import torch
from torch.nn import Module

from cbm_torch._compat.modes import is_traced
from cbm_torch._substitute.deferred import plain
from cbm_torch._substitute.mode import watched
from cbm_torch._substitute.scope import DEFAULT, Compression


class Forward:
    """Stands on the instance, in front of the class's `forward`.

    Hooks would not do: none of them runs after Ctrl-C, and the substitutions would stay on.
    """

    def __init__(self, module: Any, compression: Compression) -> None:
        self.module, self.compression = module, compression
        self.own: Callable[..., object] | None = getattr(module, "__dict__", {}).get("forward")

    def __call__(self, *args: object, **kwargs: object) -> object:
        module = self.module if is_traced() else self._owner(sys._getframe(1))
        with watched(None if self.compression == DEFAULT else self.compression):
            if self.own is not None:
                return plain(self.own(*args, **kwargs))
            return plain(type(module).forward(module, *args, **kwargs))

    def _owner(self, caller: FrameType) -> Any:
        """A shallow copy or a replica of the module shares this object with it."""
        if caller.f_globals.get("__name__") == Module.__module__:
            called = caller.f_locals.get("self")
            if isinstance(called, Module) and vars(called).get("forward") is self:
                return called
        return self.module

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """TorchScript reads only the source of what passes for a method."""
        return MethodType

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return Forward, (None, self.compression), vars(self)

    @property
    def __wrapped__(self) -> Callable[..., object]:
        """So that tools which read a model's signature or source find its own."""
        return self.own or type(self.module).forward.__get__(self.module)

    def __getattr__(self, name: str) -> Any:
        if "module" not in vars(self) or name in ("__deepcopy__", "__setstate__"):
            raise AttributeError(name)
        return getattr(self.__wrapped__, name)


torch.serialization.add_safe_globals([Forward])


def watch(module: Module, compression: Compression) -> None:
    if isinstance(forward := vars(module).get("forward"), Forward):
        forward.compression = compression
    else:
        vars(module)["forward"] = Forward(module, compression)


def is_watched(module: Module) -> bool:
    return isinstance(vars(module).get("forward"), Forward)
