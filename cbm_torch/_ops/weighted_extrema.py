"""The largest or smallest weight · x over each row's edges. A row without edges gives 0.

torch has two rules for ties: its scatter shares the gradient among them, and its sparse product
gives it all to the first.
"""

import torch
from torch import Tensor

from cbm_torch._compat.modes import Context, is_differentiated_or_batched, is_eager
from cbm_torch._compat.native import ops
from cbm_torch._core import pool
from cbm_torch._core.edges import Edges
from cbm_torch._core.types import OptTensor
from cbm_torch._ops import kernel
from cbm_torch._ops.extrema import in_form_of, side_by_side
from cbm_torch._ops.function import (
    Gradients,
    Needs,
    Operator,
    is_ordinary,
    kernel_gradients,
    reference_backward,
)
from cbm_torch._ops.product import packed, savable


def shared_extremum(
    edges: Edges,
    weights: OptTensor,
    x: Tensor,
    largest: bool,
    target: OptTensor = None,
    include_self: bool = False,
) -> Tensor:
    """As `scatter_reduce`, by default into zeros. x is [columns] or [..., columns, width]."""
    flat = side_by_side(x)
    weights = packed(weights, flat.dtype)
    run = _Extremum.call if is_eager() else _by_scatter
    target = None if target is None else side_by_side(target)
    return in_form_of(x, run(flat.contiguous(), weights, target, edges, largest, include_self))


def first_extremum(
    edges: Edges, columns: Tensor, weights: OptTensor, x: Tensor, largest: bool
) -> tuple[Tensor, Tensor]:
    """For a finite matrix x and at least one edge: the result, and the winning edges or -1."""
    with torch.no_grad():
        top = pool.empty(x, (edges.shape[0], x.shape[1]))
        winners = torch.empty(top.shape, dtype=torch.int32, device="cpu")
        factors = packed(weights, x.dtype)
        ops.find_top(edges.lists, factors, x.contiguous(), largest, top, winners, kernel.target)
    out = x.gather(0, columns[winners].long())
    if weights is not None:
        out = out * weights[winners]
    return out.masked_fill(winners < 0, 0), winners


def _by_scatter(
    x: Tensor,
    weights: OptTensor,
    target: OptTensor,
    edges: Edges,
    largest: bool,
    include_self: bool,
) -> Tensor:
    rows, columns, numbers = (part.long() for part in edges.terms())
    terms = x[columns] if weights is None else x[columns] * weights[numbers, None]
    places, reduce = rows[:, None].expand_as(terms), "amax" if largest else "amin"
    out = terms.new_zeros(edges.shape[0], x.shape[1]) if target is None else target
    return out.scatter_reduce(0, places, terms, reduce, include_self=include_self)


class _Extremum(Operator):
    """The kernels find only maxima, so `top` is negated for a minimum."""

    @staticmethod
    def forward(
        ctx: Context,
        x: Tensor,
        weights: OptTensor,
        target: OptTensor,
        edges: Edges,
        largest: bool,
        include_self: bool,
    ) -> Tensor:
        pool.renew()
        top = pool.empty(x, (edges.shape[0], x.shape[1]))
        ops.find_top(edges.lists, weights, x, largest, top, None, kernel.target)
        if target is not None:
            own = target if largest else -target
            found = torch.maximum(top, own) if include_self else top
            torch.where(edges.lengths[:, None] > 0, found, own, out=top)
        ctx.problem = edges, largest, include_self
        ctx.save_for_backward(x, top, target, *savable(weights))
        return top if largest else torch.sub(0, top, out=pool.empty(top, top.shape))

    @staticmethod
    def gradients(ctx: Context, grad: Tensor, needs: Needs) -> Gradients:
        (x, top, target, weights), (edges, largest, include_self) = ctx.saved_tensors, ctx.problem

        def by_kernel(grad: Tensor) -> Gradients:
            # torch counts the target among the ties, even if it is not included.
            own = 0 if target is None else target if largest else -target
            shares = torch.eq(top, own, out=pool.empty(top, top.shape))
            target_grad = shares.clone() if needs[2] else None
            x_grad = pool.empty(x, x.shape)
            weights_grad = torch.zeros_like(weights) if needs[1] else None
            lists, results = (edges.lists, edges.T.lists), (shares, x_grad, weights_grad)
            grad = pool.contiguous(grad)
            ops.top_backward(*lists, weights, x, largest, top, grad, *results, kernel.target)
            if target_grad is not None:
                target_grad.mul_(shares)
                if not include_self:
                    target_grad.masked_fill_(edges.lengths[:, None] > 0, 0)
            return x_grad, weights_grad, target_grad

        if is_ordinary(grad) and not is_differentiated_or_batched(grad, weights):
            with torch.no_grad():  # which edges win has no derivative
                return by_kernel(grad)
        inputs = x, weights, target, *ctx.problem
        return kernel_gradients(by_kernel, reference_backward(_by_scatter), inputs, grad, needs)
