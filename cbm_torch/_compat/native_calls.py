"""Notices calls that can read a tensor's memory without passing any of torch's hooks.

C++ extensions, DLPack and the compiler can. Python's profile hook sees such a call just before it
is made, though not its arguments. The hook slows all Python code, so it is set only briefly.
"""

import sys
from collections.abc import Callable
from types import FrameType
from typing import Any

from cbm_torch._compat.checkpoints import saving_hook

_MOST_EVENTS = 200_000  # about 50 ms
# Their native functions reach a tensor only through its Python methods or torch's dispatcher.
_SAFE_PACKAGES = frozenset({*sys.stdlib_module_names, "torch", "numpy", "torch_geometric"})
_UNSAFE_IN_TORCH = ("_to_dlpack", "_make_saved_tensor")
_COMPILER, _CHECKPOINT = "torch._dynamo.eval_frame", "torch.utils.checkpoint"
# Python functions that look at a tensor's type, or hand it to C++ for good.
_UNSAFE_FUNCTIONS = {
    ("torch.autograd.function", "apply"),
    ("torch.jit._trace", "trace"),
    ("torch.nn.parameter", "__new__"),
    (_CHECKPOINT, "checkpoint"),
}


def guard(
    is_needed: Callable[[], object], before: Callable[[bool], None], own: tuple[str, ...]
) -> None:
    """Runs before(True) ahead of the next such call, or before(False) if none comes soon.

    Calls made from within the packages `own` do not count. The guard ends by itself once it is not
    needed, and is not set if a profiler is using the hook.
    """
    events = 0

    def hook(frame: FrameType, event: str, called: object) -> None:
        nonlocal events
        events += 1
        if not is_needed():
            sys.setprofile(None)
            return
        is_unsafe = _is_unsafe(frame, event, called)
        # The two runs of a checkpoint have different counts, and must take one path.
        is_over = events > _MOST_EVENTS and saving_hook() is None
        if (is_unsafe or is_over) and not _is_within(frame, own):
            sys.setprofile(None)
            before(is_unsafe)

    if sys.getprofile() is None:
        sys.setprofile(hook)


def _is_unsafe(frame: FrameType, event: str, called: Any) -> bool:
    if event == "call":
        module = frame.f_globals.get("__name__")
        if module == _COMPILER:
            return not _wraps_checkpoints_hook(frame)
        return (module, frame.f_code.co_name) in _UNSAFE_FUNCTIONS
    if event != "c_call":
        return False
    module = called.__module__
    if module is None:  # a method, which belongs to the class that defines it
        owner = called.__self__
        kinds = (owner if isinstance(owner, type) else type(owner)).__mro__
        module = next((k.__module__ for k in kinds if called.__name__ in vars(k)), "builtins")
    is_safe = module.partition(".")[0] in _SAFE_PACKAGES
    return not is_safe or called.__name__.startswith(_UNSAFE_IN_TORCH)


def _wraps_checkpoints_hook(frame: FrameType | None) -> bool:
    """A checkpoint hides its hook from the compiler, but only in its second run."""
    while frame is not None and frame.f_globals.get("__name__") == _COMPILER:
        if getattr(frame.f_locals.get("fn"), "__module__", None) == _CHECKPOINT:
            return True
        frame = frame.f_back
    return False


def _is_within(frame: FrameType | None, packages: tuple[str, ...]) -> bool:
    while frame is not None and not str(frame.f_globals.get("__name__")).startswith(packages):
        frame = frame.f_back
    return frame is not None
