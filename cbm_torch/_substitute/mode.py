"""Sees each torch call of this thread, and offers the few that we know to their substitutions."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from cbm_torch._compat import checkpoints, mode_stack
from cbm_torch._compat.modes import is_dispatch_watched, is_eager, is_traced
from cbm_torch._substitute import deferred, propagate, scope, sparse_tensor, spmm
from cbm_torch._substitute.record import Record
from cbm_torch._substitute.scope import Answer, Compression, Decline, Scope, current

Substitution = Callable[..., Answer | None]

# From a function, or the name of another library's operator, to its name in the record and the
# substitutions to try in turn.
_KNOWN: dict[object, tuple[str, list[Substitution]]] = {}
for _module in (spmm, sparse_tensor, propagate):
    for _function, (_name, _substitution) in _module.SUBSTITUTIONS.items():
        _KNOWN.setdefault(_function, (_name, []))[1].append(_substitution)

_is_dynamo_compiling = torch.compiler.is_dynamo_compiling


class _Mode(TorchFunctionMode):
    def __torch_function__(
        self,
        func: Callable[..., object],
        types: object,
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> object:
        # Every call passes here, even `x.shape`, so the way out is kept short.
        if not _is_dynamo_compiling() and (active := current.scope) is not None:
            if active.pending:
                deferred.before_writing(active, func, args, kwargs)
            key = mode_stack.name_of(func) if type(func) is mode_stack.Operator else func
            if key in _KNOWN and (answer := _offer(active, key, args, kwargs or {})):
                return answer.value
        return func(*args, **kwargs) if kwargs else func(*args)


def _offer(
    active: Scope, key: object, args: Sequence[Any], kwargs: dict[str, Any]
) -> Answer | None:
    name, substitutions = _KNOWN[key]
    if not is_eager() or is_dispatch_watched() or not _is_repeatable(active):
        return None
    for substitution in substitutions:
        try:
            answer = substitution(*args, **kwargs)
        except Decline as reason:
            scope.note(name, str(reason), answered=False)
            return None
        if answer is not None:
            if answer.by:
                scope.note(name, answer.by, answered=True)
            return answer
    return None


def _is_repeatable(active: Scope) -> bool:
    """A checkpoint runs its code again in the backward pass, which must then take the same path."""
    hooks = checkpoints.saving_hook()
    return hooks is active.hooks or checkpoints.repeat_within(
        hooks, partial(InForce, active.compression)
    )


class InForce:
    """Substitutions apply inside it, in this thread."""

    def __init__(self, compression: Compression | None, record: Record | None = None) -> None:
        self._compression, self._record = compression, record

    def __enter__(self) -> None:
        outer = self._outer = current.scope
        records = () if outer is None else outer.records
        records += () if self._record is None else (self._record,)
        compression = self._compression or scope.compression()
        self._scope = Scope(compression, records, checkpoints.saving_hook())
        if outer is not None and mode_stack.holds(_Mode):
            self._mode = None
            self._scope.pending = outer.pending
        else:
            self._mode = _Mode().__enter__()
        current.scope = self._scope

    def __exit__(self, kind: object, *_: object) -> None:
        try:
            if self._mode is not None:
                mode_stack.remove(self._mode)
                if kind is None:  # outside, nobody would see the writes that they must precede
                    deferred.work_out(self._scope)
        finally:
            current.scope = self._outer


class _Paused:
    def __enter__(self) -> None:
        active = current.scope
        is_idle = active is not None and not active.pending
        self._mode = mode_stack.pop_if(_Mode) if is_idle else None

    def __exit__(self, *_: object) -> None:
        if self._mode is not None:
            self._mode.__enter__()


def watched(compression: Compression | None) -> AbstractContextManager[None]:
    """Puts the substitutions in force, unless a tracer is recording the stock code."""
    return nullcontext() if is_traced() else InForce(compression)


def unwatched() -> AbstractContextManager[None]:
    """For our own code, which watching would only slow."""
    return nullcontext() if is_traced() else _Paused()
