"""Reaches the code that `torch.utils.checkpoint` will run again in the backward pass."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial

import torch

from cbm_torch._compat.checks import INTERCEPTING

_top_hooks: Callable[[bool], tuple[object, object] | None] = INTERCEPTING.resolve(
    "torch._C._autograd:_top_saved_tensors_default_hooks",
    lambda _: None,
    lambda ask: (hooks := ask(True)) is None or callable(hooks[0]),
)
# The current saved-tensor hooks, or None. A `partial` spares small models a Python frame.
hooks_in_force = partial(_top_hooks, True)


def saving_hook() -> object:
    """The current pack hook for saved tensors, or None."""
    hooks = hooks_in_force()
    return hooks and hooks[0]


def outside_unless(hook: object) -> AbstractContextManager[object]:
    """Hides work from a checkpoint that began after `hook`, and would not repeat it."""
    if saving_hook() is hook:
        return nullcontext()
    return torch.autograd.graph.saved_tensors_hooks(torch.Tensor.detach, lambda tensor: tensor)


def repeat_within(hook: object, run: Callable[..., object]) -> bool:
    """If the hook is a checkpoint's, has its second run go through `run`. False if it cannot."""
    if not str(getattr(hook, "__module__", "")).startswith("torch.utils.checkpoint"):
        return True
    try:
        cells = dict(zip(hook.__code__.co_freevars, hook.__closure__, strict=True))  # type: ignore[attr-defined]
        frame = cells["frame"].cell_contents
        recompute = frame.recompute_fn
    except (AttributeError, KeyError, TypeError):
        return False

    def again(*args: object, **kwargs: object) -> object:
        return run(recompute, *args, **kwargs)

    if recompute.__module__ != __name__:
        frame.recompute_fn = again
    return True
