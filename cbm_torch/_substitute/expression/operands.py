"""Turns a call's arguments into operands. Each function gives None for one that it cannot take."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from cbm_torch._compat import subclasses
from cbm_torch._compat.modes import is_dense
from cbm_torch._substitute import cache
from cbm_torch._substitute.expression import table
from cbm_torch._substitute.expression.lazy import materialize, pending_result
from cbm_torch._substitute.expression.node import Index, Operation, Value
from cbm_torch._substitute.expression.result import Result, State
from cbm_torch._substitute.scope import current

T = TypeVar("T")
# An expression that reaches either is materialised, so that long loops stay linear.
_MOST_DEPTH, _MOST_SIZE = 24, 192
_LARGEST_INTEGER = 2**53
_MOST_BOUNDS = 256
_bounds: dict[Hashable, tuple[int, ...]] = {}  # an index's lowest and highest entry, by fingerprint


def call_if_fits(rule: Callable[..., T], args: Sequence[Any], kwargs: dict[str, Any]) -> T | None:
    """None if the rule's parameters are not those of the call."""
    try:
        return rule(*args, **kwargs)
    except TypeError as error:
        if error.__traceback__ and error.__traceback__.tb_next:  # it was raised inside the rule
            raise
        return None


def operand_of(argument: object, ndim: int, state: State, any_layout: bool) -> Value | float | None:
    """For a row-wise operation whose result has `ndim` axes."""
    if type(argument) is float or (type(argument) is int and abs(argument) < _LARGEST_INTEGER):
        return argument
    if (result := pending_result(argument)) is not None and len(result.meta.shape) >= ndim:
        return extensible(argument, state)
    tensor = materialize(argument)
    return (
        leaf_of(tensor, state)
        if is_dense(tensor) and (any_layout or is_row_major(tensor))
        else None
    )


def extensible(argument: object, state: State) -> Result | None:
    """A pending result with rows, on which a further node may be recorded."""
    result = pending_result(argument)
    if result is None or result.meta.row_dim is None or result.state != state:
        return None
    return result if result.depth < _MOST_DEPTH and result.size < _MOST_SIZE else None


def constant(argument: object, operation: Operation) -> Result | None:
    """A pending result of this operation."""
    result = pending_result(argument)
    return result if result and result.node and result.node.operation is operation else None


def leaf_of(tensor: Tensor, state: State) -> Value | None:
    if not tensor.numel() or (tensor.is_inference() and state.is_grad_enabled):
        return None  # stock may refuse to save it
    # NumPy, for one, writes unseen.
    return Value(tensor if subclasses.owns_memory(tensor) else tensor.clone())


def is_row_major(tensor: Tensor) -> bool:
    """Whether results that follow its layout are contiguous."""
    if tensor.is_contiguous():
        return True
    steps = [step for step, size in zip(tensor.stride(), tensor.shape, strict=True) if size > 1]
    return len(steps) < 2 or (steps[-1] > 0 and steps == sorted(set(steps), reverse=True))


def index_of(vector: object, rows: int, state: State) -> Index | None:
    """For a vector of integers in [0, rows). Stock has its errors, and its rules, for any other."""
    vector = subclasses.unwrapped(materialize(vector)) if isinstance(vector, Tensor) else None
    if not (is_dense(vector) and vector.dim() == 1 and vector.dtype in (torch.int32, torch.int64)):
        return None
    if not len(vector) or (vector.is_inference() and state.is_grad_enabled):
        return None
    index = _index(vector)
    if (bounds := _bounds.get(index.fingerprint)) is None:
        if len(_bounds) > _MOST_BOUNDS:
            _bounds.clear()
        bounds = _bounds[index.fingerprint] = tuple(map(int, torch.aminmax(vector)))
    return index if bounds[0] >= 0 and bounds[1] < rows else None


def _index(vector: Tensor) -> Index:
    """Attention uses two indices eight times, and hashes each once while all writes are seen."""
    if not subclasses.owns_memory(vector):
        return Index(vector.clone(), cache.fingerprint(vector))
    if not current.pending:
        current.indices.clear()
    key = vector.data_ptr(), vector.shape, vector.stride(), vector.dtype, subclasses.version(vector)
    if (index := current.indices.get(key)) is None or index.is_modified:
        index = current.indices[key] = Index(vector, cache.fingerprint(vector))
    return index


def vector_of(index: object, shape: tuple[int, ...], dim: int) -> Tensor | None:
    """The vector along `dim` that an index of this shape was expanded or repeated from."""
    if (repeated := constant(index, table.REPEATED_INDEX)) and repeated.node and repeated.origin:
        repeated.origin.site.backoff.gained(repeated.origin.size)
        index = repeated.node.values[0].materialize().expand(repeated.meta.shape)
    index = subclasses.unwrapped(materialize(index)) if isinstance(index, Tensor) else None
    if not (is_dense(index) and index.shape == shape and index.dtype == torch.int64):
        return None
    if not index.numel():
        return None
    strides = index.stride()
    vector = index.as_strided((shape[dim],), (strides[dim],))
    if not any(strides[axis] and size > 1 for axis, size in enumerate(shape) if axis != dim):
        return vector
    steps = [strides[dim] * (axis == dim) for axis in range(len(shape))]
    return vector if torch.equal(index, index.as_strided(shape, steps)) else None
