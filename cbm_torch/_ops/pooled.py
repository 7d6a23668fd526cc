"""torch's own elementwise kernels, writing to pooled memory. Fresh pages cost more than they do."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cbm_torch._compat.modes import Context
from cbm_torch._core import pool
from cbm_torch._ops.dense import column_sums
from cbm_torch._ops.function import Gradients, Needs, Operator, is_first_order

_aten = torch.ops.aten


class Activation(NamedTuple):
    """Both take x, and the result's place as a keyword. The second takes the gradient first."""

    forward: Callable[..., Tensor]
    backward: Callable[..., Tensor]

    def __call__(self, x: Tensor) -> Tensor:
        return _Activation.call(x, self)


def leaky_relu(slope: float) -> Activation:
    return Activation(
        lambda x, **out: _aten.leaky_relu(x, slope, **out),
        lambda grad, x, **out: _aten.leaky_relu_backward(grad, x, slope, False, **out),
    )


def elu(alpha: float) -> Activation:
    return Activation(
        lambda x, **out: _aten.elu(x, alpha, 1, 1, **out),
        lambda grad, x, **out: _aten.elu_backward(grad, alpha, 1, 1, False, x, **out),
    )


def gelu(approximate: str) -> Activation:
    return Activation(
        lambda x, **out: _aten.gelu(x, approximate=approximate, **out),
        lambda grad, x, **out: _aten.gelu_backward(grad, x, approximate=approximate, **out),
    )


def add(a: Tensor, b: Tensor) -> Tensor:
    """Of a matrix and another like it, or a bias."""
    return _Add.call(a, b)


class _Activation(Operator):
    @staticmethod
    def forward(ctx: Context, x: Tensor, activation: Activation) -> Tensor:
        ctx.save_for_backward(x)
        ctx.derivative = activation.backward
        return activation.forward(x, out=pool.empty_like(x))

    @staticmethod
    def gradients(ctx: Context, grad: Tensor, needs: Needs) -> Gradients:
        (x,) = ctx.saved_tensors
        place: dict[str, Any] = {}
        if is_first_order(grad) and (grad.is_contiguous() or 0 in grad.stride()):
            place["grad_input"] = pool.empty(x, x.shape)
        return [ctx.derivative(grad, x, **place)]


class _Add(Operator):
    takes_sparse_gradient = True

    @staticmethod
    def forward(ctx: Context, a: Tensor, b: Tensor) -> Tensor:
        ctx.is_bias = b.dim() == 1
        return torch.add(a, b, out=pool.empty(a, a.shape))

    @staticmethod
    def gradients(ctx: Context, grad: Tensor, needs: Needs) -> Gradients:
        return grad, column_sums(grad) if ctx.is_bias and needs[1] else grad
