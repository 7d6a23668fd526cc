"""Puts the substitutions in force during a module's forward pass. Pickled models name `Forward`."""

from collections.abc import Callable
from typing import Any

from torch.nn import Module

from cbm_torch._substitute.mode import watched
from cbm_torch._substitute.scope import DEFAULT, Compression


class Forward:
    """Stands on the instance, in front of the class's `forward`.

    Hooks would not do: none of them runs after Ctrl-C, and the substitutions would stay on.
    """

    def __init__(self, module: Module, compression: Compression) -> None:
        self.module, self.compression = module, compression
        self.own: Callable[..., object] | None = vars(module).get("forward")

    def __call__(self, *args: object, **kwargs: object) -> object:
        with watched(None if self.compression == DEFAULT else self.compression):
            if self.own is not None:
                return self.own(*args, **kwargs)
            return type(self.module).forward(self.module, *args, **kwargs)

    @property
    def __wrapped__(self) -> Callable[..., object]:
        """So that tools which read a model's signature or source find its own."""
        return self.own or type(self.module).forward.__get__(self.module)

    def __getattr__(self, name: str) -> Any:
        if "module" not in vars(self) or name in ("__deepcopy__", "__getstate__", "__setstate__"):
            raise AttributeError(name)
        return getattr(self.__wrapped__, name)


def watch(module: Module, compression: Compression) -> None:
    if isinstance(forward := vars(module).get("forward"), Forward):
        forward.compression = compression
    else:
        vars(module)["forward"] = Forward(module, compression)


def is_watched(module: Module) -> bool:
    return isinstance(vars(module).get("forward"), Forward)
