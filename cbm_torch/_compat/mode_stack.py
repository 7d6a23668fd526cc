"""torch's stack of function modes, the operators that pass through them, and a module's call."""

from types import FrameType
from typing import Any

import torch
from torch.nn import Module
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
    return any(type(torch._C._get_function_stack_at(place)) is kind for place in range(depth))


def pop_if(kind: type) -> TorchFunctionMode | None:
    depth = torch._C._len_torch_function_stack()
    is_on_top = depth and type(torch._C._get_function_stack_at(depth - 1)) is kind
    return torch._C._pop_torch_function_stack() if is_on_top else None


def remove(mode: TorchFunctionMode) -> None:
    """Any that were pushed later and left there, as `torch.set_default_device` may, stay."""
    others = []
    while torch._C._len_torch_function_stack():
        if (top := torch._C._pop_torch_function_stack()) is mode:
            break
        others.append(top)
    for other in reversed(others):
        torch._C._push_on_torch_function_stack(other)


@WATCHING.probe("torch's stack of function modes")
def _is_a_stack() -> bool:
    class Passing(TorchFunctionMode):
        def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
            return func(*args, **kwargs or {})

    with Passing() as mode:  # torch pops it, so it is pushed back whatever happens
        is_seen, push = holds(Passing), torch._C._push_on_torch_function_stack
        if (popped := pop_if(Passing)) is None:
            return False
        try:
            push(popped)
        finally:
            if not (is_back := holds(Passing)):
                mode.__enter__()
    return is_seen and is_back and popped is mode and not holds(Passing)


def module_called_by(frame: FrameType) -> object:
    """The module, if this frame is torch's call of one."""
    is_torchs = frame.f_globals.get("__name__") == Module.__module__
    return frame.f_locals.get("self") if is_torchs else None


def is_compilers(frame: FrameType) -> bool:
    """Whether this frame is torch.compile's, as it sorts the values that it meets."""
    return frame.f_globals.get("__name__") == "torch._dynamo.variables.builder"


@WATCHING.probe("torch.nn.Module._call_impl")
def _calls_forward() -> bool:
    call = Module._call_impl
    is_at_home = call.__globals__["__name__"] == Module.__module__
    return is_at_home and call.__code__.co_varnames[0] == "self"
