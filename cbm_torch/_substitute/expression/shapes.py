"""The shape rules of `table.py`. Each takes an operation's operands, and then its options.

A rule gives None for any call that stock would refuse, so that the error is still raised at the
line that causes it. It also gives None if the result would lose its rows.
"""

import math
from typing import Any

import torch
from torch import Tensor

from cbm_torch._core.types import DTYPES, FULL_DTYPES
from cbm_torch._substitute.expression.node import Index, Meta, Value

LARGEST_OPTION = torch.finfo(torch.float16).max  # torch refuses one that its dtype cannot hold


def same(x: Value, *_: object) -> Meta | None:
    return x.meta if x.meta.dtype in DTYPES else None


def with_numbers(x: Value, *numbers: Any) -> Meta | None:
    """Some may be None, but not all."""
    given = [number for number in numbers if number is not None]
    are_valid = all(type(one) in (int, float) and abs(one) <= LARGEST_OPTION for one in given)
    return same(x) if given and are_valid else None


def broadcast(*operands: Value | float, takes_masks: bool = False) -> Meta | None:
    """Every pending operand must keep its rows, on the same axis."""
    values = [operand for operand in operands if isinstance(operand, Value)]
    first, *others = sorted(values, key=lambda value: value.node is None)
    shape, dtype, row_dim = first.meta
    if dtype not in DTYPES:
        return None
    for other in others:
        sizes = (1,) * (len(shape) - len(other.meta.shape)) + other.meta.shape
        if len(sizes) != len(shape) or (other.node and other.meta.row_dim != row_dim):
            return None
        if any(a != b and (a > 1 and b > 1) for a, b in zip(shape, sizes, strict=True)):
            return None
        if other.meta.dtype == torch.bool and not takes_masks:
            return None
        if other.meta.shape or other.meta.dtype.is_complex:  # a single number adapts to the other
            dtype = torch.promote_types(dtype, other.meta.dtype)
        shape = tuple(map(max, shape, sizes))
    meta = Meta(shape, dtype, row_dim)
    keeps_rows = all(value.meta.rows == meta.rows for value in values if value.node)
    return meta if keeps_rows and dtype in DTYPES else None


