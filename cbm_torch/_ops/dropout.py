"""Dropout with the mask that torch would have drawn, leaving its generator where torch would.

torch draws one number at a time, on one thread. csrc/kernels/random_loops.h makes the same stream
with vectors. torch promises none of this, so a probe compares the two before first use.
"""

from functools import lru_cache

import torch
from torch import Tensor

from cbm_torch._compat import generator
from cbm_torch._compat.modes import Context, lasting_tensors, unrecorded
from cbm_torch._compat.native import ops
from cbm_torch._compat.ties import DRAWING
from cbm_torch._core import pool
from cbm_torch._core.types import OptTensor
from cbm_torch._ops import kernel
from cbm_torch._ops.masks import masked
from cbm_torch._ops.product import summed_dtype


def dropout(x: Tensor, p: float, inplace: bool) -> Tensor:
    """For 0 < p < 1, and an x that is not empty."""
    scale = scale_of(p, x.dtype)
    if x.is_contiguous() and x.dtype == summed_dtype(x):
        return _Dropout.apply(x, p, scale, inplace)
    # torch draws in the order of the memory that a tensor like x would have.
    like = torch.empty_like(x)
    strides = like.stride()
    order = sorted(range(x.dim()), key=lambda axis: -strides[axis])
    dense = x.permute(order).to(summed_dtype(x)).contiguous()
    out = _Dropout.apply(dense, p, scale, False).to(x.dtype)
    out = out.permute([order.index(axis) for axis in range(x.dim())])
    return (x if inplace else like).copy_(out)


def draw_mask(count: int, p: float) -> Tensor:
    """A bit for each of so many elements, set where dropout keeps it."""
    with generator.borrowed() as state:
        return ops.draw_mask(state, count, 1 - p, None, 0.0, None, kernel.target)


def nonzero_after_dropout(x: Tensor, p: float) -> tuple[Tensor, Tensor, Tensor]:
    """Rows, columns and values of dropout(x), for a contiguous matrix."""
    with generator.borrowed() as state:
        return ops.find_nonzero(x, state, 1 - p, scale_of(p, x.dtype), kernel.target)


@lru_cache(maxsize=64)
def scale_of(p: float, dtype: torch.dtype) -> float:
    """1 / (1 - p), rounded as torch rounds it."""
    return torch.ones(2, dtype=dtype, device="cpu").div_(1 - p)[0].item()


@DRAWING.probe("the way that torch draws dropout's masks")
def _is_faithful() -> bool:
    with lasting_tensors(), unrecorded(), generator.restored():
        # The draws start at an odd word, and cross several states of the generator.
        torch.default_generator.manual_seed(1)
        torch.rand(3, dtype=torch.float32, device="cpu")
        x, start = torch.ones(40_001, dtype=torch.float32, device="cpu"), torch.get_rng_state()
        expected = torch.dropout(x, 0.3, True), torch.get_rng_state()
        torch.set_rng_state(start)
        found = dropout(x, 0.3, False), torch.get_rng_state()
        return all(map(torch.equal, found, expected))


class _Dropout(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, x: Tensor, p: float, scale: float, inplace: bool) -> Tensor:
        out = x if inplace else pool.empty(x, x.shape)
        with generator.borrowed() as state:
            mask = ops.draw_mask(state, x.numel(), 1 - p, x, scale, out, kernel.target)
        ctx.save_for_backward(mask)
        ctx.scale = scale
        if inplace:
            ctx.mark_dirty(x)
        return out

    @staticmethod
    def backward(ctx: Context, grad: Tensor) -> tuple[OptTensor, ...]:
        return masked(grad, ctx.saved_tensors[0], ctx.scale), None, None, None
