"""The sharded matrix.

A rank's rows fall into two compressed matrices: the local one reads the rank's own rows of x, and
the remote one reads the boundary, which is the rows of other ranks that it needs. The boundary
travels while the local product runs. The transpose sends partial sums back along the same routes.
"""

import copy
import itertools
import operator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from cbm_torch import csr
from cbm_torch.autograd import summed_dtype, varies
from cbm_torch.build import compress
from cbm_torch.distributed.ranks import Ranks
from cbm_torch.matrix import DTYPES, CompressedMatrix, check_operand
from cbm_torch.scaled import ScaledMatrix, times


class _Boundary(NamedTuple):
    matrix: CompressedMatrix  # from the rows that arrive to `rows`
    rows: Tensor  # this rank's rows that have remote entries
    shared: Tensor  # this rank's rows of x that others need, rank by rank
    sending: list[int]
    receiving: list[int]


class ShardedMatrix(ScaledMatrix):
    """Make one with `shard`. Vectors, features and scales are each rank's own part.

    All ranks must make the same products in the same order, backward passes included.
    """

    def __init__(
        self, ranks: Ranks, shape: tuple[int, int], local: CompressedMatrix, boundary: _Boundary
    ) -> None:
        self._ranks, self._shape, self._local, self._boundary = ranks, shape, local, boundary
        self._transposed = False
        self._left = self._right = None

    @property
    def shape(self) -> tuple[int, int]:
        """Of the whole matrix."""
        return self._shape[::-1] if self._transposed else self._shape

    @property
    def nbytes(self) -> int:
        """This rank's plans and routes."""
        matrix, rows, shared, *_ = self._boundary
        return self._local.nbytes + matrix.nbytes + rows.nbytes + shared.nbytes

    @property
    def T(self) -> "ShardedMatrix":
        flipped = self._with_scales(self._right, self._left)
        flipped._transposed = not self._transposed
        return flipped

    def degrees(self) -> Tensor:
        """The sums of this rank's rows, in float64. `A.T.degrees()` gives those of its columns."""
        return self._weighted_row_sums().clone()

    def __repr__(self) -> str:
        return f"ShardedMatrix(shape={self.shape}, rank={self._ranks.rank}, rows={self._sides[0]})"

    @property
    def _sides(self) -> tuple[int, int]:
        return self._local.shape[::-1] if self._transposed else self._local.shape

    def _with_scales(self, left: Tensor | None, right: Tensor | None) -> "ShardedMatrix":
        twin = copy.copy(self)
        twin._left, twin._right = left, right
        return twin

    def _with_diagonal(self, count: int) -> "ShardedMatrix":
        twin = copy.copy(self)
        twin._local = self._local._with_diagonal(count)
        return twin

    def _row_sums(self) -> Tensor:
        if self._transposed:
            return self._unscaled() @ torch.ones(self._sides[1], dtype=torch.float64)
        return self._local._row_sums().index_add(
            0, self._boundary.rows, self._boundary.matrix._row_sums()
        )

    def _multiply(
        self, x: Tensor, reduce: str = "sum", backend: str = "auto", bias: Tensor | None = None
    ) -> Tensor:
        with self._ranks.together() as facts:
            check_operand(x, self._sides)
            if reduce not in ("sum", "mean") or backend not in ("auto", "simd") or x.is_sparse:
                raise ValueError('a sharded matrix takes a dense x, "sum" or "mean", and "simd"')
            facts["x's width"] = x.shape[-1] if x.dim() > 1 else 1
            facts["x's batch dimensions"] = hash(tuple(x.shape[:-2]))
            facts["x's dtype"] = DTYPES.index(x.dtype)
            facts["whether x needs a gradient"] = varies(x) or varies(self._right)
            facts["the matrix's rows"] = self.shape[0]
            facts["whether it is transposed"] = self._transposed
            facts["whether it averages"] = reduce == "mean"
        left, right = self._left, self._right
        if reduce == "mean":
            left = times(left, self._row_sums().clamp(min=1).reciprocal())
        # Scales that vary are left to torch's own multiplication, which has their derivatives.
        if varies(right):
            x, right = _scaled(x, right), None
        out = _Product.apply(x, self._with_scales(None if varies(left) else left, right))
        out = _scaled(out, left) if varies(left) else out
        return out if bias is None else out.add_(bias)

    def _run(self, x: Tensor) -> Tensor:
        remote, rows, shared, sending, receiving = self._boundary
        axis = max(0, x.dim() - 2)

        def taken(indices: Tensor) -> Tensor:
            part = x.index_select(axis, indices).to(summed_dtype(x))
            return _scaled(part, None if self._right is None else self._right[indices])

        if self._transposed:
            wait = self._ranks.swap((remote.T @ taken(rows)).movedim(axis, 0), receiving, sending)
            out = self._local.T.scale(self._left, self._right) @ x
            places, extra = shared, wait().movedim(0, axis)
        else:
            wait = self._ranks.swap(taken(shared).movedim(axis, 0), sending, receiving)
            out = self._local.scale(self._left, self._right) @ x
            places, extra = rows, remote @ wait().movedim(0, axis)
        extra = _scaled(extra, None if self._left is None else self._left[places])
        return out.index_add_(axis, places, extra.to(out.dtype))


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, matrix: ShardedMatrix) -> Tensor:
        ctx.matrix = matrix
        return matrix._run(x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return ctx.matrix.T @ grad, None


def _scaled(rows: Tensor, scale: Tensor | None) -> Tensor:
    if scale is None:
        return rows
    return rows * (scale if rows.dim() == 1 else scale[:, None]).to(rows.dtype)


def shard(
    local_rows: Any,
    method: str = "auto",
    *,
    local_columns: int | None = None,
    group: Any = None,
    **options: Any,
) -> ShardedMatrix:
    """Joins each rank's rows, in the order of the ranks, into one matrix. All ranks must call it.

    Args:
        local_rows: this rank's consecutive rows, with all columns, as counts. There may be none.
        method, options: as in `compress`.
        local_columns: how many rows of x this rank holds. A square matrix has x split as its rows.
        group: a process group on Gloo; by default, all ranks.
    """
    ranks = Ranks(group)
    with ranks.together() as facts:
        matrix = csr.to_csr(
            local_rows.to_scipy() if isinstance(local_rows, CompressedMatrix) else local_rows
        )
        if not csr.holds_counts(matrix):
            raise ValueError("local_rows must hold counts; give weights through .scale()")
        facts["the number of columns"] = matrix.shape[1]
        held = matrix.shape[0] if local_columns is None else operator.index(local_columns)
    heights, widths = ranks.gather(matrix.shape[0], held)
    shape = sum(heights), matrix.shape[1]
    if sum(widths) != shape[1] or min(widths) < 0 or (shape[0] == shape[1] and widths != heights):
        raise ValueError(
            f"the ranks hold {heights} rows of the matrix and {widths} rows of x, which do not fit "
            f"{shape[1]} columns; give local_columns only, and always, if it is not square"
        )

    starts = [0, *itertools.accumulate(widths)]
    with ranks.together():
        own, remote, rows, needed = _split(matrix, starts[ranks.rank], starts[ranks.rank + 1])
        local, outer = (compress(part, method, **options) for part in (own, remote))
    receiving = np.diff(np.searchsorted(needed, starts)).tolist()
    one_each = [1] * ranks.size
    sending = ranks.swap(torch.tensor(receiving), one_each, one_each)().tolist()
    shared = ranks.swap(torch.from_numpy(needed).long(), receiving, sending)() - starts[ranks.rank]
    return ShardedMatrix(
        ranks,
        shape,
        local,
        _Boundary(outer, torch.from_numpy(rows).long(), shared, sending, receiving),
    )


def _split(
    matrix: sp.csr_array, first: int, end: int
) -> tuple[sp.csr_array, sp.csr_array, np.ndarray, np.ndarray]:
    """The own columns; and the others without their empty rows and columns, and which those are."""
    places = np.flatnonzero((matrix.indices < first) | (matrix.indices >= end))
    rows, row = np.unique(np.searchsorted(matrix.indptr, places, "right") - 1, return_inverse=True)
    needed, column = np.unique(matrix.indices[places], return_inverse=True)
    remote = sp.csr_array((matrix.data[places], (row, column)), shape=(len(rows), len(needed)))
    return matrix[:, first:end], remote, rows, needed
