"""A tensor that is not worked out until something needs its values.

It answers questions about its shape, and a subclass may answer a few operations without the values.
Anything else gets the real tensor, exactly as stock would have made it. The stand-in then becomes
that tensor, so that its holders see later writes and their history; failing that, it keeps it.
"""

import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeGuard, TypeVar

import torch
from torch import Tensor

from cbm_torch._compat import subclasses
from cbm_torch._compat.modes import autograd_state, is_plain_tensor
from cbm_torch._compat.writes import name_of_call, written_by
from cbm_torch._substitute.scope import current
from cbm_torch._substitute.thresholds import elements

T = TypeVar("T")
_EXPOSERS = "numpy", "data_ptr", "untyped_storage", "__array__", "__dlpack__"  # writes may follow
# With the place of the argument whose gradient each asks for.
_GRADIENT_READERS = {Tensor.retain_grad: 0, Tensor.register_hook: 0, torch.autograd.grad: 1}


class Deferred(Tensor):
    value: Tensor | None = None
    is_bypassed = False  # whether a gradient flows past it, to what it is made from

    def compute(self, cause: str) -> Tensor:
        raise NotImplementedError

    def answer(self, func: object, args: Sequence[Any], kwargs: dict[str, Any]) -> object:
        """The result of a call that this takes part in, or None if that needs the values."""
        return None

    def reads(self, tensor: Tensor) -> bool:
        """Whether a write to the tensor could change what this stands for."""
        return False

    def start_pending(self) -> None:
        """Has it worked out before a write that it `reads`, and at the end of the scope."""
        self.in_inference = torch.is_inference_mode_enabled()
        self.has_history = torch.is_grad_enabled()
        key, pending = id(self), current.pending
        pending[key] = weakref.ref(self, lambda _: pending.pop(key, None))

    def materialize(self, cause: str = "") -> Tensor:
        if self.value is None:
            with autograd_state(self.in_inference, self.has_history):
                value = self.compute(cause)
            current.pending.pop(id(self), None)
            if not self.is_bypassed and subclasses.swap_tensors(self, value):
                return self
            self.value = value
        return self.value

    @classmethod
    def __torch_function__(
        cls, func: Any, types: object, args: Sequence[Any] = (), kwargs: Any = None
    ) -> object:
        call = torch.compiler.disable(_call) if torch.compiler.is_dynamo_compiling() else _call
        return call(func, args, kwargs or {})

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, func: Any, types: object, args: Sequence[Any] = (), kwargs: Any = None
    ) -> object:
        """For C++ callers such as TorchScript. Autograd has already seen the call."""

        def values(tensor: Tensor) -> Tensor:
            return tensor.without_history() if isinstance(tensor, Deferred) else tensor

        if subclasses.writes_to(Deferred, func, args, kwargs or {}):
            raise RuntimeError(
                "compiled code writes to a tensor that cbm_torch has deferred; pass it a clone"
            )
        args, kwargs = subclasses.map_tensors(values, (args, kwargs or {}))
        return func(*args, **kwargs)

    def without_history(self) -> Tensor:
        """Below autograd no history can be made, so what is computed here is not kept."""
        return self.compute("compiled code") if self.value is None else self.value


def _call(func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> object:
    for one in args:
        if is_pending(one):
            if func in subclasses.METADATA_QUERIES:
                return subclasses.ask(func, args, kwargs)
            if (result := one.answer(func, args, kwargs)) is not None:
                return result
    if func in _GRADIENT_READERS:
        subclasses.map_tensors(_require_whole_gradient, args[_GRADIENT_READERS[func]])
    cause = getattr(func, "__name__", "a call").strip("_")
    args, kwargs = subclasses.map_tensors(lambda t: materialize(t, cause), (args, kwargs))
    return func(*args, **kwargs)


def _require_whole_gradient(tensor: Tensor) -> Tensor:
    if isinstance(tensor, Deferred) and tensor.is_bypassed:
        raise RuntimeError(
            "cbm_torch has used these messages without making them, so their gradient is unknown; "
            "call retain_grad() before their first use, or run this layer without cbm_torch"
        )
    return tensor


def is_pending(value: object) -> TypeGuard[Deferred]:
    return isinstance(value, Deferred) and value.value is None


def size_of_features(x: object = None, *_: object) -> int:
    """The elements of a plain or deferred tensor."""
    return x.numel() if isinstance(x, Deferred) else elements(x)


def materialize(value: T, cause: str = "") -> T | Tensor:
    return value.materialize(cause) if isinstance(value, Deferred) else value


def before_writing(
    func: Callable[..., object], args: Sequence[Any], kwargs: dict[str, Any] | None
) -> None:
    """Works out whatever still needs the old values of a tensor that this call may change."""
    name = name_of_call(func)
    if name in ("__set__", "set_"):  # these take another tensor's memory without asking it
        subclasses.map_tensors(materialize, args)
    for tensor in args[:1] if name in _EXPOSERS else written_by(name, args, kwargs or {}):
        if is_plain_tensor(tensor) and tensor.layout == torch.strided:
            for waiting in _waiting():
                if waiting.reads(tensor):
                    waiting.materialize("a change in place")


def materialize_all() -> None:
    for waiting in _waiting():
        waiting.materialize()


def _waiting() -> Iterator[Deferred]:
    """Working one out may work out others."""
    return filter(is_pending, [reference() for reference in list(current.pending.values())])
