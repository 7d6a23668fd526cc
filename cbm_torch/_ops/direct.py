"""The usual product without torch's dispatcher, which takes longer than a small graph does.

The kernel gets bare addresses, so all that its operator would check is checked here.
"""

import struct
from collections.abc import Hashable
from typing import NamedTuple

import torch
from torch import Tensor

from cbm_torch._compat.modes import PLAIN_TYPES
from cbm_torch._compat.native import multiply_directly
from cbm_torch._core import pool
from cbm_torch._core.plan import Plan
from cbm_torch._core.types import DTYPES, OptTensor
from cbm_torch._ops import layouts

_pack_call = struct.Struct("10q").pack  # csrc/bindings/product.cpp names the fields
_DECLINED = -1
_MOST_KEPT = 16


class _Call(NamedTuple):
    """What stays the same from one x to the next of the same shape."""

    schedule: Tensor
    head: tuple[int, ...]  # the first fields of the native call
    rows: int
    width: int
    shape: tuple[int, ...] | None  # the result's, unless it is small and like x


def multiply(
    plan: Plan, target: int, x: Tensor, left: OptTensor, right: OptTensor, bias: OptTensor
) -> OptTensor:
    """diag(left) A diag(right) x + bias, or None unless all is ordinary and needs no gradient."""
    try:
        if not _is_ordinary(x):
            return None
        at_x, dtype = x.data_ptr(), x.dtype
        key = dtype, x.shape, target
        if not (at_x and (call := plan.calls.get(key) or _prepare(plan, target, x, key))):
            return None
        _, head, rows, width, shape = call
        is_shared = left is right and rows == plan.columns
        at_left, left = _vector(left, dtype, rows)
        at_right, right = (at_left, left) if is_shared else _vector(right, dtype, plan.columns)
        at_bias, bias = _vector(bias, dtype, width)
    except RuntimeError:  # a sparse, nested or batched tensor has no address or no shape
        return None
    if _DECLINED in (at_left, at_right, at_bias):
        return None
    pool.limit()  # which also lets the kernel keep its scratch memory
    pool.renew()
    out = torch.empty_like(x) if shape is None else pool.empty(x, shape)
    packed = _pack_call(*head, at_x, at_left, at_right, at_bias, out.data_ptr())
    return out if multiply_directly(packed) else None


def _prepare(plan: Plan, target: int, x: Tensor, key: Hashable) -> _Call | None:
    rows, dtype, shape = plan.rows, x.dtype, x.shape
    if dtype not in DTYPES[:2] or not 0 < len(shape) <= 2 or shape[0] != plan.columns:
        return None
    width = shape[1:].numel()
    row_bytes = width * x.itemsize
    schedule = layouts.schedule_for(plan, row_bytes, target)
    head = schedule.data_ptr(), schedule.numel(), width, dtype is torch.float64, target
    is_like_x = rows == plan.columns and rows * row_bytes < pool.LARGE
    call = _Call(schedule, head, rows, width, None if is_like_x else (rows, *shape[1:]))
    if layouts.is_final(plan, row_bytes):
        if len(plan.calls) >= _MOST_KEPT:
            plan.calls.clear()
        plan.calls[key] = call
    return call


def _is_ordinary(tensor: Tensor) -> bool:
    return (
        type(tensor) in PLAIN_TYPES
        and not (tensor.requires_grad and torch.is_grad_enabled())
        and tensor.is_cpu
        and tensor.is_contiguous()
        and not tensor.is_neg()
    )


def _vector(vector: OptTensor, dtype: torch.dtype, size: int) -> tuple[int, OptTensor]:
    """Its address in this dtype, and the tensor that must live while that is used."""
    if vector is None:
        return 0, None
    if not (_is_ordinary(vector) and vector.shape == (size,)):
        return _DECLINED, None
    if vector.dtype is not dtype:
        vector = vector.to(dtype)
    return vector.data_ptr() or _DECLINED, vector
