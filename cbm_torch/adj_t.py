"""A compressed matrix dressed as a sparse tensor, so that stock PyG layers accept it.

PyG asks whether its graph is a tensor with a sparse layout, and then calls `torch.sparse.mm`.
This tensor says yes and catches that call. Anything else works on a plain CSR copy, with a warning.
"""

import warnings
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from cbm_torch import patches
from cbm_torch.matrix import PRODUCTS, CompressedMatrix, sparse_mm
from cbm_torch.pytree import register_tree
from cbm_torch.structure import Structure, Variant

_PRODUCTS = (*PRODUCTS, Tensor.matmul, Tensor.mm, Tensor.__matmul__)
_aten = torch.ops.aten


class CompressedTensor(Tensor):
    """The `adj_t` that ToCBM sets. `matrix` is the CompressedMatrix inside."""

    matrix: CompressedMatrix

    @staticmethod
    def __new__(cls, matrix: CompressedMatrix) -> "CompressedTensor":
        patches.teach_pyg_to_join(CompressedTensor, _block_diagonal)
        patches.teach_dynamo_sparse_mm()
        # torch.vmap rebuilds its arguments around placeholders, which have no shape.
        shape = matrix.shape if isinstance(matrix._structure.plan.parent, Tensor) else (0, 0)
        tensor = Tensor._make_wrapper_subclass(
            cls, shape, strides=(0, 0), dtype=torch.float32, device=torch.device("cpu")
        )
        tensor.matrix = matrix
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

    def size(self, dim: int | None = None) -> Any:
        return torch.Size(self.matrix.shape) if dim is None else self.matrix.shape[dim]

    def _nnz(self) -> int:
        return self.matrix.nnz

    def crow_indices(self) -> Tensor:
        return self._expanded("crow_indices()").crow_indices()

    def col_indices(self) -> Tensor:
        return self._expanded("col_indices()").col_indices()

    def values(self) -> Tensor:
        return self._expanded("values()").values()

    def to_dense(self, *args: Any, **kwargs: Any) -> Tensor:
        return self._as_csr().to_dense(*args, **kwargs)

    def to_sparse_csr(self, *args: Any, **kwargs: Any) -> Tensor:
        return self._as_csr()

    # The matrix never changes and suits every dtype, so copies of it are the same object.
    def _itself(self, *args: Any, **kwargs: Any) -> "CompressedTensor":
        return self

    clone = detach = contiguous = share_memory_ = pin_memory = __deepcopy__ = _itself
    float = double = half = bfloat16 = _itself

    def to(self, *args: Any, **kwargs: Any) -> Tensor:
        stays = torch.empty(0, device="cpu").to(*args, **kwargs).is_cpu
        return self if stays else self._expanded("Another device").to(*args, **kwargs)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return CompressedTensor, (self.matrix,)

    def __repr__(self, *, tensor_contents: Any = None) -> str:  # type: ignore[override]
        return f"CompressedTensor({self.matrix})"

    @classmethod
    def __torch_function__(
        cls, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        if func in _PRODUCTS and len(args) >= 2 and isinstance(args[0], cls):
            return sparse_mm(args[0].matrix, *args[1:], **(kwargs or {}))
        if func.__name__ in ("__get__", "dim", "numel", "__len__", "is_floating_point", "cpu"):
            with torch._C.DisableTorchFunctionSubclass():
                return func(*args, **(kwargs or {}))
        return _on_csr(func, args, kwargs)

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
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

    def _expanded(self, cause: str) -> Tensor:
        warnings.warn(
            f"{cause} expands the compressed adj_t to plain CSR, which loses the speed, and whose "
            "self loops GCN counts differently from those in edge_index. Layers that normalise by "
            "themselves need cbm_torch.accelerate(model); attention layers are better off with "
            "edge_index.",
            stacklevel=3,
        )
        return self._as_csr()


def _on_csr(func: Any, args: tuple[Any, ...], kwargs: Any) -> Any:
    name = func.__name__.split(".")[0]
    writes = name in ("__setitem__", "__set__") or (name.endswith("_") and not name.endswith("__"))
    target = args[0] if writes else (kwargs or {}).get("out")
    if isinstance(target, CompressedTensor):
        raise TypeError(f"a compressed adj_t cannot be changed in place, as {name} would")

    def plain(value: Any) -> Any:
        return value._expanded(f"{name}()") if isinstance(value, CompressedTensor) else value

    args, kwargs = pytree.tree_map(
        plain, (args, kwargs or {}), is_leaf=lambda value: isinstance(value, Tensor)
    )
    return func(*args, **kwargs)


def _unflatten(leaves: Iterable[Any], context: None) -> CompressedTensor:
    return CompressedTensor(*leaves)


register_tree(CompressedTensor, lambda tensor: ([tensor.matrix], None), _unflatten)


def _block_diagonal(tensors: list[CompressedTensor]) -> CompressedTensor:
    matrices = [tensor.matrix for tensor in tensors]

    def joined(scales: list[Tensor | None], side: int) -> Tensor | None:
        if all(scale is None for scale in scales):
            return None
        pairs = zip(scales, matrices, strict=True)
        return torch.cat([torch.ones(m.shape[side]) if s is None else s for s, m in pairs])

    structure = Structure.joined([(m._structure, m._variant) for m in matrices])
    left, right = joined([m._left for m in matrices], 0), joined([m._right for m in matrices], 1)
    return CompressedTensor(CompressedMatrix(structure, Variant(), left, right))
