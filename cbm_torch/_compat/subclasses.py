"""Tensors that have a shape but no storage, and the subclasses that PyG wraps indices in."""

import weakref
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

T = TypeVar("T")
Wrapper = TypeVar("Wrapper", bound=Tensor)

# What can be said of a tensor without its values.
QUESTIONS = frozenset(
    [Tensor.size, Tensor.dim, Tensor.numel, Tensor.__len__, Tensor.is_floating_point]
    + [
        getattr(Tensor, name).__get__
        for name in ("shape", "ndim", "dtype", "device", "layout", "requires_grad", "itemsize")
    ]
    + [getattr(Tensor, f"is_{name}").__get__ for name in ("cpu", "cuda", "sparse", "nested")]
)


def hollow(kind: type[Wrapper], shape: Sequence[int], dtype: torch.dtype) -> Wrapper:
    return Tensor._make_wrapper_subclass(kind, shape, dtype=dtype, device=torch.device("cpu"))


def ask(func: Callable[..., T], args: Sequence[Any], kwargs: dict[str, Any]) -> T:
    """Calls a function as if its arguments were of no subclass."""
    with torch._C.DisableTorchFunctionSubclass():
        return func(*args, **kwargs)


def turn_into(wrapper: Any, value: Any) -> bool:
    """Makes the wrapper's Python object be the value, which is spent. False if C++ holds either."""
    with torch._C.DisableTorchFunction():
        if any(one._use_count() > 1 or weakref.getweakrefcount(one) for one in (wrapper, value)):
            return False
        torch.utils.swap_tensors(wrapper, value)
    return True


def writes_to(kind: type, operator: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> bool:
    """Whether the operator changes an argument of this type."""
    parameters = operator._schema.arguments
    given = {one.name: value for one, value in zip(parameters, args, strict=False)} | kwargs
    written = [one.name for one in parameters if one.alias_info and one.alias_info.is_write]
    return any(isinstance(given.get(name), kind) for name in written)


def map_tensors(change: Callable[[Tensor], Tensor], tree: T) -> T:
    return pytree.tree_map_only(Tensor, change, tree, is_leaf=lambda leaf: isinstance(leaf, Tensor))


def unwrapped(index: Tensor) -> Tensor:
    """The plain tensor inside PyG's Index or EdgeIndex."""
    is_pygs = type(index).__module__.startswith("torch_geometric.")
    return index.as_tensor() if is_pygs and hasattr(index, "as_tensor") else index


def version(tensor: Tensor) -> int:
    """How often it was changed in place, as far as torch counts."""
    return 0 if tensor.is_inference() else tensor._version


def coo_parts(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Indices and values of a sparse COO tensor as they are, coalesced or not."""
    return matrix._indices(), matrix._values()
