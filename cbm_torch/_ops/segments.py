"""Runs of rows, each times a matrix of its own."""

import torch
from torch import Tensor

from cbm_torch._compat.modes import Context
from cbm_torch._core import pool
from cbm_torch._core.types import OptTensor
from cbm_torch._ops.dense import multiply
from cbm_torch._ops.plainly import derive_plainly, needs_plain_backward


def segment_product(x: Tensor, weights: Tensor, lengths: list[int]) -> Tensor:
    """Weights are [runs, depth, width], or [runs, blocks, depth, width] if block-diagonal."""
    if weights.dim() == 3:
        return _Product.apply(x.contiguous(), weights, lengths)
    runs = zip(x.unflatten(1, (weights.shape[1], -1)).split(lengths), weights.unbind(), strict=True)
    return torch.cat([torch.einsum("abc,bcd->abd", *run).flatten(1) for run in runs])


def _plainly(x: Tensor, weights: Tensor, lengths: list[int]) -> Tensor:
    return torch.cat(
        [run @ weight for run, weight in zip(x.split(lengths), weights.unbind(), strict=True)]
    )


def _run(x: Tensor, weights: Tensor, lengths: list[int]) -> Tensor:
    out = pool.empty(x, (len(x), weights.shape[2]))
    for run, weight, place in zip(
        x.split(lengths), weights.unbind(), out.split(lengths), strict=True
    ):
        if len(run):
            multiply(run, weight, out=place)
    return out


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, x: Tensor, weights: Tensor, lengths: list[int]) -> Tensor:
        ctx.save_for_backward(x, weights)
        ctx.lengths = lengths
        return _run(x, weights, lengths)

    @staticmethod
    def backward(ctx: Context, grad: Tensor) -> tuple[OptTensor, ...]:
        (x, weights), lengths = ctx.saved_tensors, ctx.lengths
        if needs_plain_backward(grad):
            return derive_plainly(ctx, grad, _plainly, x, weights, lengths)
        grad, (needs_x, needs_weights, _) = pool.contiguous(grad), ctx.needs_input_grad
        weights_grad = weights.new_zeros(weights.shape) if needs_weights else None
        if weights_grad is not None:
            for run, part, place in zip(
                x.split(lengths), grad.split(lengths), weights_grad.unbind(), strict=True
            ):
                if len(run):
                    multiply(run.T, part, out=place)
        return _run(grad, weights.mT, lengths) if needs_x else None, weights_grad, None
