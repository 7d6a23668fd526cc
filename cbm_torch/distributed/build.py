"""Joins the ranks' rows into a sharded matrix, and works out who needs which rows of x."""

import itertools
import operator

import numpy as np
import scipy.sparse as sp
import torch
import torch.distributed as dist

from cbm_torch._core import csr
from cbm_torch._core.types import MatrixLike
from cbm_torch.construct import compress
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
        local_rows: this rank's consecutive rows, with all columns, as counts. There may be none.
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
        local, outer = (
            compress(part, method, subtract=subtract, progress=progress, **options).storage
            for part in (own, remote)
        )
    receiving = np.diff(np.searchsorted(needed, starts)).tolist()
    one_each = [1] * ranks.size
    sending = ranks.swap(torch.tensor(receiving), one_each, one_each)().tolist()
    shared = ranks.swap(torch.from_numpy(needed).long(), receiving, sending)() - starts[ranks.rank]
    boundary = Boundary(outer, torch.from_numpy(rows).long(), shared, sending, receiving)
    return ShardedMatrix(ShardedStorage(ranks, shape, local, boundary))


def _split(
    matrix: sp.csr_array, first: int, end: int
) -> tuple[sp.csr_array, sp.csr_array, np.ndarray, np.ndarray]:
    """The own columns; and the others without their empty rows and columns, and which those are."""
    places = np.flatnonzero((matrix.indices < first) | (matrix.indices >= end))
    rows, row = np.unique(np.searchsorted(matrix.indptr, places, "right") - 1, return_inverse=True)
    needed, column = np.unique(matrix.indices[places], return_inverse=True)
    remote = sp.csr_array((matrix.data[places], (row, column)), shape=(len(rows), len(needed)))
    return matrix[:, first:end], remote, rows, needed
