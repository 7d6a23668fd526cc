"""The product of a sharded matrix.

A rank's rows fall into two compressed matrices: the local one reads the rank's own rows of x, and
the remote one reads the boundary, which is the rows of other ranks that it needs. The boundary
travels while the local product runs. The transpose sends partial sums back along the same routes.
"""

import copy
from typing import NamedTuple

import torch
from torch import Tensor

from cbm_torch._compat.autograd import with_memory
from cbm_torch._compat.modes import Context, is_differentiated_or_batched
from cbm_torch._core.types import DTYPES, OptTensor, Shape
from cbm_torch._matrices.base import Storage, check_operand
from cbm_torch._matrices.local import LocalStorage
from cbm_torch._ops.product import savable, scaled, summed_dtype
from cbm_torch.distributed.ranks import Ranks


class Boundary(NamedTuple):
    matrix: LocalStorage  # from the rows that arrive to `rows`
    rows: Tensor  # this rank's rows that have remote entries
    shared: Tensor  # this rank's rows of x that others need, rank by rank
    sending: list[int]
    receiving: list[int]


class ShardedStorage(Storage):
    holders: Ranks

    def __init__(self, ranks: Ranks, shape: Shape, local: LocalStorage, boundary: Boundary) -> None:
        self.holders, self.stored_shape, self.local, self.boundary = ranks, shape, local, boundary
        self.transposed, self.weighted = False, local.weighted  # the same on every rank
        self.left = self.right = None

    @property
    def shape(self) -> Shape:
        return self.stored_shape[::-1] if self.transposed else self.stored_shape

    @property
    def T(self) -> "ShardedStorage":
        flipped = self.with_scales(self.right, self.left)
        flipped.transposed = not self.transposed
        return flipped

    @property
    def sides(self) -> Shape:
        return self.local.shape[::-1] if self.transposed else self.local.shape

    def with_scales(self, left: Tensor | None, right: Tensor | None) -> "ShardedStorage":
        twin = copy.copy(self)
        twin.left, twin.right = left, right
        return twin

    def with_diagonal(self, count: int) -> "ShardedStorage":
        twin = copy.copy(self)
        twin.local = self.local.with_diagonal(count)
        return twin

    def adding(self) -> "ShardedStorage":
        twin = copy.copy(self)
        twin.local = self.local.adding()
        twin.boundary = self.boundary._replace(matrix=self.boundary.matrix.adding())
        return twin

    def loop_weights(self) -> tuple[Tensor, Tensor]:
        return self.local.scale(self.left, self.right).loop_weights()

    def real_parts(self) -> list[Tensor]:
        return super().real_parts() + self.local.real_parts() + self.boundary.matrix.real_parts()

    def row_sums(self) -> Tensor:
        if self.transposed:
            remote, _, shared, sending, receiving = self.boundary
            with self.holders.together():  # which meets the word of a rank that has failed
                lengths = remote.T.row_sums()
            arrived = self.holders.swap(lengths, receiving, sending)()
            return self.local.T.row_sums().index_add(0, shared, arrived)
        return self.local.row_sums().index_add(
            0, self.boundary.rows, self.boundary.matrix.row_sums()
        )

    def multiply(
        self, x: Tensor, reduce: str = "sum", backend: str = "auto", bias: Tensor | None = None
    ) -> Tensor:
        with self.holders.together() as facts:
            check_operand(x, self.sides)
            if reduce not in ("sum", "mean") or backend not in ("auto", "simd") or x.is_sparse:
                raise ValueError('a sharded matrix takes a dense x, "sum" or "mean", and "simd"')
            facts["x's width"] = x.shape[-1] if x.dim() > 1 else 1
            facts["x's batch dimensions"] = hash(tuple(x.shape[:-2]))
            facts["x's dtype"] = DTYPES.index(x.dtype)
            facts["whether x needs a gradient"] = is_differentiated_or_batched(
                x
            ) or is_differentiated_or_batched(self.right)
            facts["the matrix's rows"] = self.shape[0]
            facts["whether it is transposed"] = self.transposed
            facts["whether it averages"] = reduce == "mean"
        left = self.mean_scale() if reduce == "mean" else self.left
        right = self.right
        # The two parts of a row are added before a half type rounds them.
        out = x.to(summed_dtype(x))
        # Scales that vary are left to torch's own multiplication, which has their derivatives.
        if is_differentiated_or_batched(right):
            out, right = scaled(out, right, self.T.has_entries()), None
        if is_differentiated_or_batched(left):
            out = scaled(_Product.apply(out, None, right, self), left, self.has_entries())
        else:
            out = _Product.apply(out, left, right, self)
        return (out if bias is None else out.add_(bias)).to(x.dtype)

    def has_entries(self) -> Tensor:
        """For each of this rank's rows. Unlike their sums, this needs no other rank."""
        local = self.local.T if self.transposed else self.local
        with_remote = self.boundary.shared if self.transposed else self.boundary.rows
        return (local.row_sums() > 0).index_fill_(0, with_remote, True)

    def run(self, x: Tensor, left: OptTensor, right: OptTensor) -> Tensor:
        remote, rows, shared, sending, receiving = self.boundary
        swap, axis = self.holders.swap, max(0, x.dim() - 2)

        def taken(indices: Tensor) -> Tensor:
            return scaled(x.index_select(axis, indices), None if right is None else right[indices])

        if self.transposed:
            wait = swap((remote.T @ taken(rows)).movedim(axis, 0), receiving, sending)
            out = self.local.T.scale(left, right) @ x
            places, extra = shared, wait().movedim(0, axis)
        else:
            wait = swap(taken(shared).movedim(axis, 0), sending, receiving)
            out = self.local.scale(left, right) @ x
            places, extra = rows, remote @ wait().movedim(0, axis)
        return out.index_add_(axis, places, scaled(extra, None if left is None else left[places]))


class _Product(torch.autograd.Function):
    """The scales that it is given take the place of the matrix's own.

    It is no `Operator`, as every rank must join the exchange, even with an undefined gradient.
    """

    @staticmethod
    def forward(
        ctx: Context, x: Tensor, left: OptTensor, right: OptTensor, matrix: ShardedStorage
    ) -> Tensor:
        ctx.matrix = matrix
        ctx.save_for_backward(*savable(left, right))
        return matrix.run(x, left, right)

    @staticmethod
    def backward(ctx: Context, grad: Tensor) -> tuple[OptTensor, ...]:
        transposed = ctx.matrix.with_scales(*ctx.saved_tensors).T
        return transposed @ with_memory(grad.to_dense()), None, None, None
