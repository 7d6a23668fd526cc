"""Puts the substitutions in force during a module's forward pass. Pickled models name `Forward`."""

import sys
from collections.abc import Callable
from functools import cache
from types import FrameType, MethodType
from typing import Any

import torch
from torch.nn import Module

from cbm_torch._compat.mode_stack import is_compilers, module_called_by
from cbm_torch._compat.modes import is_traced
from cbm_torch._compat.ties import WATCHING
from cbm_torch._substitute.scope import DEFAULT, Compression


class Forward:
    """Stands on the instance, in front of the class's `forward`.

    Hooks would not do: none of them runs after Ctrl-C, and the substitutions would stay on.
    """

    def __init__(self, module: Any, compression: Compression) -> None:
        self.module, self.compression = module, compression
        self.own: Callable[..., object] | None = getattr(module, "__dict__", {}).get("forward")

    def __call__(self, *args: object, **kwargs: object) -> object:
        if is_traced():
            return self._run(self.module, args, kwargs)
        module, (in_force, plain) = self._owner(sys._getframe(1)), _substitutions()
        with in_force(None if self.compression == DEFAULT else self.compression):
            return plain(self._run(module, args, kwargs))

    def _run(self, module: Any, args: tuple[object, ...], kwargs: dict[str, object]) -> object:
        if self.own is not None:
            return self.own(*args, **kwargs)
        return type(module).forward(module, *args, **kwargs)

    def _owner(self, caller: FrameType) -> Any:
        """A shallow copy or a replica of the module shares this object with it."""
        called = module_called_by(caller)
        is_its = isinstance(called, Module) and vars(called).get("forward") is self
        return called if is_its else self.module

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """TorchScript reads only the source of what passes for a method.

        The compiler of torch 2.10 would believe that too, and miss this object's own members.
        """
        return Forward if is_compilers(sys._getframe(1)) else MethodType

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


@cache
def _substitutions() -> tuple[Callable[..., Any], Callable[[object], object]]:
    """Imported late, as all who import the package need this module, to load a model safely."""
    from cbm_torch._substitute import deferred, mode

    return mode.InForce, deferred.plain


def watch(module: Module, compression: Compression) -> None:
    if isinstance(forward := vars(module).get("forward"), Forward):
        forward.compression = compression
    elif not WATCHING.fault:
        vars(module)["forward"] = Forward(module, compression)


def is_watched(module: Module) -> bool:
    return isinstance(vars(module).get("forward"), Forward)
