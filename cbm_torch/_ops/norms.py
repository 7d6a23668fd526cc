"""Batch and layer normalisation of a contiguous [nodes, width], with results in pooled memory."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from cbm_torch._compat.modes import Context
from cbm_torch._compat.native import ops
from cbm_torch._core import pool
from cbm_torch._core.types import OptTensor
from cbm_torch._ops import kernel
from cbm_torch._ops.plainly import derive_plainly, needs_plain_backward


class Statistics(NamedTuple):
    """The running mean and variance, if there are any, and how they are used."""

    mean: OptTensor
    variance: OptTensor
    training: bool
    momentum: float
    eps: float


class BatchNorm(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Context, x: Tensor, weight: OptTensor, bias: OptTensor, statistics: Statistics
    ) -> Tensor:
        out = pool.empty(x, x.shape)
        moments = ops.batch_norm(x, weight, bias, *statistics, out, kernel.target)
        ctx.save_for_backward(x, weight, bias, moments)
        ctx.training, ctx.eps = statistics.training, statistics.eps
        return out

    @staticmethod
    def backward(ctx: Context, grad: Tensor) -> tuple[OptTensor, ...]:
        (x, weight, bias, moments), training, eps = ctx.saved_tensors, ctx.training, ctx.eps
        if needs_plain_backward(grad):
            fixed = None if training else moments.to(x.dtype).view(2, -1)
            reference = partial(_plainly, axis=0, moments=fixed)
            return derive_plainly(ctx, grad, reference, x, weight, bias, eps)
        x_grad = pool.empty(x, x.shape) if ctx.needs_input_grad[0] else None
        inputs = x, pool.contiguous(grad), weight, moments, training, eps
        return _wanted(ctx, x_grad, *ops.batch_norm_backward(*inputs, x_grad, kernel.target), None)


class LayerNorm(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, x: Tensor, weight: OptTensor, bias: OptTensor, eps: float) -> Tensor:
        out = pool.empty(x, x.shape)
        mean, rstd = ops.layer_norm(x, weight, bias, eps, out, kernel.target)
        ctx.save_for_backward(x, weight, bias, mean, rstd)
        ctx.eps = eps
        return out

    @staticmethod
    def backward(ctx: Context, grad: Tensor) -> tuple[OptTensor, ...]:
        x, weight, bias, mean, rstd = ctx.saved_tensors
        if needs_plain_backward(grad):
            return derive_plainly(ctx, grad, _plainly, x, weight, bias, ctx.eps)
        x_grad, inputs = pool.empty(x, x.shape), (x, pool.contiguous(grad), weight, mean, rstd)
        return _wanted(ctx, x_grad, *ops.layer_norm_backward(*inputs, x_grad, kernel.target), None)


def _plainly(
    x: Tensor,
    weight: OptTensor,
    bias: OptTensor,
    eps: float,
    axis: int = 1,
    moments: OptTensor = None,
) -> Tensor:
    centred = x - (x.mean(axis, keepdim=True) if moments is None else moments[0])
    variance = centred.square().mean(axis, keepdim=True) if moments is None else moments[1]
    out = centred * (variance + eps).rsqrt()
    out = out if weight is None else out * weight
    return out if bias is None else out + bias


def _wanted(ctx: Context, *grads: OptTensor) -> tuple[OptTensor, ...]:
    return tuple(
        grad if need else None for grad, need in zip(grads, ctx.needs_input_grad, strict=True)
    )
