"""Keeps lazy tensors truthful: each is materialised before anything could tell that it is lazy."""

from collections.abc import Callable, Sequence
from typing import Any

import torch

from cbm_torch._compat import native_calls, subclasses
from cbm_torch._compat.mode_stack import is_custom_operator
from cbm_torch._compat.modes import address, is_plain_tensor
from cbm_torch._compat.writes import name_of_call, written_by
from cbm_torch._substitute.expression import lazy
from cbm_torch._substitute.expression.lazy import LazyTensor
from cbm_torch._substitute.expression.result import Result
from cbm_torch._substitute.scope import current

# Lazy tensors keep their operands alive, and make each write cost a search.
_MOST_PENDING = 64
_MOST_CALLS = 2000  # of torch's, for which some may be pending without a break
_EXPOSERS = "numpy", "data_ptr", "untyped_storage", "__array__", "__dlpack__"  # writes may follow
# These take a tensor's memory or its place in the graph without calling its hooks.
_UNHOOKED = "__set__", "set_", "backward"
_OWN_CODE = tuple(
    f"cbm_torch.{name}"
    for name in ("_core", "_ops", "_matrices", "_substitute.cache", "_substitute.expression")
)


def defer(result: Result, tensor: LazyTensor | None = None) -> LazyTensor:
    """The lazy tensor for a result, which is a new one unless it is given."""
    pending = current.pending
    if not pending:
        current.calls_pending = 0
    tensor = LazyTensor.of(result) if tensor is None else tensor
    result.bind(tensor)
    if result.origin is not None and result.origin.site.needs_guard:
        native_calls.guard(pending.__len__, _before_native_call, _OWN_CODE)
    return tensor


def may_redefine(tensor: Any) -> bool:
    """Whether nothing else can see the memory that a lazy tensor stands for."""
    old = tensor.result
    is_viewed = any(other.base is old for other in list(current.pending.values()))
    return not (old.node.operation.is_view or is_viewed or subclasses.is_held(tensor, 1))


def redefine(tensor: Any, result: Result) -> LazyTensor | None:
    """Makes a lazy tensor stand for another result, as a call in place does. None if it cannot."""
    old = tensor.result
    if old.meta[:2] != result.meta[:2] or not may_redefine(tensor):
        return None
    new, own = LazyTensor.of(result), dict(vars(tensor))
    old.unbind()
    if not subclasses.swap_tensors(tensor, new):
        old.bind(tensor)
        return None
    vars(tensor).update(own)
    return defer(result, tensor)


def before_call(func: Callable[..., object], args: Sequence[Any], kwargs: dict[str, Any]) -> None:
    """For each call that is not recorded, while any tensor is lazy."""
    current.calls_pending += 1
    if current.calls_pending > _MOST_CALLS or len(current.pending) > _MOST_PENDING:
        lazy.materialize_all()
    elif (name := name_of_call(func)) != "__get__":
        if name == "backward":  # it adds to `.grad` in place
            lazy.materialize_all(name, spent_too=False)
        elif str(getattr(func, "__module__", "")).startswith("torch.distributed"):
            lazy.materialize_all(name)
        if name in _UNHOOKED:
            lazy.materialize_arguments(args, kwargs, name)
        if is_custom_operator(func):  # whose name does not tell what it writes to
            written: Sequence[object] = [*args, *kwargs.values()]
        else:
            written = args[:1] if name in _EXPOSERS else written_by(name, args, kwargs)
        for tensor in written:
            before_write(lazy.materialize(tensor, name))


def before_write(tensor: object) -> None:
    """Materialises whatever still needs the old values."""
    if not isinstance(tensor, torch.Tensor):
        return
    tensor = subclasses.unwrapped(tensor)
    if not (is_plain_tensor(tensor) and tensor.layout is torch.strided and not tensor.is_nested):
        lazy.materialize_all("a change in place")  # its memory could be anywhere
        return
    written = address(tensor)
    if not tensor.is_floating_point():
        current.indices.clear()
    for result in list(current.pending.values()):
        if result.node and any(not v.node and v.address == written for v in result.walk()):
            result.materialize("a change in place")
    for result in list(current.pending.values()):
        if (reader := result.lazy()) is not None:
            for history in list(reader.bypassed_by):
                history.copy_sources(written)
                history.materialize_readers(written)


def explain(error: BaseException) -> None:
    """Raises a clearer error, if native code has tried to read a lazy tensor's memory."""
    if current.pending and subclasses.is_missing_memory(error):
        _mark_exposed()
        raise RuntimeError(
            f"native code read a tensor that cbm_torch had deferred; {lazy.ADVICE}"
        ) from error


def _before_native_call(is_seen: bool) -> None:
    if is_seen:
        _mark_exposed()
    lazy.materialize_all("native code" if is_seen else "")


def _mark_exposed() -> None:
    for result in list(current.pending.values()):
        for value in result.walk():
            if isinstance(value, Result) and value.origin is not None:
                value.origin.site.is_exposed = True
