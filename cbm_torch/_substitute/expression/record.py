"""Answers a call on lazy tensors without materialising them, if it can."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from cbm_torch._compat import subclasses
from cbm_torch._compat.checks import DROPOUT_MASKS
from cbm_torch._compat.modes import is_dispatch_watched, is_eager, outside_modes
from cbm_torch._core.types import FULL_DTYPES, OptTensor
from cbm_torch._ops.dropout import draw_mask, scale_of
from cbm_torch._substitute.expression import gathers, pending, scatters, table
from cbm_torch._substitute.expression.lazy import LazyTensor, pending_result
from cbm_torch._substitute.expression.node import Node, Operation, Parser, Value
from cbm_torch._substitute.expression.operands import call_if_fits, extensible, operand_of
from cbm_torch._substitute.expression.result import Result, State

# From a function, or the name of another library's operator, to what may answer it, in turn. Each
# takes the call's arguments, and returns None to pass.
RULES: dict[object, list[Callable[..., object]]] = {}


def answer(key: object, args: Sequence[Any], kwargs: dict[str, Any]) -> object:
    """The result of a call that is among the `RULES`, or None if it needs real tensors."""
    given = (*args, *kwargs.values()) if kwargs else args
    if LazyTensor not in map(type, given) or not is_eager() or is_dispatch_watched():
        return None
    with outside_modes():
        for rule in RULES[key]:
            if (result := call_if_fits(rule, args, kwargs)) is not None:
                return result
    return None


def _row_wise(operation: Operation, parse: Parser, /, *args: Any, **kwargs: Any) -> OptTensor:
    if (arguments := call_if_fits(parse, args, kwargs)) is None:
        return None
    state, count = State.now(), operation.num_operands
    ndim = max((one.dim() for one in arguments[:count] if isinstance(one, Tensor)), default=0)
    operands: Any = tuple(operand_of(one, ndim, state) for one in arguments[:count])
    if None in operands or not any(isinstance(one, Value) and one.node for one in operands):
        return None
    if (meta := operation.meta(*operands, *arguments[count:])) is None:
        return None
    return pending.defer(Result(Node(operation, operands, arguments[count:], meta), state))


def _dropout(
    input: Tensor, p: object = 0.5, training: object = True, inplace: object = False
) -> OptTensor:
    """The mask is drawn now, so that the generator goes on as in stock."""
    if not (isinstance(p, int | float) and 0 <= p < 1 and type(training) is bool):
        return None
    if not (p and training):
        return input
    x = extensible(input, State.now())
    if x is None or inplace or x.meta.dtype not in FULL_DTYPES or not DROPOUT_MASKS.passes():
        return None
    mask = draw_mask(input.numel(), p), scale_of(p, x.meta.dtype)
    return pending.defer(Result(Node(table.DROPOUT, (x,), mask, x.meta), x.state))


def _query(func: Any, input: Tensor, /, *args: Any, **kwargs: Any) -> object:
    """The lazy tensor would answer too, but more slowly."""
    return func(input, *args, **kwargs) if pending_result(input) else None


def _itself(input: Tensor, dtype: object = None) -> OptTensor:
    """For a conversion that has nothing to do."""
    result = pending_result(input)
    return input if result and (dtype is None or dtype is result.meta.dtype) else None


def _to(input: Tensor, other: object) -> OptTensor:
    if isinstance(other, Tensor) and other.is_cpu:
        return _itself(input, other.dtype)
    return _itself(input, other) if isinstance(other, torch.dtype) else None


def _new(method: Callable[..., Tensor], input: Tensor, /, *args: Any, **kwargs: Any) -> Tensor:
    return method(torch.empty(0, dtype=input.dtype, device="cpu"), *args, **kwargs)


def _new_zeros(input: Tensor, *sizes: Any) -> OptTensor:
    """Zeros with as many axes are likely to be scattered into, and then need no memory."""
    shape = table.sizes_of(*sizes)
    if len(shape) != input.dim() or not all(type(size) is int and size > 0 for size in shape):
        return None
    return pending.defer(scatters.zeros(shape, input.dtype, State.now()))


def _shaped_as(method: Callable[..., Tensor], input: Tensor, other: Tensor) -> OptTensor:
    """Of the other tensor, only the shape is read."""
    if type(other) is not LazyTensor or type(input) is not Tensor:
        return None
    return method(input, other.shape)


def _add_rules(rules: dict[Any, Any]) -> None:
    for function, rule in rules.items():
        RULES.setdefault(function, []).append(rule)


for _operation in table.OPERATIONS:
    _add_rules({f: partial(_row_wise, _operation, p) for f, p in _operation.spellings.items()})
_add_rules({query: partial(_query, query) for query in subclasses.METADATA_QUERIES})
_add_rules(gathers.RULES)
_add_rules(scatters.RULES)
_add_rules(
    {
        functional.dropout: _dropout,
        Tensor.contiguous: lambda input: _itself(input),
        Tensor.float: lambda input: _itself(input, torch.float32),
        Tensor.to: _to,
        Tensor.type_as: _to,
        Tensor.new_zeros: _new_zeros,
        Tensor.expand_as: partial(_shaped_as, Tensor.expand),
        Tensor.view_as: partial(_shaped_as, Tensor.view),
    }
)
for _method in (Tensor.new_zeros, Tensor.new_ones, Tensor.new_full, Tensor.new_empty):
    _add_rules({_method: partial(_new, _method)})
