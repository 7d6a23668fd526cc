"""Sees each torch call of this thread, and offers the few that we know to their substitutions."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import (
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)
from torch.overrides import TorchFunctionMode

from cbm_torch._compat import checkpoints, importing, mode_stack, pyg_forwards
from cbm_torch._compat.modes import PLAIN_TYPES, is_dispatch_watched, is_eager, is_traced
from cbm_torch._compat.ties import WATCHING
from cbm_torch._substitute import (
    chain,
    deferred,
    dense,
    dropout,
    lookup,
    propagate,
    scope,
    sparse_tensor,
    spmm,
)
from cbm_torch._substitute.record import Record
from cbm_torch._substitute.scope import Answer, Compression, Decline, Known, Scope, current

# From a function, or the name of another library's operator, to the substitutions to try in turn.
_KNOWN: dict[object, list[Known]] = {}
for _module in (spmm, sparse_tensor, propagate, dense, dropout, chain, lookup):
    for _function, _known in _module.SUBSTITUTIONS.items():
        _KNOWN.setdefault(_function, []).append(_known)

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
            if key in _KNOWN and (candidates := _worth_asking(_KNOWN[key], args)):
                answer = _is_repeatable(active, candidates[0]) and attempt(
                    candidates, args, kwargs or {}
                )
                if answer:
                    return answer.value
        return func(*args, **kwargs) if kwargs else func(*args)


def _worth_asking(candidates: list[Known], args: Sequence[object]) -> list[Known]:
    """Most calls are on small dense tensors, and must be turned away at once."""
    first = args[0] if args else None
    if not (
        isinstance(first, Tensor) and type(first) in PLAIN_TYPES and first.layout is torch.strided
    ):
        return candidates
    size = first.numel()
    return [known for known in candidates if size >= known.least]


def offer(known: Known, args: Sequence[Any], kwargs: dict[str, Any]) -> Answer | None:
    """For a call that does not pass through torch, such as a layer's `forward`."""
    if _is_dynamo_compiling() or (active := current.scope) is None:
        return None
    return attempt([known], args, kwargs) if _is_repeatable(active, known) else None


def attempt(candidates: list[Known], args: Sequence[Any], kwargs: dict[str, Any]) -> Answer | None:
    """The first answer that one of them gives. What happened goes to the record, if any."""
    if not is_eager() or is_dispatch_watched():
        return None
    for name, substitution, _ in candidates:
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


def _is_repeatable(active: Scope, known: Known) -> bool:
    """A checkpoint runs its code again in the backward pass, which must then take the same path."""
    hooks = checkpoints.saving_hook()
    if hooks is active.hooks or checkpoints.repeat_within(
        hooks, partial(InForce, active.compression)
    ):
        return True
    scope.note(known.name, "torch's checkpoint is not as we know it", answered=False)
    return False


class InForce:
    """Substitutions apply inside it, in this thread."""

    def __init__(self, compression: Compression | None, record: Record | None = None) -> None:
        self._compression, self._record = compression, record

    def __enter__(self) -> None:
        outer = self._outer = current.scope
        records = () if outer is None else outer.records
        records += () if self._record is None else (self._record,)
        compression = self._compression or scope.compression()
        self._mode = None
        if WATCHING.fault:  # no scope is then in force, so nothing is offered either
            scope.note("everything", WATCHING.fault, answered=False, to=records)
            return
        self._scope = Scope(compression, records, checkpoints.saving_hook())
        if outer is not None and mode_stack.holds(_Mode):
            self._scope.pending = outer.pending
        else:
            importing.import_layers_with_pyg()
            pyg_forwards.put_in()
            self._mode = _Mode().__enter__()
        current.scope = self._scope

    def __exit__(self, kind: object, *_: object) -> None:
        try:
            if self._mode is not None:
                mode_stack.remove(self._mode)
                pyg_forwards.take_out()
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


@contextmanager
def optimizers_unwatched() -> Iterator[None]:
    """An optimizer makes many small calls, none of them ours, unless it runs a closure."""
    thread, paused = threading.get_ident(), []

    def pause(_: object, args: tuple[object, ...], kwargs: dict[str, object]) -> None:
        has_closure = any(map(callable, (*args[1:], *kwargs.values())))
        if not (is_traced() or has_closure) and threading.get_ident() == thread:
            paused.append(_Paused())
            paused[-1].__enter__()

    def resume(*_: object) -> None:
        while not is_traced() and paused and threading.get_ident() == thread:
            paused.pop().__exit__()

    with register_optimizer_step_pre_hook(pause), register_optimizer_step_post_hook(resume):
        yield
