"""Higher and batched derivatives for operators whose native backward pass has neither."""

from collections.abc import Callable

import torch
from torch import Tensor

from cbm_torch._compat.modes import Context, is_eager, is_legacy_batch
from cbm_torch._core.types import OptTensor


def needs_plain_backward(grad: Tensor) -> bool:
    return torch.is_grad_enabled() or not is_eager() or is_legacy_batch(grad)


def derive_plainly(
    ctx: Context, grad: Tensor, reference: Callable[..., Tensor], *inputs: object
) -> tuple[OptTensor, ...]:
    """The gradients of `reference`, which computes the same from the Function's own inputs."""
    create_graph, needs = torch.is_grad_enabled(), ctx.needs_input_grad
    with torch.enable_grad():
        # Each gets a node of its own, in case one is computed from another, or stands twice.
        own = [v.view_as(v) if isinstance(v, Tensor) else v for v in inputs]
        wanted = [v for v, need in zip(own, needs, strict=True) if need and isinstance(v, Tensor)]
        out = reference(*own)
    grads = iter(
        torch.autograd.grad(out, wanted, grad, create_graph=create_graph, allow_unused=True)
    )
    return tuple(next(grads) if need else None for need in needs)
