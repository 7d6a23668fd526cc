"""The compressed matrix, and its product with dense tensors."""

import json
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import scipy.sparse as sp
import torch
from scipy.sparse.linalg import LinearOperator
from torch import Tensor

from cbm_torch._compat.pytree import register_tree
from cbm_torch._matrices import state
from cbm_torch._matrices.linear_operator import linear_operator
from cbm_torch._matrices.local import LocalStorage
from cbm_torch._matrices.public import Matrix
from cbm_torch.report import Report, describe

# The functions through which torch multiplies a sparse matrix by a dense one.
PRODUCTS = (torch.sparse.mm, torch.mm, torch.spmm, torch.matmul, torch.mv)


class CompressedMatrix(Matrix):
    """diag(left) A diag(right), where A is a compressed matrix of counts, or has real weights.

    Make one with `compress` or `from_edge_index`. It never changes, and threads may share it.
    `A @ x` takes x of shape [columns] or [..., columns, width], as `matmul` does.

    >>> A = cbm.compress(torch.tensor([[1, 1, 1], [0, 1, 1]]))
    >>> A @ torch.tensor([1.0, 2.0, 4.0])
    tensor([7., 6.])
    """

    storage: LocalStorage

    @property
    def nnz(self) -> int:
        """The number of entries before compression. A repeated edge counts each time."""
        return int(self.storage.row_sums().sum())

    @property
    def entries(self) -> int:
        """The inputs and shared sums that a product reads. Links to parents are not counted."""
        return self.storage.plan.entries

    @property
    def nbytes(self) -> int:
        """The size of the plan, the scales and the weights."""
        return self.storage.nbytes

    def report(self) -> Report:
        """What the compression chose and achieved.

        >>> cbm.compress(torch.ones(50, 50)).report().entries
        50
        """
        return describe(self.storage.plan, self.storage.method, self.nnz, self.nbytes)

    def to_scipy(self) -> sp.csr_array:
        """The matrix in full: int64 counts, or float64 if it is scaled or weighted.

        >>> cbm.compress(torch.eye(2)).to_scipy().toarray().tolist()
        [[1, 0], [0, 1]]
        """
        return self.storage.to_scipy()

    def to_linear_operator(self) -> LinearOperator:
        """A float64 `scipy.sparse.linalg.LinearOperator` that multiplies through this matrix.

        >>> cbm.compress(torch.ones(1, 2)).to_linear_operator() @ np.ones(2)
        array([2.])
        """
        return linear_operator(self.shape, self.__matmul__, self.T.__matmul__)

    @classmethod
    def __torch_function__(
        cls,
        func: Callable[..., object],
        types: object,
        args: tuple[Any, ...] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> object:
        if func in PRODUCTS and args and isinstance(args[0], cls):
            return sparse_mm(*args, **(kwargs or {}))
        return NotImplemented

    def __repr__(self) -> str:
        scaled = ", weighted" if self.storage.weighted else ", scaled" * self.storage.is_scaled
        return f"CompressedMatrix(shape={self.shape}, method={self.storage.method!r}{scaled})"

    def __getstate__(self) -> state.State:
        return state.of(self.storage)

    def __setstate__(self, stored: state.State) -> None:
        self.storage = state.restore(stored)


def _flatten(matrix: CompressedMatrix) -> tuple[list[Tensor], str]:
    """Shows torch.export and torch.func the tensors inside a matrix."""
    stored = matrix.__getstate__()
    names = [name for name in state.TENSORS if stored.get(name) is not None]
    return [stored.pop(name) for name in names], json.dumps([names, stored])


def _unflatten(tensors: Iterable[Tensor], context: str) -> CompressedMatrix:
    names, stored = json.loads(context)
    return CompressedMatrix(state.carry({**stored, **dict(zip(names, tensors, strict=True))}))


register_tree(CompressedMatrix, _flatten, _unflatten)


def matmul(A: Matrix, x: Tensor, reduce: str = "sum", backend: str = "auto") -> Tensor:
    """Multiplies a compressed matrix by a dense tensor, with autograd.

    Args:
        A: a matrix of shape [rows, columns].
        x: a CPU tensor of shape [columns] or [..., columns, width], in a floating-point type.
            A sparse COO vector gives a sparse result, in time that follows the entries it meets.
        reduce: how a row's terms are combined: "sum", "mean", "max" or "min". A row without
            entries gives 0. The last two use a plan that only adds, built at first need.
            A count of 2 is an entry that occurs twice. A real weight is one entry.
        backend: "simd", the fused kernel, which "auto" means; or "mkl", the CBM paper's method.

    Returns:
        A tensor of x's type, of shape [rows] or [..., rows, width].

    >>> cbm.matmul(cbm.compress(torch.ones(1, 2)), torch.tensor([1.0, 4.0]), "mean")
    tensor([2.5000])
    """
    if not isinstance(A, Matrix):
        if (inner := matrix_inside(A)) is None:
            raise TypeError(f"A must be a CompressedMatrix, not {type(A).__name__}; see compress()")
        A = inner
    return A.storage.multiply(x, reduce, backend)


def matrix_inside(value: object) -> CompressedMatrix | None:
    """The matrix in an adj_t from ToCBM, whose class stands above this module."""
    inner = getattr(value, "matrix", None)
    return inner if isinstance(inner, CompressedMatrix) else None


def sparse_mm(A: CompressedMatrix, x: Tensor, reduce: str = "sum") -> Tensor:
    """`torch.sparse.mm`, which has other names for two of the reductions."""
    return A.storage.multiply(x, {"amax": "max", "amin": "min"}.get(reduce, reduce))
