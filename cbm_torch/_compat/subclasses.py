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


def make_lazy(kind: type[Wrapper], shape: Sequence[int], dtype: torch.dtype) -> Wrapper:
    """A wrapper whose missing memory raises an error in native code, and does not crash it."""
    wrapper = make_wrapper_subclass(kind, shape, dtype)
    torch._C._set_throw_on_mutable_data_ptr(wrapper)
    return wrapper


def is_missing_memory(error: BaseException) -> bool:
    """Whether it is what torch raises when native code reads a wrapper's memory."""
    return any(words in str(error) for words in ("access data pointer", "data is not allocated"))


def is_type_check(operator: object) -> bool:
    """Whether it is the question that `wrapper.data = tensor` dispatches."""
    return operator is torch.ops.aten._has_compatible_shallow_copy_type.default


def ask(func: Callable[..., T], args: Sequence[Any], kwargs: dict[str, Any]) -> T:
    """Calls a function as if its arguments were of no subclass."""
    with torch._C.DisableTorchFunctionSubclass():
        return func(*args, **kwargs)


def is_held(tensor: Any, own_weak_references: int = 0) -> bool:
    """Whether C++ code or a weak reference holds the tensor, so that it cannot be swapped."""
    return tensor._use_count() > 1 or weakref.getweakrefcount(tensor) > own_weak_references


def owns_memory(tensor: Tensor) -> bool:
    """False if it came from NumPy, DLPack or a file, or was handed to NumPy."""
    return tensor.untyped_storage().resizable()


def is_exclusive(tensor: Tensor) -> bool:
    """Whether this Python object is the only way to the tensor's memory, and has no attributes."""
    if type(tensor) is not Tensor or vars(tensor) or is_held(tensor) or not owns_memory(tensor):
        return False
    storage = tensor.untyped_storage()
    is_alone = torch._C._storage_Use_Count(storage._cdata) == 2  # with the Python storage
    return is_alone and not storage.is_shared()


def swap_tensors(first: Tensor, second: Tensor) -> bool:
    """As `torch.utils.swap_tensors`, but where that would fail, it does nothing and says False."""
    with outside_modes():
        if is_held(first) or is_held(second):
            return False
        try:
            torch._C._swap_tensor_impl(first, second)
        except RuntimeError:  # C++ refers to one weakly
            return False
        first.__class__, second.__class__ = second.__class__, first.__class__
        first.__dict__, second.__dict__ = second.__dict__, first.__dict__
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
            make_lazy(Wrapped, (2,), torch.int64),
            torch.arange(2, device="cpu"),
        )
        # A profiler may be on, and holds every tensor that an operator has taken.
        fresh = torch.empty(3, dtype=torch.int64, device="cpu")
        before, add = version(value), torch.ops.aten.add_.Tensor
        return (
            ask(Tensor.size, [wrapper], {}) == (2,)
            and writes_to(Wrapped, add, [wrapper, value], {})
            and not writes_to(Wrapped, add, [value, wrapper], {})
            and version(value.add_(1)) > before
            and is_exclusive(fresh)
            and not is_type_check(add)
            and swap_tensors(wrapper, fresh)
            and wrapper.fill_(1).tolist() == [1, 1, 1]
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
