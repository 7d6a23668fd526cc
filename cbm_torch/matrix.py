"""The compressed matrix, and its product with dense tensors."""

import json
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import LinearOperator
from torch import Tensor

from cbm_torch._compat.modes import varies
from cbm_torch._compat.pytree import register_tree
from cbm_torch._core.structure import AS_IS, Structure, Variant
from cbm_torch._ops import extrema, kernel
from cbm_torch._ops.product import product, row_sums
from cbm_torch._storage.linear_operator import linear_operator
from cbm_torch._storage.scaled import DTYPES, ScaledMatrix, check_operand, checked_scale
from cbm_torch.report import Report, describe

REDUCTIONS = ("sum", "mean", "max", "min")
# The functions through which torch multiplies a sparse matrix by a dense one.
PRODUCTS = (torch.sparse.mm, torch.mm, torch.spmm, torch.matmul, torch.mv)
_BACKENDS = ("auto", "simd", "mkl")


class CompressedMatrix(ScaledMatrix):
    """diag(left) A diag(right), where A is a compressed matrix of counts.

    Make one with `compress` or `from_edge_index`. It never changes, and threads may share it.

    >>> A = cbm.compress(torch.tensor([[1, 1, 1], [0, 1, 1]]))
    >>> A @ torch.tensor([1.0, 2.0, 4.0])
    tensor([7., 6.])
    """

    def __init__(
        self,
        structure: Structure,
        variant: Variant,
        left: Tensor | None = None,
        right: Tensor | None = None,
    ) -> None:
        if not isinstance(structure, Structure):
            raise TypeError("make a CompressedMatrix with compress() or from_edge_index()")
        self._structure = structure
        self._variant = variant
        self._left = left
        self._right = right

    @property
    def shape(self) -> tuple[int, int]:
        return self._structure.shape(self._variant)

    @property
    def nnz(self) -> int:
        """The number of entries before compression. A repeated edge counts each time."""
        return int(self._row_sums().sum())

    @property
    def entries(self) -> int:
        """The inputs and shared sums that a product reads. Links to parents are not counted."""
        return self._structure.plan_for(self._variant).entries

    @property
    def nbytes(self) -> int:
        """The size of the plan and the scales."""
        scales = {id(s): s.nbytes for s in (self._left, self._right) if s is not None}
        return self._structure.plan_for(self._variant).nbytes + sum(scales.values())

    @property
    def T(self) -> "CompressedMatrix":
        """The transpose. Unless the matrix is symmetric, it is compressed at first need."""
        return CompressedMatrix(self._structure, self._variant.flipped(), self._right, self._left)

    def report(self) -> Report:
        """What the compression chose and achieved."""
        plan = self._structure.plan_for(self._variant)
        return describe(plan, self._structure.recipe.method, self.nnz, self.nbytes)

    def to_scipy(self) -> sp.csr_array:
        """The matrix in full: int64 counts, or float64 if it is scaled."""
        matrix = self._structure.counts(self._variant)
        matrix.data = matrix.data.astype(np.float64 if self._is_scaled else np.int64)
        if self._left is not None:
            matrix.data *= np.repeat(self._left.double().numpy(force=True), np.diff(matrix.indptr))
        if self._right is not None:
            matrix.data *= self._right.double().numpy(force=True)[matrix.indices]
        return matrix

    def to_linear_operator(self) -> LinearOperator:
        """A float64 `scipy.sparse.linalg.LinearOperator` that multiplies through this matrix."""
        return linear_operator(self.shape, self.__matmul__, self.T.__matmul__)

    @classmethod
    def __torch_function__(
        cls, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        if func in PRODUCTS and args and isinstance(args[0], cls):
            return sparse_mm(*args, **(kwargs or {}))
        return NotImplemented

    def __repr__(self) -> str:
        scaled = ", scaled" if self._is_scaled else ""
        method = self._structure.recipe.method
        return f"CompressedMatrix(shape={self.shape}, method={method!r}{scaled})"

    def __getstate__(self) -> dict[str, Any]:
        plan = self._structure.plan
        return {
            "header": self._structure.header,
            "indptr": plan.indptr,
            "terms": plan.terms,
            "parent": plan.parent,
            "columns": plan.columns,
            "transposed": self._variant.transposed,
            "diagonal": self._variant.diagonal,
            "left": self._left,
            "right": self._right,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._assemble(state, Structure.restore)
        transposed, diagonal, _ = self._variant
        diagonals = (AS_IS, 0, 1) if self.shape[0] == self.shape[1] else (AS_IS,)
        if transposed not in (True, False) or diagonal not in diagonals:
            raise ValueError("the stored matrix names a variant that does not exist")
        checked_scale(self._left, "left", self.shape[0], "row")
        checked_scale(self._right, "right", self.shape[1], "column")

    def _assemble(self, state: dict[str, Any], make: Callable[..., Structure]) -> None:
        stored = (state[key] for key in ("indptr", "terms", "parent", "columns", "header"))
        self._structure = make(*stored)
        self._variant = Variant(state["transposed"], state["diagonal"])
        self._left, self._right = state["left"], state["right"]

    def _row_sums(self) -> Tensor:
        return row_sums(self._structure, self._variant)

    @property
    def _sides(self) -> tuple[int, int]:
        return self.shape

    def _with_scales(self, left: Tensor | None, right: Tensor | None) -> "CompressedMatrix":
        return CompressedMatrix(self._structure, self._variant, left, right)

    def _with_diagonal(self, count: int) -> "CompressedMatrix":
        variant = Variant(self._variant.transposed, count)
        return CompressedMatrix(self._structure, variant, self._left, self._right)

    def _multiply(
        self, x: Tensor, reduce: str = "sum", backend: str = "auto", bias: Tensor | None = None
    ) -> Tensor:
        check_operand(x, self.shape)
        _check_choices(x, reduce, backend)
        if x.is_sparse:
            return self._multiply_sparse(x, reduce, backend)
        structure, variant = self._structure, self._variant
        if reduce in ("max", "min"):
            out = extrema.extremum(structure, variant, x, self._left, self._right, reduce == "max")
            return out if bias is None else out + bias
        left = self._mean_scale() if reduce == "mean" else self._left
        return product(structure, variant, backend, x, left, self._right, bias)

    def _multiply_sparse(self, x: Tensor, reduce: str, backend: str) -> Tensor:
        needs_gradient = any(map(varies, (x, self._left, self._right)))
        if reduce != "sum" or backend == "mkl" or needs_gradient:
            raise ValueError(
                "a sparse x takes only a plain sum, without gradients; call .to_dense()"
            )
        indices, values = x._indices()[0], x._values().double()
        if len(indices) and not 0 <= indices.min() <= indices.max() < len(x):
            raise ValueError(f"an index of x is out of range for size {len(x)}")
        if self._right is not None:
            values = values * self._right[indices]
        indices, values = kernel.push(self._structure, self._variant, indices, values)
        if self._left is not None:
            values = values * self._left[indices]
        return torch.sparse_coo_tensor(
            indices[None],
            values.to(x.dtype),
            self.shape[:1],
            is_coalesced=True,
            check_invariants=False,
        )


def _flatten(matrix: CompressedMatrix) -> tuple[list[Any], str]:
    """Shows torch.export and torch.func the tensors inside a matrix."""
    state = matrix.__getstate__()
    names = [
        key for key in ("indptr", "terms", "parent", "left", "right") if state[key] is not None
    ]
    return [state.pop(name) for name in names], json.dumps([names, state])


def _unflatten(tensors: Iterable[Any], context: str) -> CompressedMatrix:
    names, state = json.loads(context)
    matrix = object.__new__(CompressedMatrix)
    matrix._assemble({**state, **dict(zip(names, tensors, strict=True))}, Structure.carrying)
    return matrix


register_tree(CompressedMatrix, _flatten, _unflatten)


def matmul(A: ScaledMatrix, x: Tensor, reduce: str = "sum", backend: str = "auto") -> Tensor:
    """Multiplies a compressed matrix by a dense tensor, with autograd.

    Args:
        A: a matrix of shape [rows, columns].
        x: a CPU tensor of shape [columns] or [..., columns, width], in a floating-point type.
            A sparse COO vector gives a sparse result, in time that follows the entries it meets.
        reduce: how a row's terms are combined: "sum", "mean", "max" or "min". A row without
            entries gives 0. The last two use a plan that only adds, built at first need.
            A count of 2 is an entry that occurs twice, not a weight.
        backend: "simd", the fused kernel, which "auto" means; or "mkl", the CBM paper's method.

    Returns:
        A tensor of x's type, of shape [rows] or [..., rows, width].
    """
    if not isinstance(A, ScaledMatrix):
        if (inner := matrix_inside(A)) is None:
            raise TypeError(f"A must be a CompressedMatrix, not {type(A).__name__}; see compress()")
        A = inner
    return A._multiply(x, reduce, backend)


def matrix_inside(value: Any) -> CompressedMatrix | None:
    """The matrix in an adj_t from ToCBM, whose class stands above this module."""
    inner = getattr(value, "matrix", None)
    return inner if isinstance(inner, CompressedMatrix) else None


def sparse_mm(A: CompressedMatrix, x: Tensor, reduce: str = "sum") -> Tensor:
    """`torch.sparse.mm`, which has other names for two of the reductions."""
    return A._multiply(x, {"amax": "max", "amin": "min"}.get(reduce, reduce))


def _check_choices(x: Tensor, reduce: str, backend: str) -> None:
    if reduce not in REDUCTIONS:
        raise ValueError(f"reduce must be one of {', '.join(REDUCTIONS)}, not {reduce!r}")
    if backend not in _BACKENDS:
        raise ValueError(f"backend must be one of {', '.join(_BACKENDS)}, not {backend!r}")
    if backend == "mkl" and not kernel.HAS_MKL:
        raise ValueError('backend "mkl" needs MKL, which this build of torch lacks; use "simd"')
    if backend == "mkl" and reduce in ("max", "min"):
        raise ValueError(f'backend "mkl" can only sum, so it cannot find a {reduce}; use "simd"')
    if backend == "mkl" and x.dtype not in DTYPES[:2]:
        raise TypeError(f'backend "mkl" takes float32 and float64, not {x.dtype}; use "simd"')
