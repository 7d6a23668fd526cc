"""Batch and layer normalisation of a contiguous [nodes, width], with results in pooled memory.

For second derivatives, torch's own backward operators take the statistics that ours found.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from cbm_torch._compat.modes import Context
from cbm_torch._compat.native import ops
from cbm_torch._core import pool
from cbm_torch._core.types import OptTensor
from cbm_torch._ops import kernel
from cbm_torch._ops.function import Gradients, Needs, Operator, kernel_gradients

_aten = torch.ops.aten


class Statistics(NamedTuple):
    """The running mean and variance, if there are any, and how they are used."""

    mean: OptTensor
    variance: OptTensor
    training: bool
    momentum: float
    eps: float


class BatchNorm(Operator):
    @staticmethod
    def forward(
        ctx: Context, x: Tensor, weight: OptTensor, bias: OptTensor, statistics: Statistics
    ) -> Tensor:
        out = pool.empty(x, x.shape)
        moments = ops.batch_norm(x, weight, bias, *statistics, out, kernel.target)
        ctx.save_for_backward(x, weight, moments)
        ctx.training, ctx.eps = statistics.training, statistics.eps
        return out

    @staticmethod
    def gradients(ctx: Context, grad: Tensor, needs: Needs) -> Gradients:
        (x, weight, moments), training, eps = ctx.saved_tensors, ctx.training, ctx.eps

        def by_kernel(grad: Tensor) -> Gradients:
            x_grad = pool.empty(x, x.shape) if needs[0] else None
            inputs = x, pool.contiguous(grad), weight, moments, training, eps
            return x_grad, *ops.batch_norm_backward(*inputs, x_grad, kernel.target)

        def by_torch(needs: Needs, grad: Tensor, x: Tensor, weight: OptTensor) -> Gradients:
            mean, variance = moments.view(2, -1)
            running = (None, None) if training else (mean.to(x), variance.to(x))
            of_batch = (mean.to(x), (variance + eps).rsqrt().to(x)) if training else (None, None)
            settings = training, eps, list(needs[:3])
            return _aten.native_batch_norm_backward(grad, x, weight, *running, *of_batch, *settings)

        return kernel_gradients(by_kernel, by_torch, (x, weight), grad, needs)


class LayerNorm(Operator):
    @staticmethod
    def forward(ctx: Context, x: Tensor, weight: OptTensor, bias: OptTensor, eps: float) -> Tensor:
        out = pool.empty(x, x.shape)
        mean, rstd = ops.layer_norm(x, weight, bias, eps, out, kernel.target)
        ctx.save_for_backward(x, weight, bias, mean, rstd)
        return out

    @staticmethod
    def gradients(ctx: Context, grad: Tensor, needs: Needs) -> Gradients:
        x, weight, bias, mean, rstd = ctx.saved_tensors

        def by_kernel(grad: Tensor) -> Gradients:
            x_grad, inputs = pool.empty(x, x.shape), (x, pool.contiguous(grad), weight, mean, rstd)
            return x_grad, *ops.layer_norm_backward(*inputs, x_grad, kernel.target)

        def by_torch(needs: Needs, grad: Tensor, x: Tensor, *affine: OptTensor) -> Gradients:
            shape, wanted = x.shape[1:], list(needs[:3])
            return _aten.native_layer_norm_backward(grad, x, shape, mean, rstd, *affine, wanted)

        return kernel_gradients(by_kernel, by_torch, (x, weight, bias), grad, needs)
