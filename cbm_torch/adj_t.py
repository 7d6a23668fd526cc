"""A compressed matrix dressed as a sparse tensor, so that stock PyG layers accept it.

PyG asks whether its graph is a tensor with a sparse layout, and then calls `torch.sparse.mm`.
This tensor says yes and catches that call. Anything else works on a plain CSR copy, with a warning.
"""

import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any, NoReturn, overload

import torch
from torch import Tensor

from cbm_torch._compat import importing, patches, subclasses
from cbm_torch._compat.pytree import register_tree
from cbm_torch._compat.writes import name_of_call, written_by
from cbm_torch.matrix import PRODUCTS, CompressedMatrix, sparse_mm

_PRODUCTS = (*PRODUCTS, Tensor.matmul, Tensor.mm, Tensor.__matmul__)
_aten = torch.ops.aten
WEIGHTS = "edge_weight"


class CompressedTensor(Tensor):
    """The `adj_t` that ToCBM sets. `matrix` is the CompressedMatrix inside.

    Both have shape [targets, sources].

    >>> adj_t = CompressedTensor(cbm.compress(torch.ones(2, 3)))
    >>> adj_t.layout, (adj_t @ torch.ones(3, 1)).tolist()
    (torch.sparse_csr, [[3.0], [3.0]])
    """

    matrix: CompressedMatrix
    attr: str | None  # the name under which ToCBM looked for weights
    tied: bool  # whether it must agree with the edge_index that is stored beside it
    agreed: bytes | None = None  # a digest of the last edges that it was found to agree with
    blocks: "tuple[CompressedTensor, ...]" = ()  # a batch's graphs, in the process that joined them

    @staticmethod
    def __new__(
        cls, matrix: CompressedMatrix, attr: str | None = WEIGHTS, tied: bool = False
    ) -> "CompressedTensor":
        _teach_pyg()
        patches.teach_dynamo_sparse_mm()
        # torch.vmap rebuilds its arguments around placeholders, which have no shape.
        shape = matrix.shape if isinstance(matrix.storage.structure.plan.parent, Tensor) else (0, 0)
        tensor = subclasses.make_wrapper_subclass(cls, shape, torch.float32, strides=(0, 0))
        tensor.matrix, tensor.attr, tensor.tied = matrix, attr, tied
        return tensor

    @property
    def layout(self) -> torch.layout:  # type: ignore[override]
        return torch.sparse_csr

    @property
    def is_sparse_csr(self) -> bool:  # type: ignore[override]
        return True

    @property
    def T(self) -> "CompressedTensor":  # type: ignore[override]
        return CompressedTensor(self.matrix.T)

    def t(self) -> "CompressedTensor":
        return self.T

    @overload
    def size(self, dim: None = None) -> torch.Size: ...
    @overload
    def size(self, dim: int) -> int: ...
    def size(self, dim: int | None = None) -> torch.Size | int:
        return torch.Size(self.matrix.shape) if dim is None else self.matrix.shape[dim]

    def _nnz(self) -> int:
        return self.matrix.nnz

    def crow_indices(self) -> Tensor:
        return _expanded(self, "crow_indices()").crow_indices()

    def col_indices(self) -> Tensor:
        return _expanded(self, "col_indices()").col_indices()

    def values(self) -> Tensor:
        return _expanded(self, "values()").values()

    def to_dense(self, *args: Any, **kwargs: Any) -> Tensor:
        return self._as_csr().to_dense(*args, **kwargs)

    def to_sparse_csr(self, *args: object, **kwargs: object) -> Tensor:
        return self._as_csr()

    # The matrix never changes and suits every dtype, so copies of it are the same object.
    def _itself(self, *args: object, **kwargs: object) -> "CompressedTensor":
        return self

    clone = detach = contiguous = detach_ = share_memory_ = pin_memory = __deepcopy__ = _itself
    float = double = half = bfloat16 = _itself

    def requires_grad_(self, requires_grad: bool = True) -> "CompressedTensor":
        if requires_grad:
            raise TypeError(
                "the adj_t from ToCBM cannot take gradients; name the attributes that should, as "
                "in data.requires_grad_('x'), or learn weights with adj_t.matrix.scale(left, right)"
            )
        return self

    def record_stream(self, stream: object) -> None:
        """It is on the CPU, so no stream can free it."""

    # PyG's samplers take any adj_t for torch_sparse's, and call these.
    def csr(self) -> NoReturn:
        raise TypeError(
            "neighbours cannot be sampled from the adj_t that ToCBM makes; give the loader the "
            "data as it was before ToCBM, and call cbm_torch.accelerate(model)"
        )

    csc = coo = csr

    def to(self, *args: Any, **kwargs: Any) -> Tensor:
        stays = torch.empty(0, device="cpu").to(*args, **kwargs).is_cpu
        return self if stays else _expanded(self, "Another device").to(*args, **kwargs)

    def __reduce_ex__(self, protocol: object) -> tuple[type, tuple[object, ...]]:
        if self.attr == WEIGHTS and not self.tied:
            return CompressedTensor, (self.matrix,)
        return CompressedTensor, (self.matrix, self.attr, self.tied)

    def __repr__(self, *, tensor_contents: object = None) -> str:  # type: ignore[override]
        return f"CompressedTensor({self.matrix})"

    def __format__(self, spec: str) -> str:
        return format(repr(self), spec)

    @classmethod
    def __torch_function__(
        cls,
        func: Callable[..., object],
        types: Sequence[type],
        args: tuple[Any, ...] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> object:
        if func in _PRODUCTS and len(args) >= 2 and isinstance(args[0], cls):
            return sparse_mm(args[0].matrix, *args[1:], **(kwargs or {}))
        if func.__name__ in ("__get__", "dim", "numel", "__len__", "is_floating_point", "cpu"):
            return subclasses.ask(func, args, kwargs or {})
        return _on_csr(func, args, kwargs)

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls,
        func: Callable[..., object],
        types: Sequence[type],
        args: tuple[Any, ...] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> object:
        if func in (_aten.detach.default, _aten.alias.default):
            return CompressedTensor(args[0].matrix)
        return _on_csr(func, args, kwargs)

    def _as_csr(self) -> Tensor:
        matrix = self.matrix.to_scipy()
        indptr, indices = (torch.from_numpy(a).long() for a in (matrix.indptr, matrix.indices))
        values = torch.from_numpy(matrix.data).to(self.dtype)
        return torch.sparse_csr_tensor(
            indptr, indices, values, matrix.shape, check_invariants=False
        )


class StaleTensor(CompressedTensor):
    """Takes the place of an adj_t whose edges have changed. It can be carried along, but not used.

    `former` returns to its place if the edges do.
    """

    former: CompressedTensor

    @staticmethod
    def __new__(cls, former: CompressedTensor) -> "StaleTensor":
        tensor = subclasses.make_wrapper_subclass(cls, former.size(), torch.float32, strides=(0, 0))
        tensor.former = former
        return tensor

    @property
    def matrix(self) -> NoReturn:  # type: ignore[override]
        raise ValueError(
            "this adj_t is out of date: edge_index or its weights changed after ToCBM made it. "
            "Apply ToCBM again, or only after the last change to the edges. To keep an adj_t "
            "beside other edges on purpose, make it with remove_edge_index=True."
        )

    @overload
    def size(self, dim: None = None) -> torch.Size: ...
    @overload
    def size(self, dim: int) -> int: ...
    def size(self, dim: int | None = None) -> torch.Size | int:
        return self.former.size(dim)

    def to(self, *args: object, **kwargs: object) -> Tensor:
        return self

    def __reduce_ex__(self, protocol: object) -> tuple[type, tuple[CompressedTensor]]:
        return StaleTensor, (self.former,)

    def __repr__(self, *, tensor_contents: object = None) -> str:  # type: ignore[override]
        return f"StaleTensor({self.former!r})"


def as_made(adj_t: CompressedTensor) -> CompressedTensor:
    """The tensor as ToCBM made it, even if it has gone stale since."""
    return adj_t.former if isinstance(adj_t, StaleTensor) else adj_t


def _expanded(adj_t: CompressedTensor, cause: str) -> Tensor:
    plain = adj_t.to_sparse_csr()
    warnings.warn(
        f"{cause} expands the compressed adj_t to plain CSR, which loses the speed, and whose "
        "self loops GCN counts differently from those in edge_index. Layers that normalise by "
        "themselves need cbm_torch.accelerate(model); attention layers are better off with "
        "edge_index.",
        stacklevel=3,
    )
    return plain


def _on_csr(
    func: Callable[..., object], args: tuple[Any, ...], kwargs: dict[str, Any] | None
) -> object:
    name = name_of_call(func)
    if any(isinstance(target, CompressedTensor) for target in written_by(name, args, kwargs or {})):
        raise TypeError(f"a compressed adj_t cannot be changed in place, as {name} would")

    def plain(value: Tensor) -> Tensor:
        return _expanded(value, f"{name}()") if isinstance(value, CompressedTensor) else value

    args, kwargs = subclasses.map_tensors(plain, (args, kwargs or {}))
    return func(*args, **kwargs)


def _unflatten(leaves: Iterable[CompressedMatrix], context: None) -> CompressedTensor:
    (matrix,) = leaves
    return CompressedTensor(matrix)


register_tree(CompressedTensor, lambda tensor: ([tensor.matrix], None), _unflatten)
torch.serialization.add_safe_globals([StaleTensor])


@cache
def _teach_pyg() -> None:
    patches.require()
    for hook in importing.before_first_adj_t:
        hook()
