"""Joins the ranks' rows into a sharded matrix, and works out who needs which rows of x."""

import itertools
import operator

import numpy as np
import scipy.sparse as sp
import torch
import torch.distributed as dist

from cbm_torch._compat.modes import is_differentiated_or_batched
from cbm_torch._core import csr
from cbm_torch._core.recipe import Recipe
from cbm_torch._core.types import MatrixLike
from cbm_torch._matrices import build
from cbm_torch._matrices.local import LocalStorage
from cbm_torch.distributed._storage import Boundary, ShardedStorage
from cbm_torch.distributed.matrix import ShardedMatrix
from cbm_torch.distributed.ranks import Ranks
from cbm_torch.matrix import CompressedMatrix


def shard(
    local_rows: MatrixLike | CompressedMatrix,
    method: str = "auto",
    *,
    local_columns: int | None = None,
    group: "dist.ProcessGroup | None" = None,
    subtract: bool | None = None,
    progress: bool | None = None,
    **options: int,
) -> ShardedMatrix:
    """Joins each rank's rows, in the order of the ranks, into one matrix. All ranks must call it.

    Args:
        local_rows: this rank's consecutive rows, with all columns. There may be none.
            Whole numbers are counts only if no rank has other weights.
        method, subtract, progress, options: as in `compress`.
        local_columns: how many rows of x this rank holds. A square matrix has x split as its rows.
        group: a process group on Gloo; by default, all ranks.

    Returns:
        A `ShardedMatrix` of shape [the rows of all ranks, columns].

    >>> import torch.distributed as dist
    >>> dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    >>> cbm.distributed.shard(torch.ones(2, 3), local_columns=3) @ torch.ones(3)
    tensor([3., 3.])
    >>> dist.destroy_process_group()
    """
    ranks = Ranks(group)
    with ranks.together() as facts:
        recipe = Recipe.checked(method, subtract, **options)
        matrix = local_rows if isinstance(local_rows, CompressedMatrix) else csr.to_csr(local_rows)
        has_weights = _has_weights(matrix)
        facts["the number of columns"] = matrix.shape[1]
        held = matrix.shape[0] if local_columns is None else operator.index(local_columns)
    heights, widths = ranks.gather(matrix.shape[0], held)
    shape = sum(heights), matrix.shape[1]
    if sum(widths) != shape[1] or min(widths) < 0 or (shape[0] == shape[1] and widths != heights):
        raise ValueError(
            f"the ranks hold {heights} rows of the matrix and {widths} rows of x, which do not fit "
            f"{shape[1]} columns; give local_columns only, and always, if it is not square"
        )

    starts, weighted = [0, *itertools.accumulate(widths)], ranks.any(has_weights)

    def compressed(part: sp.coo_array) -> LocalStorage:
        if not weighted:
            return build.from_cells(part.tocsr(), recipe, progress)
        entries = part.row, part.col, part.data
        return build.from_entries(*entries, part.shape, recipe, progress, weighted=True)

    with ranks.together():
        span = starts[ranks.rank], starts[ranks.rank + 1]
        own, remote, rows, needed = _split(_entries(matrix, weighted), *span)
        local, outer = compressed(own), compressed(remote)
    receiving = np.diff(np.searchsorted(needed, starts)).tolist()
    one_each = [1] * ranks.size
    sending = ranks.swap(torch.tensor(receiving), one_each, one_each)().tolist()
    shared = ranks.swap(torch.from_numpy(needed).long(), receiving, sending)() - starts[ranks.rank]
    boundary = Boundary(outer, torch.from_numpy(rows).long(), shared, sending, receiving)
    return ShardedMatrix(ShardedStorage(ranks, shape, local, boundary))


def _has_weights(matrix: sp.csr_array | CompressedMatrix) -> bool:
    if not isinstance(matrix, CompressedMatrix):
        if not np.isfinite(matrix.data).all():
            raise ValueError("local_rows must hold finite numbers")
        return not csr.holds_counts(matrix)
    if is_differentiated_or_batched(matrix.storage.left) or is_differentiated_or_batched(
        matrix.storage.right
    ):
        raise ValueError("local_rows has scales that need a gradient; scale the sharded matrix")
    return matrix.storage.has_weights


def _entries(matrix: sp.csr_array | CompressedMatrix, weighted: bool) -> sp.coo_array:
    """Among weights, a compressed matrix's repeated entries stay apart, as a mean counts each."""
    if not isinstance(matrix, CompressedMatrix):
        return matrix.tocoo()
    if not weighted:
        return matrix.to_scipy().tocoo()
    edge_index, weights = matrix.storage.edge_list()
    columns, rows = edge_index.numpy()
    values = np.ones(len(rows)) if weights is None else weights.numpy(force=True)
    return sp.coo_array((values, (rows, columns)), shape=matrix.shape)


def _split(
    matrix: sp.coo_array, first: int, end: int
) -> tuple[sp.coo_array, sp.coo_array, np.ndarray, np.ndarray]:
    """The own columns; and the others without their empty rows and columns, and which those are."""
    far = (matrix.col < first) | (matrix.col >= end)
    rows, row = np.unique(matrix.row[far], return_inverse=True)
    needed, column = np.unique(matrix.col[far], return_inverse=True)
    remote = sp.coo_array((matrix.data[far], (row, column)), shape=(len(rows), len(needed)))
    places = matrix.row[~far], matrix.col[~far] - first
    own = sp.coo_array((matrix.data[~far], places), shape=(matrix.shape[0], end - first))
    return own, remote, rows, needed
