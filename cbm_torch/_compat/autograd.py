"""What autograd's own operators can ask of the engine and of a gradient, and a Function cannot."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from cbm_torch._compat.checks import DEFERRING, OPTIONAL
from cbm_torch._compat.modes import Context, is_zero_tensor

# Whether the engine runs for `backward()` without `inputs`, which asks for every leaf's gradient.
is_whole_backward: Callable[[], bool] = OPTIONAL.resolve(
    "torch.autograd:_is_checkpoint_valid", lambda: False, lambda ask: type(ask()) is bool
)
_will_execute: Callable[[object], bool] = OPTIONAL.resolve(
    "torch._C:_will_engine_execute_node", lambda _: True, callable
)
# A view that autograd takes for a tensor of its own, as torch's matmul returns for a batch.
unsafe_view: Callable[[Tensor, Sequence[int]], Tensor] = OPTIONAL.resolve(
    "torch:ops.aten._unsafe_view.default", lambda x, shape: x.view(shape).clone(), callable
)
_is_forward_ad_enabled: Callable[[], bool] = DEFERRING.resolve(
    "torch._C:_is_fwd_grad_enabled", lambda: False, lambda ask: type(ask()) is bool
)
# Tells one backward pass from another, and is -1 outside any.
backward_pass_id: Callable[[], int] = OPTIONAL.resolve(
    "torch._C:_current_graph_task_id", lambda: -1, lambda ask: type(ask()) is int
)


def is_in_function_forward() -> bool:
    """Whether a Function's `forward` is running, to whose results C++ will attach a `grad_fn`."""
    return not (_is_forward_ad_enabled() or torch.is_inference_mode_enabled())


def is_gradient_read(tensor: Tensor) -> bool:
    """In a backward pass: whether this intermediate result's gradient may be shown to the user."""
    is_shown = tensor.retains_grad or getattr(tensor, "_backward_hooks", True)
    return bool(is_shown) or not is_whole_backward()


def requested_gradients(ctx: Context) -> tuple[bool, ...]:
    """`needs_input_grad`, without the inputs that this call of `autograd.grad` has no use for."""
    if torch.compiler.is_compiling() or is_whole_backward():
        return ctx.needs_input_grad
    nodes = (node for node, _ in ctx.next_functions if node is not None)
    return tuple(need and _is_requested(next(nodes, None)) for need in ctx.needs_input_grad)


def _is_requested(node: object) -> bool:
    try:
        return node is None or _will_execute(node)
    except (RuntimeError, TypeError):  # as for a leaf that is among the inputs of `autograd.grad`
        return True


def with_memory(x: Tensor) -> Tensor:
    """Autograd makes zeros that have no memory, and negated views. Kernels can read neither."""
    return x.clone() if is_zero_tensor(x) or x.is_neg() else x


def is_read_only_at_its_entries(sparse: Tensor) -> bool:
    """In a backward pass: whether the gradient goes to the matrix's constructor and nobody else."""
    is_built = type(sparse.grad_fn).__name__.startswith(("SparseCoo", "SparseCompressed"))
    return is_built and not is_gradient_read(sparse)
