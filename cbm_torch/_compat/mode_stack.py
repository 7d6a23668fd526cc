"""torch's stack of function modes, and the operators that pass through them."""

import torch
from torch.overrides import TorchFunctionMode

Operator = torch._ops.OpOverloadPacket


def name_of(operator: Operator) -> str:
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
