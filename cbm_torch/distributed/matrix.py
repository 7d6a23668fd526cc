"""The sharded matrix.

A rank's rows fall into two compressed matrices: the local one reads the rank's own rows of x, and
the remote one reads the boundary, which is the rows of other ranks that it needs. The boundary
travels while the local product runs. The transpose sends partial sums back along the same routes.
"""

import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cbm_torch._compat.modes import varies
from cbm_torch._ops.product import OptTensor, savable, scaled, summed_dtype
from cbm_torch._storage.scaled import DTYPES, ScaledMatrix, check_operand
from cbm_torch.distributed.ranks import Ranks
from cbm_torch.matrix import CompressedMatrix


class Boundary(NamedTuple):
    matrix: CompressedMatrix  # from the rows that arrive to `rows`
    rows: Tensor  # this rank's rows that have remote entries
    shared: Tensor  # this rank's rows of x that others need, rank by rank
    sending: list[int]
    receiving: list[int]


class ShardedMatrix(ScaledMatrix):
    """Make one with `shard`. Vectors, features and scales are each rank's own part.

    All ranks must make the same products in the same order, backward passes included.
    """

    _holders: Ranks

    def __init__(
        self, ranks: Ranks, shape: tuple[int, int], local: CompressedMatrix, boundary: Boundary
    ) -> None:
        self._holders, self._shape, self._local, self._boundary = ranks, shape, local, boundary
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
        return (
            f"ShardedMatrix(shape={self.shape}, rank={self._holders.rank}, rows={self._sides[0]})"
        )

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
        with self._holders.together() as facts:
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
        left = self._mean_scale() if reduce == "mean" else self._left
        right = self._right
        # The two parts of a row are added before a half type rounds them.
        out = x.to(summed_dtype(x))
        # Scales that vary are left to torch's own multiplication, which has their derivatives.
        if varies(right):
            out, right = scaled(out, right, self.T._has_entries()), None
        if varies(left):
            out = scaled(_Product.apply(out, None, right, self), left, self._has_entries())
        else:
            out = _Product.apply(out, left, right, self)
        return (out if bias is None else out.add_(bias)).to(x.dtype)

    def _has_entries(self) -> Tensor:
        """For each of this rank's rows. Unlike their sums, this needs no other rank."""
        local = self._local.T if self._transposed else self._local
        with_remote = self._boundary.shared if self._transposed else self._boundary.rows
        return (local._row_sums() > 0).index_fill_(0, with_remote, True)

    def _run(self, x: Tensor, left: OptTensor, right: OptTensor) -> Tensor:
        remote, rows, shared, sending, receiving = self._boundary
        swap, axis = self._holders.swap, max(0, x.dim() - 2)

        def taken(indices: Tensor) -> Tensor:
            return scaled(x.index_select(axis, indices), None if right is None else right[indices])

        if self._transposed:
            wait = swap((remote.T @ taken(rows)).movedim(axis, 0), receiving, sending)
            out = self._local.T.scale(left, right) @ x
            places, extra = shared, wait().movedim(0, axis)
        else:
            wait = swap(taken(shared).movedim(axis, 0), sending, receiving)
            out = self._local.scale(left, right) @ x
            places, extra = rows, remote @ wait().movedim(0, axis)
        return out.index_add_(axis, places, scaled(extra, None if left is None else left[places]))


class _Product(torch.autograd.Function):
    """The scales that it is given take the place of the matrix's own."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, left: OptTensor, right: OptTensor, matrix: ShardedMatrix
    ) -> Tensor:
        ctx.matrix = matrix
        ctx.save_for_backward(*savable(left, right))
        return matrix._run(x, left, right)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[OptTensor, ...]:
        return ctx.matrix._with_scales(*ctx.saved_tensors).T @ grad, None, None, None
