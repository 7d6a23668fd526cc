"""The usual product without torch's dispatcher, which takes longer than a small graph does.

The kernel gets bare addresses, so all that its operator would check is checked here.
"""

import struct
from collections.abc import Hashable
from typing import NamedTuple

import torch
from torch import Tensor

from cbm_torch._compat.native import multiply_directly
from cbm_torch._core import pool
from cbm_torch._core.plan import Plan
from cbm_torch._core.types import DTYPES, OptTensor
from cbm_torch._ops import layouts

_pack_call = struct.Struct("10q").pack  # csrc/bindings/product.cpp names the fields
_PLAIN = frozenset((Tensor, torch.nn.Parameter))
# A kept call keeps its scales alive, and a huge product would not notice the time saved.
_MOST_KEPT, _HUGE = 8, 2**25
_derives = torch.is_grad_enabled


class _Call(NamedTuple):
    """What stays the same from one x to the next of the same shape."""

    head: tuple[int, ...]  # the first fields of the native call
    at_left: int
    at_right: int
    shape: tuple[int, ...] | None  # the result's, unless it is small and like x
    alive: tuple[OptTensor, ...]  # so that no other object can take their ids or addresses


def multiply(
    plan: Plan, target: int, x: Tensor, left: OptTensor, right: OptTensor, bias: OptTensor
) -> OptTensor:
    """diag(left) A diag(right) x + bias, or None unless all is ordinary and needs no gradient."""
    try:
        if not (at_x := _address(x)):
            return None
        key = x.dtype, x.shape, id(left), id(right), target
    except RuntimeError:  # a sparse, nested or batched tensor has no address or no shape
        return None
    if not (call := plan.calls.get(key) or _prepare(plan, target, x, left, right, key)):
        return None
    head, at_left, at_right, shape, _ = call
    for scale, address in ((left, at_left), (right, at_right)):
        if address and (scale.data_ptr() != address or (scale.requires_grad and _derives())):  # type: ignore[union-attr]
            plan.calls.pop(key, None)
            return None
    at_bias = 0 if bias is None else _vector_address(bias, x.dtype, head[2])
    if bias is not None and not at_bias:
        return None
    out = torch.empty_like(x) if shape is None else pool.empty(x, shape)
    packed = _pack_call(*head, at_x, at_left, at_right, at_bias, out.data_ptr())
    return out if multiply_directly(packed) else None


def _prepare(
    plan: Plan, target: int, x: Tensor, left: OptTensor, right: OptTensor, key: Hashable
) -> _Call | None:
    rows, dtype, shape = plan.rows, x.dtype, x.shape
    if dtype not in DTYPES[:2] or not 0 < len(shape) <= 2 or shape[0] != plan.columns:
        return None
    scales = ((left, rows), (right, plan.columns))
    addresses = [None if s is None else _vector_address(s, dtype, count) for s, count in scales]
    if 0 in addresses:
        return None
    width = shape[1:].numel()
    row_bytes = width * x.itemsize
    schedule = layouts.schedule_for(plan, row_bytes, target)
    size = max(rows, plan.columns) * row_bytes
    call = _Call(
        (schedule.data_ptr(), schedule.numel(), width, dtype is torch.float64, target),
        addresses[0] or 0,
        addresses[1] or 0,
        None if size < pool.LARGE and rows == plan.columns else (rows, *shape[1:]),
        (schedule, left, right, *(s.detach() for s, _ in scales if s is not None)),
    )
    if size < _HUGE and layouts.is_final(plan, row_bytes):
        if len(plan.calls) >= _MOST_KEPT:
            plan.calls.clear()
        plan.calls[key] = call
    return call


def _address(tensor: Tensor) -> int:
    """0 unless it is ordinary and needs no gradient."""
    if type(tensor) not in _PLAIN or (tensor.requires_grad and _derives()):
        return 0
    return (
        tensor.data_ptr() if tensor.is_cpu and tensor.is_contiguous() and not tensor.is_neg() else 0
    )


def _vector_address(vector: Tensor, dtype: torch.dtype, size: int) -> int:
    try:
        return _address(vector) if vector.dtype is dtype and vector.shape == (size,) else 0
    except RuntimeError:
        return 0
