"""A layer's dense product, which takes longer than the sparse one once that is compressed.

torch's `linear` calls MKL, which runs at half speed on AMD processors that have AVX-512; oneDNN,
which torch also carries, does not. Large results go to pooled memory, as fresh pages cost as much
as the product.
"""

from functools import cache
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional

from cbm_torch._compat.modes import Context, is_eager, is_legacy_batch
from cbm_torch._core import pool

# Below this many multiplications, choosing costs more than it saves.
_WORTHWHILE = 2**23
# oneDNN allocates its own result. Pieces of this many floats come from memory that malloc reuses.
_PIECE = 2**21


def linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """`torch.nn.functional.linear`, which also serves every case that is not plainly eager."""
    if not _is_plain(x, weight, bias):
        return functional.linear(x, weight, bias)
    if x.dim() == 2:
        return _Linear.apply(x, weight, bias)
    return _Linear.apply(x.flatten(0, -2), weight, bias).unflatten(0, x.shape[:-1])


def _is_plain(x: Tensor, weight: Tensor, bias: Tensor | None) -> bool:
    tensors = (x, weight) if bias is None else (x, weight, bias)
    return (
        is_eager()
        and x.numel() * len(weight) >= _WORTHWHILE
        and x.shape[-1] == weight.shape[1]
        and all(type(t) in (Tensor, torch.nn.Parameter) and t.is_cpu for t in tensors)
        and all(t.dtype == torch.float32 for t in tensors)
    )


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        ctx.save_for_backward(x, weight)
        return _product(x, weight, bias)

    @staticmethod
    def backward(ctx: Context, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, weight = ctx.saved_tensors
        needs_x, needs_weight, needs_bias = ctx.needs_input_grad
        grad_x = grad_weight = None
        plain = not (torch.is_grad_enabled() or is_legacy_batch(grad))
        plain = plain and _is_plain(grad, weight.T, None)
        if plain and not grad.is_contiguous():
            grad = pool.empty(grad, grad.shape).copy_(grad)
        if needs_x:
            grad_x = _product(grad, weight.T, None) if plain else grad @ weight
        if needs_weight:
            fast = plain and _uses_onednn()
            grad_weight = _onednn_weight_gradient(grad, x, weight) if fast else grad.T @ x
        return grad_x, grad_weight, grad.sum(0) if needs_bias else None


def _product(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    shape = len(x), len(weight)
    if not _uses_onednn():
        out = pool.empty(x, shape)
        if bias is None:
            return torch.mm(x, weight.T, out=out)
        return torch.addmm(bias, x, weight.T, out=out)
    weight, bias = weight.contiguous(), None if bias is None else bias.contiguous()
    rows = max(1, _PIECE // len(weight))
    if len(x) <= 2 * rows:
        return _onednn_linear(x, weight, bias)
    out = pool.empty(x, shape)
    for piece, result in zip(x.split(rows), out.split(rows), strict=True):
        result.copy_(_onednn_linear(piece, weight, bias))
    return out


def _onednn_linear(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    return torch.ops.mkldnn._linear_pointwise(x, weight, bias, "none", [], "")


def _onednn_weight_gradient(grad: Tensor, x: Tensor, weight: Tensor) -> Tensor:
    """gradᵀ x. oneDNN offers it without copies only as the gradient of a 1 × 1 convolution."""

    def image(rows: Tensor) -> Tensor:
        return rows.contiguous()[None, None].permute(0, 3, 1, 2)

    # Dilating a single cell changes nothing, but keeps torch from choosing MKL on one thread.
    dilation = [2, 2]
    unit, none, only_weight = [1, 1], [0, 0], [False, True, False]
    gradients = torch.ops.aten.convolution_backward(
        image(grad),
        image(x),
        weight[:, :, None, None],
        None,
        unit,
        none,
        dilation,
        False,
        none,
        1,
        only_weight,
    )
    return gradients[1].reshape(weight.shape)


def _uses_onednn() -> bool:
    return torch._C._get_mkldnn_enabled() and _onednn_is_faster()


@cache
def _onednn_is_faster() -> bool:
    """The operator is private to torch, so it must first show that it is there and right."""
    try:
        with Path("/proc/cpuinfo").open() as info:
            if not {"AuthenticAMD", "avx512f"} <= set(info.read(4096).split()):
                return False
        x = torch.arange(6.0, dtype=torch.float32, device="cpu").view(2, 3)
        return torch.equal(_onednn_linear(x, x, None), x @ x.T)
    except (OSError, AttributeError, RuntimeError):
        return False
