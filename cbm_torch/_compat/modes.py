"""What torch is doing around a call: deriving, batching, tracing or checkpointing.

torch has no public way to ask most of this, so the private ones are kept together here.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias, TypeGuard

import torch
from torch import Tensor
from torch._functorch.autograd_function import VmapInfo
from torch._functorch.utils import unwrap_dead_wrappers
from torch.autograd import forward_ad, profiler
from torch.utils._python_dispatch import _disable_current_modes

# What an autograd Function keeps between its passes. torch has no type with its members.
Context: TypeAlias = Any
# What its `vmap` rule is told: the size of the batch, and where each input has it.
BatchInfo: TypeAlias = VmapInfo
Dims = tuple[int | None, ...]

outside_torch_func = torch._C._DisableFuncTorch
# The older vmap, which `jacobian(vectorize=True)` uses.
is_legacy_batch = torch._C._functorch.is_legacy_batchedtensor


@contextmanager
def lasting_tensors() -> Iterator[None]:
    """Makes ordinary tensors, fit to be cached, even inside inference mode or torch.func."""
    with torch.inference_mode(False), torch.no_grad(), outside_torch_func():
        yield


def makes_lasting_tensors() -> bool:
    """Whether an operator without gradients has no need of `lasting_tensors`."""
    return not (torch.is_inference_mode_enabled() or torch._C._are_functorch_transforms_active())


def quick_apply(function: type[torch.autograd.Function]) -> Callable[..., Tensor]:
    """`function.apply` for calls that give every argument by position.

    For a Function with `setup_context`, torch binds the arguments to the signature in each call,
    which takes longer than a small graph's product.
    """
    native = super(torch.autograd.Function, function).apply  # type: ignore[misc]

    def apply(*arguments: object) -> Tensor:
        if torch._C._are_functorch_transforms_active():
            return function.apply(*arguments)
        return native(*unwrap_dead_wrappers(arguments))

    return apply


def is_traced() -> bool:
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def is_eager() -> bool:
    """Whether no tracer, torch.func transform or forward-mode derivative is at work."""
    return not (
        is_traced() or torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0
    )


def is_plain_tensor(value: object) -> TypeGuard[Tensor]:
    """A subclass may give any operation another meaning. Those of a compiler are its own affair."""
    if torch.compiler.is_compiling():
        return isinstance(value, Tensor)
    return type(value) in (Tensor, torch.nn.Parameter)


def is_dense(value: object) -> TypeGuard[Tensor]:
    """Whether it is an ordinary CPU tensor."""
    if type(value) is not Tensor and type(value) is not torch.nn.Parameter:
        return False
    return (
        value.is_cpu and value.layout == torch.strided and not (value.is_nested or value.is_neg())
    )


def is_unobserved() -> bool:
    """Whether work that bypasses torch's dispatcher would be missed by nothing."""
    return not (
        torch.compiler.is_compiling()
        or torch._C._is_tracing()
        or torch._C._are_functorch_transforms_active()
        or forward_ad._current_level >= 0
        or torch._C._len_torch_dispatch_stack()
        or profiler._is_profiler_enabled
    )


def may_overwrite(tensor: Tensor) -> bool:
    """Whether torch is sure to allow a change in place."""
    if tensor.is_inference():
        return torch.is_inference_mode_enabled() and tensor.is_contiguous()
    is_guarded = tensor.requires_grad and (tensor.is_leaf or tensor._is_view())
    return not is_guarded and 0 not in tensor.stride()


def is_dispatch_watched() -> bool:
    """Whether a profiler, tracer or the like sees each operator through a dispatch mode."""
    return torch._C._len_torch_dispatch_stack() > 0


def is_recording_portably() -> bool:
    """Whether torch.jit.trace or the ONNX exporter is making a program that must run without us."""
    return torch.jit.is_tracing() or (
        not torch.compiler.is_dynamo_compiling() and torch.onnx.is_in_onnx_export()
    )


@contextmanager
def unrecorded() -> Iterator[None]:
    """Makes real tensors, which a tracer or an exporter then takes for constants."""
    state = torch._C._get_tracing_state()
    torch._C._set_tracing_state(None)  # type: ignore[attr-defined]
    try:
        with _disable_current_modes(), torch._C.DisableTorchFunction():
            yield
    finally:
        torch._C._set_tracing_state(state)  # type: ignore[attr-defined]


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


class StorageWatch:
    """Keeps a tensor's storage, and can tell when nothing else does."""

    def __init__(self, tensor: Tensor) -> None:
        self.storage, self._twin = tensor.untyped_storage(), tensor.data
        self.nbytes, self._address = self.storage.nbytes(), self.storage.data_ptr()
        self._kind = tensor.dtype, tuple(tensor.shape), torch.is_inference_mode_enabled()
        self._own_references = sys.getrefcount(self.storage)

    def tensor(self, like: Tensor, shape: Sequence[int]) -> Tensor:
        """A new tensor on the storage, which is no view of another."""
        kind = like.dtype, tuple(shape), torch.is_inference_mode_enabled()
        if kind != self._kind:
            self._twin, self._kind = like.new_empty(0).set_(self.storage, 0, shape), kind  # type: ignore[call-overload]
        return self._twin.data  # several times as quick as the line above

    def is_unused(self) -> bool:
        # C++ counts the storage's own object and the twin. Python counts any other holder.
        is_alone = torch._C._storage_Use_Count(self.storage._cdata) == 2
        return is_alone and sys.getrefcount(self.storage) == self._own_references

    def is_intact(self) -> bool:
        """Whether it has not been resized, moved to shared memory, or frozen by NumPy."""
        storage = self.storage
        same = storage.nbytes() == self.nbytes and storage.data_ptr() == self._address
        return same and storage.resizable()

    @staticmethod
    def works() -> bool:
        """The counts are private to torch and Python, so they must first prove right."""
        try:
            with lasting_tensors(), unrecorded():
                holder: object = torch.empty(2, device="cpu")[1:]
                assert isinstance(holder, Tensor)
                watch = StorageWatch(holder)
                seen = [watch.is_unused()]
                holder = watch.storage
                seen.append(watch.is_unused())
                holder = watch.tensor(torch.empty(0, device="cpu"), (2,))
                seen.append(watch.is_unused())
                del holder
                return [*seen, watch.is_unused()] == [False, False, False, True]
        except (AttributeError, TypeError, RuntimeError):
            return False
