"""What torch is doing around a call: deriving, batching, tracing or checkpointing.

torch has no public way to ask most of this, so the private ones are kept together here.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.autograd import forward_ad

outside_torch_func = torch._C._DisableFuncTorch
# The older vmap, which `jacobian(vectorize=True)` uses.
is_legacy_batch = torch._C._functorch.is_legacy_batchedtensor


@contextmanager
def lasting_tensors() -> Iterator[None]:
    """Makes ordinary tensors, fit to be cached, even inside inference mode or torch.func."""
    with torch.inference_mode(False), torch.no_grad(), outside_torch_func():
        yield


def is_eager() -> bool:
    """Whether no compiler, torch.func transform or forward-mode derivative is at work."""
    return not (
        torch.compiler.is_compiling()
        or torch._C._are_functorch_transforms_active()
        or forward_ad._current_level >= 0
    )


def may_be_checkpointing() -> bool:
    return bool(torch._C._autograd._top_saved_tensors_default_hooks(True))


def varies(tensor: Tensor | None) -> bool:
    """Whether a derivative or a batch is being taken over the tensor."""
    if tensor is None:
        return False
    if tensor.requires_grad and torch.is_grad_enabled():
        return True
    if torch.compiler.is_compiling():
        return False
    if torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        return True
    return forward_ad._current_level >= 0 and forward_ad.unpack_dual(tensor).tangent is not None
