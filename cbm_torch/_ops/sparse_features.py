"""x W for an x that is mostly zeros, and needs no gradient.

x is scanned in each call. That costs a fraction of the dense product, and no edit can go unseen.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from cbm_torch._compat.modes import Context, is_eager, is_legacy_batch
from cbm_torch._compat.native import MAX_SIZE, ops
from cbm_torch._core import pool
from cbm_torch._core.edges import Edges
from cbm_torch._core.types import OptTensor, Shape
from cbm_torch._ops import kernel
from cbm_torch._ops.dense import column_sums
from cbm_torch._ops.weighted import weighted_product

# Laying an entry out costs as much as a dozen dense ones, and a narrow x is quick anyway.
_MOST_DENSITY, _LEAST_COLUMNS, _LEAST_CELLS = 1 / 12, 128, 2**16


class Nonzeros(NamedTuple):
    rows: Tensor
    columns: Tensor
    values: Tensor
    shape: Shape

    @staticmethod
    def of(x: Tensor) -> "Nonzeros":
        rows, columns, values = ops.find_nonzero(x, None, 1.0, 1.0, kernel.target)
        return Nonzeros(rows, columns, values, (x.shape[0], x.shape[1]))

    def to_dense(self) -> Tensor:
        dense = pool.empty(self.values, self.shape).zero_()
        return dense.index_put_((self.rows, self.columns), self.values)


def is_mostly_zeros(x: Tensor) -> bool:
    """By a sample, for a dense x in float32 or float64."""
    if x.dim() != 2 or x.shape[1] < _LEAST_COLUMNS or not x.is_contiguous():
        return False
    return _LEAST_CELLS <= x.numel() <= MAX_SIZE and ops.sample_density(x) <= _MOST_DENSITY


def sparse_product(x: Nonzeros, weight: Tensor, bias: OptTensor) -> Tensor:
    """For a finite weight of shape [columns, width]."""
    return _Product.apply(weight, bias, x.rows, x.columns, x.values, x.shape)


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Context,
        weight: Tensor,
        bias: OptTensor,
        rows: Tensor,
        columns: Tensor,
        values: Tensor,
        shape: Shape,
    ) -> Tensor:
        ctx.save_for_backward(rows, columns, values)
        ctx.shape = shape
        bias = None if bias is None else bias.contiguous()
        return kernel.run_lists(Edges.of(rows, columns, shape), values, weight, None, None, bias)

    @staticmethod
    def backward(ctx: Context, grad: Tensor) -> tuple[OptTensor, ...]:
        rows, columns, values = ctx.saved_tensors
        totals = column_sums(grad)
        if not ctx.needs_input_grad[0]:
            weight_grad = None
        elif not is_legacy_batch(grad) and is_eager() and totals.sum().isfinite():
            weight_grad = weighted_product(Edges.of(columns, rows, ctx.shape[::-1]), values, grad)
        else:  # a zero times an infinity is NaN
            weight_grad = Nonzeros(rows, columns, values, ctx.shape).to_dense().T @ grad
        return weight_grad, totals if ctx.needs_input_grad[1] else None, None, None, None, None
