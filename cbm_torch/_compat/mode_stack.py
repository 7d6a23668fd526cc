"""torch's stack of function modes, and the operators that pass through them."""

from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from cbm_torch._compat.ties import OPTIONAL, WATCHING

# The stand-in is the type of no call, so other libraries' operators then pass unseen.
Operator: Any = OPTIONAL.take(
    "torch._ops:OpOverloadPacket",
    type(None),
    lambda kind: type(add := torch.ops.aten.add) is kind and add._qualified_op_name == "aten::add",
)


def name_of(operator: Any) -> str:
    return operator._qualified_op_name


def holds(kind: type) -> bool:
    depth = torch._C._len_torch_function_stack()
    while depth and type(torch._C._get_function_stack_at(depth - 1)) is not kind:
        depth -= 1
    return depth > 0


def push(mode: TorchFunctionMode) -> None:
    """Unless one of its kind is there."""
    if not (torch._C._len_torch_function_stack() and holds(type(mode))):
        torch._C._push_on_torch_function_stack(mode)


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


@WATCHING.probe("torch's stack of function modes")
def _is_a_stack() -> bool:
    class Passing(TorchFunctionMode):
        def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
            return func(*args, **kwargs or {})

    with Passing() as mode:  # torch pops it, so it is pushed back whatever happens
        is_seen = holds(Passing)
        remove(Passing)
        try:
            is_removed = not holds(Passing)
            push(mode)
        finally:
            if not (is_back := holds(Passing)):
                mode.__enter__()
    return is_seen and is_removed and is_back and not holds(Passing)
