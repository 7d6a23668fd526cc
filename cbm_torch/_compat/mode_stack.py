"""torch's stack of function modes, and the operators that pass through them."""

import sys
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from cbm_torch._compat.checks import INTERCEPTING, OPTIONAL

# No function has the fallback's type, so other libraries' operators are then not intercepted.
Operator: Any = OPTIONAL.resolve(
    "torch._ops:OpOverloadPacket",
    type(None),
    lambda kind: type(add := torch.ops.aten.add) is kind and add._qualified_op_name == "aten::add",
)
# What a mode is given. PyG replaces `torch.index_select` by a wrapper around it.
index_select: object = OPTIONAL.resolve("torch:_VF.index_select", torch.index_select, callable)
_KNOWN_LIBRARIES = "aten::", "prims::", "profiler::", "cbm_native::", "cbm_torch::"


def name_of(operator: Any) -> str:
    return operator._qualified_op_name


def is_custom_operator(func: Any) -> bool:
    """Whether it is one of `torch.ops`, and neither torch's nor ours."""
    packet = getattr(func, "overloadpacket", func)
    return type(packet) is Operator and not name_of(packet).startswith(_KNOWN_LIBRARIES)


def height_of(kind: type) -> int:
    """The place of the topmost mode of this kind, counted from 1, or 0 if there is none."""
    height = torch._C._len_torch_function_stack()
    while height and type(torch._C._get_function_stack_at(height - 1)) is not kind:
        height -= 1
    return height


def insert(mode: TorchFunctionMode, height: int = sys.maxsize) -> None:
    """Unless one of its kind is there. Each other mode pops the top on exit, so order matters."""
    if torch._C._len_torch_function_stack() and height_of(type(mode)):
        return
    above = []
    try:
        while torch._C._len_torch_function_stack() >= height:
            above.append(torch._C._pop_torch_function_stack())
        torch._C._push_on_torch_function_stack(mode)
    finally:
        while above:
            torch._C._push_on_torch_function_stack(above.pop())


def remove(kind: type) -> None:
    """Other modes keep their order, even one that was pushed later and left there."""
    others = []
    try:
        while torch._C._len_torch_function_stack():
            if type(top := torch._C._pop_torch_function_stack()) is not kind:
                others.append(top)
    finally:
        while others:
            torch._C._push_on_torch_function_stack(others.pop())


@INTERCEPTING.probe("torch's stack of function modes")
def _is_a_stack() -> bool:
    class Passing(TorchFunctionMode):
        def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
            return func(*args, **kwargs or {})

    with Passing() as mode:  # torch pops it, so it is pushed back whatever happens
        is_seen = height_of(Passing)
        remove(Passing)
        try:
            is_removed = not height_of(Passing)
            insert(mode)
        finally:
            if not (is_back := height_of(Passing)):
                mode.__enter__()
    return bool(is_seen and is_removed and is_back) and not height_of(Passing)
