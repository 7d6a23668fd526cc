"""Tells which arguments a call of torch's will change, by the conventions of its names."""

from collections.abc import Sequence
from typing import Any

_IN_PLACE = "add sub mul truediv floordiv div pow mod and or xor lshift rshift"
_SETTERS = {"__setitem__", "__set__", *(f"__i{name}__" for name in _IN_PLACE.split())}


def name_of_call(func: object) -> str:
    return getattr(func, "__name__", "").partition(".")[0]  # an operator has its overload there


def is_in_place(name: str) -> bool:
    return name in _SETTERS or (name[-1:] == "_" and name[-2:] != "__")


def written_by(name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Sequence[object]:
    """The arguments that may be written to. Some may not be, and some may be no tensors."""
    if is_in_place(name) or kwargs.get("inplace"):
        target = args[0] if args else list(kwargs.values())  # torch.nn.init names its arguments
    elif name.endswith(("batch_norm", "instance_norm")) or kwargs.get("max_norm") is not None:
        target = [*args[1:], *kwargs.values()]  # running statistics, or an embedding's rows
    else:
        target = kwargs.get("out")
    return target if isinstance(target, list | tuple) else [target]