def reshaped(x: Value, sizes: tuple[int, ...]) -> Meta | None:
    """Features may be split or joined, as long as the rows stay the first axis."""
    if x.meta.row_dim != 0 or not all(type(size) is int for size in sizes) or sizes.count(-1) > 1:
        return None
    numel, known = math.prod(x.meta.shape), math.prod(size for size in sizes if size != -1)
    shape = tuple(numel // max(known, 1) if size == -1 else size for size in sizes)
    if not (shape and min(shape) > 0 and math.prod(shape) == numel and shape[0] == x.meta.rows):
        return None
    # A slice has gaps, so that only its last axis can be split for certain.
    is_view = x.is_contiguous or shape[: len(x.meta.shape) - 1] == x.meta.shape[:-1]
    return x.meta._replace(shape=shape) if is_view else None


def feature_axis(x: Value, dim: object) -> int | None:
    """The axis as a positive number, if it is one of the features' after the rows."""
    ndim = len(x.meta.shape)
    if type(dim) is not int or not -ndim <= dim < ndim or x.meta.dtype not in DTYPES:
        return None
    return dim % ndim if x.meta.row_dim == 0 and dim % ndim else None


def reduced(x: Value, dim: object, keepdim: object) -> Meta | None:
    if (axis := feature_axis(x, dim)) is None or type(keepdim) is not bool:
        return None
    shape = x.meta.shape
    return x.meta._replace(shape=shape[:axis] + (1,) * keepdim + shape[axis + 1 :])


def reduced_last(x: Value, dim: object, keepdim: object) -> Meta | None:
    return reduced(x, dim, keepdim) if feature_axis(x, dim) == len(x.meta.shape) - 1 else None


def along_an_axis(x: Value, dim: object) -> Meta | None:
    return None if feature_axis(x, dim) is None else x.meta


def sliced(x: Value, dim: object, start: int, length: int | None) -> Meta | None:
    """Without a length, it picks one place and drops the axis."""
    if (axis := feature_axis(x, dim)) is None or length == 0:
        return None
    shape = x.meta.shape
    if not 0 <= start <= shape[axis] - (length or 1):
        return None
    return x.meta._replace(shape=(*shape[:axis], *[length or 1] * bool(length), *shape[axis + 1 :]))


def repeated(x: Value, times: tuple[int, ...]) -> Meta | None:
    """Only axes of size 1 may be repeated."""
    shape = x.meta.shape
    if x.meta.row_dim != 0 or len(times) != len(shape) or not all(type(n) is int for n in times):
        return None
    pairs = list(zip(shape, times, strict=True))
    is_valid = times[0] == 1 and all(n == 1 or (n > 1 and size == 1) for size, n in pairs)
    return x.meta._replace(shape=tuple(size * n for size, n in pairs)) if is_valid else None


def joined(*arguments: Any, is_stacked: bool = False) -> Meta | None:
    *parts, dim = arguments
    if not all(isinstance(part, Value) for part in parts) or type(dim) is not int:
        return None
    meta = next(part.meta for part in parts if part.node)
    ndim = len(meta.shape) + is_stacked
    if not (-ndim < dim < ndim and dim) or any(p.node and p.meta.row_dim != 0 for p in parts):
        return None
    axis = dim % ndim
    shapes = [part.meta.shape[:axis] + (1,) * is_stacked + part.meta.shape[axis:] for part in parts]
    rest = {(len(shape), shape[:axis], shape[axis + 1 :]) for shape in shapes}
    if len(rest) > 1 or any(part.meta.dtype != meta.dtype for part in parts):
        return None
    size = sum(shape[axis] for shape in shapes)
    return meta._replace(shape=(*shapes[0][:axis], size, *shapes[0][axis + 1 :]))


def _has_parameters(x: Any, parameters: tuple[Any, ...], *shapes: tuple[int, ...]) -> bool:
    """Whether x has rows, and the others are real tensors of its type and of these shapes."""
    if not all(isinstance(one, Value) for one in (x, *parameters)) or torch.is_autocast_enabled(
        "cpu"
    ):
        return False
    if x.meta.row_dim != 0 or len(x.meta.shape) < 2 or x.meta.dtype not in FULL_DTYPES:
        return False
    pairs = zip(parameters, shapes, strict=False)
    return all(not one.node and one.meta[:2] == (shape, x.meta.dtype) for one, shape in pairs)


def linear(x: Value, weight: Any, *bias: Value) -> Meta | None:
    if not (
        isinstance(x, Value) and x.has_gather and isinstance(weight, Value) and weight.meta.shape
    ):
        return None
    width = weight.meta.shape[0]
    fits = _has_parameters(x, (weight, *bias), (width, *x.meta.shape[-1:]), (width,))
    return x.meta._replace(shape=(*x.meta.shape[:-1], width)) if fits else None


def row_times_matrix(x: Value, matrix: Value) -> Meta | None:
    """[rows, 1, depth] @ [rows, depth, width]"""
    meta = next(one.meta for one in (x, matrix) if one.node)
    if len(matrix.meta.shape) != 3 or meta.row_dim != 0 or torch.is_autocast_enabled("cpu"):
        return None
    rows, depth, width = matrix.meta.shape
    fits = x.meta[:2] == ((rows, 1, depth), matrix.meta.dtype) and meta.dtype in FULL_DTYPES
    return meta._replace(shape=(rows, 1, width)) if fits else None


def normalized(x: Value, *arguments: Any) -> Meta | None:
    """Along the last axis, with a weight and a bias or fewer, and then eps."""
    *parameters, eps = arguments
    last = x.meta.shape[-1:]
    return x.meta if type(eps) is float and _has_parameters(x, (*parameters,), last, last) else None


def prelu(x: Value, slopes: Value) -> Meta | None:
    shapes = [(1,), x.meta.shape[1:]] if len(x.meta.shape) == 2 else [(1,)]
    return x.meta if any(_has_parameters(x, (slopes,), shape) for shape in shapes) else None


def gathered(source: Value, index: Index, dim: int) -> Meta:
    shape, dtype, _ = source.meta
    return Meta((*shape[:dim], *index.meta.shape, *shape[dim + 1 :]), dtype, dim)


def scattered(target: Value, source: Value, index: Index, dim: int, include_self: bool) -> Meta:
    return target.meta._replace(row_dim=dim)


def picked(source: Value, winners: Tensor) -> Meta:
    return source.meta._replace(shape=tuple(winners.shape))
