"""The product with a weight for each edge, and the dot product along each edge.

Each is the other's derivative, so both can be derived any number of times, and neither makes an
array of edges × width. Under torch.func they are left to torch's own indexing.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from cbm_torch._compat.autograd import with_memory
from cbm_torch._compat.modes import Context, is_differentiated_or_batched, is_eager, is_legacy_batch
from cbm_torch._compat.native import ops
from cbm_torch._core import pool
from cbm_torch._core.edges import Edges
from cbm_torch._core.types import OptTensor
from cbm_torch._ops import kernel
from cbm_torch._ops.function import Gradients, Needs, Operator
from cbm_torch._ops.product import (
    Unscaled,
    bias_gradient,
    nothing_watches,
    packed,
    restore,
    result_like,
    savable,
    scaled,
    summed_dtype,
)


def weighted_product(
    edges: Edges,
    weights: OptTensor,
    x: Tensor,
    left: OptTensor = None,
    right: OptTensor = None,
    bias: OptTensor = None,
) -> Tensor:
    """diag(left) A diag(right) x + bias, for x of shape [columns] or [..., columns, width]."""
    dtype = summed_dtype(x)
    weights, bias = packed(weights, dtype), packed(bias, dtype)
    left, right = packed(left, dtype), packed(right, dtype)
    if nothing_watches(x, weights, left, right, bias):
        return kernel.run_lists(edges, weights, with_memory(x), left, right, bias)
    is_ordinary = is_eager() and not is_legacy_batch(x)
    if is_ordinary and not is_differentiated_or_batched(left, right):
        return _Product.call(x, weights, bias, left, right, edges)
    multiply = partial(weighted_product if is_ordinary else _by_indexing, edges, weights)
    bare = Unscaled(multiply, lambda: edges.lengths, lambda: edges.T.lengths)
    return bare.scaled_outside(x, left, right, bias)


def spmm_heads(edges: Edges, weights: Tensor, x: Tensor) -> Tensor:
    """A product for each head, of weights [edges, heads] and x [columns, heads, width]."""
    if x.shape[1] == 1:
        return weighted_product(edges, weights.squeeze(1), x.squeeze(1)).unsqueeze(1)
    if not is_eager() or is_legacy_batch(x) or is_legacy_batch(weights):
        return _by_indexing(edges, weights.T, x.transpose(0, 1)).transpose(0, 1)
    return _SpmmHeads.call(weights, x, edges)


def sddmm(edges: Edges, by_row: Tensor, by_column: Tensor) -> Tensor:
    """[edges, heads], from two tensors of shape [nodes, heads, width]."""
    if is_eager() and not (is_legacy_batch(by_row) or is_legacy_batch(by_column)):
        return _Sddmm.call(by_row, by_column, edges)
    rows, columns, numbers = (part.long() for part in edges.terms())
    dots = (by_row[rows] * by_column[columns]).sum(-1)
    return dots.new_zeros(edges.num_edges, dots.shape[1]).index_add(0, numbers, dots)


def as_one_head(x: Tensor) -> Tensor:
    """[nodes, 1, all else] from [nodes] or [..., nodes, width], in the type of sums."""
    nodes_first = x if x.dim() <= 2 else x.movedim(-2, 0)
    shape = nodes_first.shape
    return nodes_first.to(summed_dtype(x)).reshape(shape[0], 1, shape[1:].numel())


def _by_indexing(edges: Edges, weights: OptTensor, x: Tensor) -> Tensor:
    rows, columns, numbers = (part.long() for part in edges.terms())
    matrix = x.unsqueeze(1) if x.dim() == 1 else x
    terms = matrix.index_select(-2, columns)
    if weights is not None:
        terms = terms * weights.index_select(-1, numbers).unsqueeze(-1)
    out = terms.new_zeros(*terms.shape[:-2], edges.shape[0], terms.shape[-1])
    out = out.index_add(-2, rows, terms)
    return out.squeeze(1) if x.dim() == 1 else out


class _Product(Operator):
    @staticmethod
    def forward(
        ctx: Context,
        x: Tensor,
        weights: OptTensor,
        bias: OptTensor,
        left: OptTensor,
        right: OptTensor,
        edges: Edges,
    ) -> Tensor:
        ctx.edges = edges
        ctx.save_for_backward(
            x if ctx.needs_input_grad[1] else None, *savable(weights, left, right)
        )
        return kernel.run_lists(edges, weights, x, left, right, bias)

    @staticmethod
    def gradients(ctx: Context, grad: Tensor, needs: Needs) -> Gradients:
        x, weights, left, right = ctx.saved_tensors
        grads: list[OptTensor] = [None] * 3
        if needs[0]:
            grads[0] = weighted_product(ctx.edges.T, weights, grad, right, left)
        if needs[1]:
            wide = summed_dtype(x)  # a half type may not hold the scales
            ends = as_one_head(scaled(grad.to(wide), left)), as_one_head(scaled(x.to(wide), right))
            grads[1] = sddmm(ctx.edges, *ends).squeeze(1)
        if needs[2]:
            grads[2] = bias_gradient(grad)
        return grads


class _SpmmHeads(Operator):
    @staticmethod
    def forward(ctx: Context, weights: Tensor, x: Tensor, edges: Edges) -> Tensor:
        ctx.edges = edges
        ctx.save_for_backward(weights, x)
        pool.renew()
        out = pool.empty(x, (edges.shape[0], *x.shape[1:]))
        ops.spmm_heads(edges.lists, weights.contiguous(), pool.contiguous(x), out, kernel.target)
        return out

    @staticmethod
    def gradients(ctx: Context, grad: Tensor, needs: Needs) -> Gradients:
        (weights, x), (needs_weights, needs_x, _) = ctx.saved_tensors, needs
        return (
            sddmm(ctx.edges, grad, x) if needs_weights else None,
            spmm_heads(ctx.edges.T, weights, grad) if needs_x else None,
        )


class _Sddmm(Operator):
    @staticmethod
    def forward(ctx: Context, by_row: Tensor, by_column: Tensor, edges: Edges) -> Tensor:
        ctx.edges = edges
        ctx.save_for_backward(by_row, by_column)
        # A loop that gave way to another has a number but no term.
        out = pool.empty(by_row, (edges.num_edges, by_row.shape[1])).zero_()
        ends = pool.contiguous(by_row), pool.contiguous(by_column)
        ops.sddmm(edges.lists, *ends, out, kernel.target)
        return out

    @staticmethod
    def gradients(ctx: Context, grad: Tensor, needs: Needs) -> Gradients:
        (by_row, by_column), (needs_row, needs_column, _) = ctx.saved_tensors, needs
        return (
            spmm_heads(ctx.edges, grad, by_column) if needs_row else None,
            spmm_heads(ctx.edges.T, grad, by_row) if needs_column else None,
        )


# Exported programs store calls to this operator, so its signature may only gain defaults.
@torch.library.custom_op("cbm_torch::weighted", mutates_args=(), device_types="cpu")
def traced_product(
    x: Tensor,
    values: Tensor,
    indptr: Tensor,
    terms: Tensor,
    parent: Tensor,
    columns: int,
    header: str,
    variant: list[int],
) -> Tensor:
    """The product with a plain plan that has a constant value for each term."""
    structure, (transposed, *_) = restore(indptr, terms, parent, columns, header, variant)
    edges = structure.plan.edges.T if transposed else structure.plan.edges
    return kernel.run_lists(edges, packed(values, summed_dtype(x)), x, None, None, None)


@traced_product.register_fake
def _traced_shape(x: Tensor, *arguments: Any) -> Tensor:
    *_, parent, columns, _, variant = arguments
    return result_like(x, columns if variant[0] else parent.shape[0])


def _traced_context(ctx: Context, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[1:5])
    ctx.constants = inputs[5:]


def _traced_backward(ctx: Context, grad: Tensor) -> tuple[OptTensor, ...]:
    columns, header, variant = ctx.constants
    flipped = [1 - variant[0], *variant[1:]]
    return traced_product(grad, *ctx.saved_tensors, columns, header, flipped), *[None] * 7


traced_product.register_autograd(_traced_backward, setup_context=_traced_context)
