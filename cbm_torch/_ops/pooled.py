"""torch's own elementwise kernels, writing to pooled memory. Fresh pages cost more than they do."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cbm_torch._compat.modes import Context
from cbm_torch._core import pool
from cbm_torch._core.types import OptTensor
from cbm_torch._ops.dense import column_sums
from cbm_torch._ops.plainly import needs_plain_backward

_aten = torch.ops.aten


class Activation(NamedTuple):
    """Both take x, and the result's place as a keyword. The second takes the gradient first."""

    forward: Callable[..., Tensor]
    backward: Callable[..., Tensor]

    def __call__(self, x: Tensor) -> Tensor:
        return _Activation.apply(x, self)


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
    return _Add.apply(a, b)


class _Activation(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, x: Tensor, activation: Activation) -> Tensor:
        ctx.save_for_backward(x)
        ctx.derivative = activation.backward
        return activation.forward(x, out=pool.empty(x, x.shape))

    @staticmethod
    def backward(ctx: Context, grad: Tensor) -> tuple[OptTensor, ...]:
        (x,) = ctx.saved_tensors
        place: dict[str, Any] = {}
        if not needs_plain_backward(grad):
            place["grad_input"] = pool.empty(x, x.shape)
        return ctx.derivative(grad, x, **place), None


class _Add(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, a: Tensor, b: Tensor) -> Tensor:
        ctx.is_bias = b.dim() == 1
        return torch.add(a, b, out=pool.empty(a, a.shape))

    @staticmethod
    def backward(ctx: Context, grad: Tensor) -> tuple[OptTensor, ...]:
        if not ctx.needs_input_grad[1]:
            return grad, None
        return grad, column_sums(grad) if ctx.is_bias else grad
