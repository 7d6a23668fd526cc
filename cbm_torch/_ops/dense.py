"""A layer's dense product, which takes longer than the sparse one once that is compressed.

torch calls MKL, which is made for Intel's processors. On AMD's, csrc/kernels/dense_loops.h is
faster on a GNN's tall shapes. Either way results go to pooled memory, as fresh pages cost as much
as the product.
"""

from collections.abc import Callable
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

from cbm_torch._compat.modes import Context, is_dense, is_eager, is_legacy_batch
from cbm_torch._compat.native import ops
from cbm_torch._core import pool
from cbm_torch._core.types import OptTensor
from cbm_torch._ops import kernel
from cbm_torch._ops.plainly import needs_plain_backward

# Below this many multiplications or rows, choosing costs more than it saves.
_LEAST_WORK, _LEAST_ROWS = 2**23, 512
_MOST_WEIGHTS = 2**20  # beyond, the small side no longer stays in the caches


def is_tall(rows: int, depth: int, width: int) -> bool:
    """Whether a product has the shape that this file is for."""
    return (
        rows >= _LEAST_ROWS
        and rows * depth * width >= _LEAST_WORK
        and depth * width <= _MOST_WEIGHTS
    )


def dense_product(x: Tensor, weight: Tensor, bias: OptTensor = None) -> Tensor:
    """x [..., depth] times weight [depth, width], plus bias [width], all of one type."""
    if x.dim() == 2:
        return _Product.apply(x, weight, bias)
    return _Product.apply(x.flatten(0, -2), weight, bias).unflatten(0, x.shape[:-1])


def multiply(a: Tensor, b: Tensor, bias: OptTensor = None, out: OptTensor = None) -> Tensor:
    """Of matrices that are not empty, without derivatives."""
    out = pool.empty(a, (a.shape[0], b.shape[1])) if out is None else out
    if not uses_own_kernel(a.dtype):
        return torch.mm(a, b, out=out) if bias is None else torch.addmm(bias, a, b, out=out)
    ops.dense_product(a, b, None if bias is None else bias.contiguous(), out, kernel.target)
    return out


def column_sums(x: Tensor) -> Tensor:
    """x.sum(0), for a gradient in float32 or float64."""
    is_plain = (
        is_eager() and not is_legacy_batch(x) and not (torch.is_grad_enabled() and x.requires_grad)
    )
    if not (is_plain and is_dense(x) and x.dim() == 2 and x.numel() and x.is_contiguous()):
        return x.sum(0)
    return ops.column_sums(x, kernel.target)


def uses_own_kernel(dtype: torch.dtype) -> bool:
    return dtype == torch.float32 and kernel.target > 0 and _is_amd()


@cache
def _is_amd() -> bool:
    try:
        with Path("/proc/cpuinfo").open() as info:
            return "AuthenticAMD" in info.read(1024)
    except OSError:
        return False


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, x: Tensor, weight: Tensor, bias: OptTensor) -> Tensor:
        needs_x, needs_weight, _ = ctx.needs_input_grad
        ctx.save_for_backward(x if needs_weight else None, weight if needs_x else None)
        ctx.is_transposed = not weight.is_contiguous()
        return multiply(x, weight, bias)

    @staticmethod
    def backward(ctx: Context, grad: Tensor) -> tuple[OptTensor, ...]:
        x, weight = ctx.saved_tensors
        product: Callable[[Tensor, Tensor], Tensor] = multiply
        if needs_plain_backward(grad):
            product = torch.mm
        else:
            grad = pool.contiguous(grad)
        weight_grad = None
        if x is not None:  # in the weight's own layout, so that it need not be copied
            weight_grad = product(grad.t(), x).t() if ctx.is_transposed else product(x.t(), grad)
        x_grad = None if weight is None else product(grad, weight.t())
        return x_grad, weight_grad, column_sums(grad) if ctx.needs_input_grad[2] else None
