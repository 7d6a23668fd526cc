"""ReLU, and the product with a mask of one bit for each element, which is its derivative."""

import torch
from torch import Tensor

from cbm_torch._compat.modes import Context, is_eager, is_legacy_batch
from cbm_torch._compat.native import ops
from cbm_torch._core import pool
from cbm_torch._core.types import OptTensor
from cbm_torch._ops import kernel


def relu(x: Tensor, inplace: bool) -> Tensor:
    """For a contiguous x in float32 or float64."""
    return _Relu.apply(x, inplace)


def masked(x: Tensor, mask: Tensor, scale: float | None) -> Tensor:
    """x · (scale or 0), or without a scale, x or 0. The two differ where x is not finite."""
    if not is_eager() or is_legacy_batch(x):
        bits = unpacked(mask, x.shape)
        return torch.where(bits, x, 0) if scale is None else x * (bits.to(x.dtype) * scale)
    if torch.is_grad_enabled() and x.requires_grad:
        return _Masked.apply(x, mask, scale)
    source = pool.contiguous(x)
    out = pool.empty(x, x.shape) if source is x else source
    ops.apply_mask(mask, source, scale or 1.0, scale is None, out, kernel.target)
    return out


def unpacked(mask: Tensor, shape: torch.Size) -> Tensor:
    bits = mask[:, None] >> torch.arange(8, dtype=torch.uint8, device="cpu") & 1
    return bits.flatten()[: shape.numel()].view(shape).bool()


class _Masked(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, x: Tensor, mask: Tensor, scale: float | None) -> Tensor:
        ctx.save_for_backward(mask)
        ctx.scale = scale
        return masked(x, mask, scale)

    @staticmethod
    def backward(ctx: Context, grad: Tensor) -> tuple[OptTensor, ...]:
        return masked(grad, ctx.saved_tensors[0], ctx.scale), None, None


class _Relu(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, x: Tensor, inplace: bool) -> Tensor:
        out = x if inplace else pool.empty(x, x.shape)
        ctx.save_for_backward(ops.relu(x, out, ctx.needs_input_grad[0], kernel.target))
        if inplace:
            ctx.mark_dirty(x)
        return out

    @staticmethod
    def backward(ctx: Context, grad: Tensor) -> tuple[OptTensor, ...]:
        return masked(grad, ctx.saved_tensors[0], None), None
