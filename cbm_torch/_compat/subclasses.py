"""Tensors that have a shape but no storage, and the subclasses that PyG wraps indices in."""

import weakref
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from cbm_torch._compat.checks import ADJ_T, DEFERRING, OPTIONAL
from cbm_torch._compat.modes import outside_autograd, outside_modes, unrecorded

T = TypeVar("T")
Wrapper = TypeVar("Wrapper", bound=Tensor)

# The calls that need none of a tensor's values.
METADATA_QUERIES = frozenset(
    [Tensor.size, Tensor.dim, Tensor.numel, Tensor.__len__, Tensor.is_floating_point]
    + [
        getattr(Tensor, name).__get__
        for name in ("shape", "ndim", "dtype", "device", "layout", "requires_grad", "itemsize")
    ]
    + [getattr(Tensor, f"is_{name}").__get__ for name in ("cpu", "cuda", "sparse", "nested")]
)


def make_wrapper_subclass(
    kind: type[Wrapper],
    shape: Sequence[int],
    dtype: torch.dtype,
    strides: Sequence[int] | None = None,
) -> Wrapper:
    return Tensor._make_wrapper_subclass(
        kind, shape, strides=strides, dtype=dtype, device=torch.device("cpu")
    )


def ask(func: Callable[..., T], args: Sequence[Any], kwargs: dict[str, Any]) -> T:
    """Calls a function as if its arguments were of no subclass."""
    with torch._C.DisableTorchFunctionSubclass():
        return func(*args, **kwargs)


def swap_tensors(wrapper: Any, value: Any) -> bool:
    """Swaps the two tensors' Python objects. Returns False, doing nothing, if C++ holds either."""
    with outside_modes():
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


def map_tensors(change: Callable[[Tensor], Tensor], tree: Any) -> Any:
    """Applies `change` to each tensor in a call's nested arguments."""
    if isinstance(tree, Tensor):
        return change(tree)
    if type(tree) is dict:
        return {name: map_tensors(change, value) for name, value in tree.items()}
    if type(tree) is slice:
        return slice(*map_tensors(change, (tree.start, tree.stop, tree.step)))
    if not isinstance(tree, list | tuple) or isinstance(tree, torch.Size):
        return tree
    items = [map_tensors(change, item) for item in tree]
    return items if isinstance(tree, list) else tuple(items)


def unwrapped(index: Tensor) -> Tensor:
    """The plain tensor inside PyG's Index or EdgeIndex."""
    is_pygs = type(index).__module__.startswith("torch_geometric.")
    return index.as_tensor() if is_pygs and hasattr(index, "as_tensor") else index


def version(tensor: Tensor) -> int:
    """The version counter, which inference tensors lack."""
    return 0 if tensor.is_inference() else tensor._version


@ADJ_T.probe("torch's wrapper subclasses")
@DEFERRING.probe("torch's wrapper subclasses")
def _wrappers_work() -> bool:
    class Wrapped(Tensor):
        @classmethod
        def __torch_dispatch__(cls, *_: object, **__: object) -> None:
            raise NotImplementedError

    with outside_autograd(), unrecorded():
        wrapper, value = (
            make_wrapper_subclass(Wrapped, (2,), torch.int64),
            torch.arange(2, device="cpu"),
        )
        before, add = version(value), torch.ops.aten.add_.Tensor
        return (
            ask(Tensor.size, [wrapper], {}) == (2,)
            and writes_to(Wrapped, add, [wrapper, value], {})
            and not writes_to(Wrapped, add, [value, wrapper], {})
            and version(value.add_(1)) > before
            and swap_tensors(wrapper, value)
            and wrapper.tolist() == [1, 2]
        )


_indices: Callable[[Tensor], Tensor] | None = OPTIONAL.resolve(
    "torch:Tensor._indices", None, callable
)
_values: Callable[[Tensor], Tensor] | None = OPTIONAL.resolve(
    "torch:Tensor._values", None, callable
)


def coo_parts(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Indices and values of a sparse COO tensor, without history. A cell may occur twice."""
    if _indices is None or _values is None:
        matrix = matrix.detach().coalesce()
        return matrix.indices(), matrix.values()
    return _indices(matrix), _values(matrix)


def stored_entries(sparse: Tensor) -> int:
    return sparse._nnz()
