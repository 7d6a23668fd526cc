"""A tensor that is not worked out until something needs its values.

It answers questions about its shape, and a subclass may answer a few operations without the values.
Anything else gets the real tensor, exactly as stock would have made it.
"""

import weakref
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from cbm_torch._compat import subclasses
from cbm_torch._compat.modes import is_plain_tensor
from cbm_torch._substitute.scope import Scope, current

T = TypeVar("T")
_WRITERS = frozenset(
    f"__{name}__"
    for name in ("setitem", "set", "iadd", "isub", "imul", "itruediv", "idiv", "ipow", "imod")
) | {"numpy", "data_ptr", "untyped_storage", "__array__", "__dlpack__"}  # or may lead to writes


class Deferred(Tensor):
    value: Tensor | None = None

    def compute(self, cause: str) -> Tensor:
        raise NotImplementedError

    def answer(self, func: object, args: Sequence[Any], kwargs: dict[str, Any]) -> object:
        """The result of a call that this takes part in, or None if that needs the values."""
        return None

    def reads(self, tensor: Tensor) -> bool:
        """Whether a write to the tensor could change what this stands for."""
        return False

    def watch_writes(self) -> None:
        if (scope := current.scope) is not None:
            key, pending = id(self), scope.pending
            pending[key] = weakref.ref(self, lambda _: pending.pop(key, None))

    def worked_out(self, cause: str = "") -> Tensor:
        if self.value is None:
            self.value = self.compute(cause)
            if current.scope is not None:
                current.scope.pending.pop(id(self), None)
        return self.value

    @classmethod
    def __torch_function__(
        cls, func: Any, types: object, args: Sequence[Any] = (), kwargs: Any = None
    ) -> object:
        kwargs = kwargs or {}
        for one in args:
            if isinstance(one, Deferred) and one.value is None:
                if func in subclasses.QUESTIONS:
                    return subclasses.ask(func, args, kwargs)
                if (result := one.answer(func, args, kwargs)) is not None:
                    return result
        cause = getattr(func, "__name__", "a call").strip("_")
        args, kwargs = subclasses.map_tensors(lambda t: plain(t, cause), (args, kwargs))
        return func(*args, **kwargs)

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, func: Any, types: object, args: Sequence[Any] = (), kwargs: Any = None
    ) -> object:
        """For C++ callers such as TorchScript. Autograd has already seen the call."""

        def values(tensor: Tensor) -> Tensor:
            return tensor.without_history() if isinstance(tensor, Deferred) else tensor

        args, kwargs = subclasses.map_tensors(values, (args, kwargs or {}))
        return func(*args, **kwargs)

    def without_history(self) -> Tensor:
        """Below autograd no history can be made, so what is computed here is not kept."""
        return self.compute("compiled code") if self.value is None else self.value


def plain(value: T, cause: str = "") -> T | Tensor:
    return value.worked_out(cause) if isinstance(value, Deferred) else value


def before_writing(
    scope: Scope, func: Callable[..., object], args: Sequence[Any], kwargs: dict[str, Any] | None
) -> None:
    """Works out whatever still needs the old values of a tensor that this call may change."""
    name = getattr(func, "__name__", "")
    writes = name in _WRITERS or (name.endswith("_") and not name.endswith("__"))
    target = args[0] if args and (writes or (kwargs and kwargs.get("inplace"))) else None
    target = kwargs.get("out", target) if kwargs else target
    for tensor in target if isinstance(target, list | tuple) else [target]:
        if is_plain_tensor(tensor) and tensor.layout == torch.strided:
            for reference in list(scope.pending.values()):
                if (waiting := reference()) is not None and waiting.reads(tensor):
                    waiting.worked_out("a change in place")


def work_out(scope: Scope) -> None:
    for reference in list(scope.pending.values()):
        if (waiting := reference()) is not None:
            waiting.worked_out()
