"""The operations that an expression may hold, one row each.

A row's shape rule accepts only calls that stock would accept, so that an error is still raised at
the line that causes it. Gathers and scatters have their many spellings in files of their own.
"""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from cbm_torch._core.types import DTYPES
from cbm_torch._ops.masks import Mask, masked
from cbm_torch._ops.sparse_features import Nonzeros
from cbm_torch._substitute.expression.node import Index, Meta, Operation, Parser, Value

LARGEST_OPTION = torch.finfo(torch.float16).max  # torch refuses one that its dtype cannot hold


# Shape rules.


def _same(x: Value, *_: object) -> Meta | None:
    return x.meta if x.meta.dtype in DTYPES else None


def _with_number(x: Value, number: Any) -> Meta | None:
    return _same(x) if type(number) in (int, float) and abs(number) <= LARGEST_OPTION else None


def _broadcast(*operands: Value | float, takes_masks: bool = False) -> Meta | None:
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


def _reshaped(x: Value, sizes: tuple[int, ...]) -> Meta | None:
    """Features may be split or joined, as long as the rows stay the first axis."""
    if x.meta.row_dim != 0 or not all(type(size) is int for size in sizes) or sizes.count(-1) > 1:
        return None
    numel, known = math.prod(x.meta.shape), math.prod(size for size in sizes if size != -1)
    shape = tuple(numel // max(known, 1) if size == -1 else size for size in sizes)
    fits = shape and min(shape) > 0 and math.prod(shape) == numel and shape[0] == x.meta.rows
    return x.meta._replace(shape=shape) if fits else None


def _summed(x: Value, dim: object, keepdim: object) -> Meta | None:
    """Only along the last axis."""
    shape, last = x.meta.shape, len(x.meta.shape) - 1
    if type(dim) is not int or dim not in (-1, last) or type(keepdim) is not bool:
        return None
    is_possible = x.meta.row_dim != last and x.meta.dtype in DTYPES
    return x.meta._replace(shape=shape[:-1] + (1,) * keepdim) if is_possible else None


def _gathered(source: Value, index: Index, dim: int) -> Meta:
    shape, dtype, _ = source.meta
    return Meta((*shape[:dim], *index.meta.shape, *shape[dim + 1 :]), dtype, dim)


def _scattered(target: Value, source: Value, index: Index, dim: int, include_self: bool) -> Meta:
    return target.meta._replace(row_dim=dim)


def _picked(source: Value, winners: Tensor) -> Meta:
    return source.meta._replace(shape=tuple(winners.shape))


def _repeated(index: Value, shape: tuple[int, ...]) -> Meta:
    return Meta(shape, index.meta.dtype)


# Spellings. A parser's parameters have torch's names, so that keywords work.


def _spelled(parser: Parser, *functions: object) -> dict[object, Parser]:
    return dict.fromkeys(functions, parser)


def _unary(*functions: object) -> dict[object, Parser]:
    return _spelled(lambda input: (input,), *functions)


def _binary(name: str, *operators: object) -> dict[object, Parser]:
    functions = getattr(torch, name), getattr(Tensor, name), *operators
    return _spelled(lambda input, other: (input, other), *functions)


def _leaky_relu(
    input: Tensor, negative_slope: float = 0.01, inplace: bool = False
) -> tuple[Any, ...] | None:
    return None if inplace else (input, negative_slope)


def _sum(input: Tensor, dim: object, keepdim: bool = False) -> tuple[Any, ...]:
    return input, dim, keepdim


def sizes_of(*sizes: Any) -> tuple[Any, ...]:
    """torch takes them one by one, or in a sequence."""
    return tuple(sizes[0] if len(sizes) == 1 and isinstance(sizes[0], tuple | list) else sizes)


def _view(input: Tensor, *sizes: object) -> tuple[Any, ...]:
    return input, sizes_of(*sizes)


def _unsqueeze(input: Tensor, dim: int) -> tuple[Any, ...] | None:
    shape = input.shape
    if type(dim) is not int or not -len(shape) - 1 <= dim <= len(shape):
        return None
    dim %= len(shape) + 1
    return input, (*shape[:dim], 1, *shape[dim:])


def _squeeze(input: Tensor, dim: int | None = None) -> tuple[Any, ...] | None:
    shape = input.shape
    if dim is not None and (type(dim) is not int or not -len(shape) <= dim < len(shape)):
        return None
    axes = range(len(shape)) if dim is None else [dim % len(shape)]
    return input, tuple(size for axis, size in enumerate(shape) if size != 1 or axis not in axes)


def _flatten(input: Tensor, start_dim: int) -> tuple[Any, ...] | None:
    is_features = type(start_dim) is int and start_dim == 1 and input.dim() > 2
    return (input, (len(input), -1)) if is_features else None


def _new_axes(input: Tensor, key: object) -> tuple[Any, ...] | None:
    """x[:, None] and x[..., None]."""
    if type(key) is not tuple or len(key) < 2 or key[-1] is not None:
        return None
    if len(key) == 2 and key[0] is Ellipsis:
        return _unsqueeze(input, -1)
    return _unsqueeze(input, len(key) - 1) if all(map(is_full_slice, key[:-1])) else None


def is_full_slice(item: object) -> bool:
    return type(item) is slice and item.start is item.stop is item.step is None


# References that torch has no single function for.


def _scatter(
    reduce: str, target: Tensor, source: Tensor, index: Tensor, dim: int, include_self: bool
) -> Tensor:
    sizes = [-1 if axis == dim else 1 for axis in range(source.dim())]
    places = index.long().reshape(sizes).expand(source.shape)
    if reduce == "sum" and include_self:
        return target.scatter_add(dim, places, source)
    return target.scatter_reduce(dim, places, source, reduce, include_self=include_self)


def _pick(source: Tensor, winners: Tensor) -> Tensor:
    """A winner just past the last row stands for zero."""
    return torch.cat([source, torch.zeros_like(source[:1])]).gather(0, winners)


def _dropout(x: Tensor, bits: Tensor, scale: float) -> Tensor:
    return masked(x, bits, Mask(scale))


_scaled = partial(_broadcast, takes_masks=True)

# Row-wise operations.
ADD = Operation(
    "add", 2, torch.add, _broadcast, _binary("add", Tensor.__add__, Tensor.__radd__),
    is_linear=True, commutes=True,
)  # fmt: skip
SUB = Operation("sub", 2, torch.sub, _broadcast, _binary("sub", Tensor.__sub__), is_linear=True)
MUL = Operation(
    "mul", 2, torch.mul, _scaled, _binary("mul", Tensor.__mul__, Tensor.__rmul__),
    is_bilinear=True, commutes=True,
)  # fmt: skip
DIV = Operation("div", 2, torch.div, _scaled, _binary("div", Tensor.__truediv__))
NEG = Operation(
    "neg", 1, torch.neg, _same, _unary(torch.neg, Tensor.neg, Tensor.__neg__), is_linear=True
)
EXP = Operation("exp", 1, torch.exp, _same, _unary(torch.exp, Tensor.exp))
LEAKY_RELU = Operation(
    "leaky_relu", 1, functional.leaky_relu, _with_number, {functional.leaky_relu: _leaky_relu}
)
CLAMP_MIN = Operation(
    "clamp", 1, torch.clamp, _with_number,
    _spelled(
        lambda input, min: (input, min),
        torch.clamp, Tensor.clamp, torch.clamp_min, Tensor.clamp_min,
    ),
)  # fmt: skip
SUM = Operation("sum", 1, torch.sum, _summed, _spelled(_sum, torch.sum, Tensor.sum), is_linear=True)
DROPOUT = Operation("dropout", 1, _dropout, _same, is_linear=True)  # its mask is drawn at the call
DETACH = Operation(
    "detach", 1, torch.detach, _same, _unary(torch.detach, Tensor.detach),
    is_view=True, is_differentiable=False,
)  # fmt: skip
RESHAPE = Operation(
    "view", 1, torch.reshape, _reshaped,
    _spelled(_view, Tensor.view, Tensor.reshape)
    | _spelled(_unsqueeze, torch.unsqueeze, Tensor.unsqueeze)
    | _spelled(_squeeze, torch.squeeze, Tensor.squeeze)
    | _spelled(_flatten, torch.flatten, Tensor.flatten)
    | _spelled(_new_axes, Tensor.__getitem__),
    is_linear=True, is_view=True,
)  # fmt: skip

# Operations that change the rows.
GATHER = Operation(
    "gather", 2, lambda x, index, dim: x.index_select(dim, index), _gathered, is_linear=True
)
SCATTER_SUM = Operation("scatter", 3, partial(_scatter, "sum"), _scattered, is_linear=True)
SCATTER_MEAN = Operation("scatter", 3, partial(_scatter, "mean"), _scattered, is_linear=True)
SCATTER_MAX = Operation("scatter", 3, partial(_scatter, "amax"), _scattered)
SCATTER_MIN = Operation("scatter", 3, partial(_scatter, "amin"), _scattered)
PICK = Operation("pick", 1, _pick, _picked, is_linear=True)  # torch_scatter's maximum and minimum

# Constants that their usual consumer does not need in memory. They have no `row_dim`, so row-wise
# operations materialise them.
ZEROS = Operation(
    "zeros", 0, lambda shape, dtype: torch.zeros(shape, dtype=dtype, device="cpu"), Meta
)
REPEATED_INDEX = Operation(
    "repeat", 1, lambda index, shape: index.expand(shape).contiguous(), _repeated
)
SPARSE_FEATURES = Operation(
    "dropout", 0, Nonzeros.to_dense, lambda x: Meta(x.shape, x.values.dtype)
)

OPERATIONS = [row for row in list(globals().values()) if isinstance(row, Operation)]
