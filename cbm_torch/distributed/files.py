"""Shard files: a rank's rows of the renumbered matrix, saved with the nodes that they were."""

import os
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import torch
import torch.distributed as dist
import xxhash
from torch import Tensor

from cbm_torch._core import csr
from cbm_torch._core.recipe import UNCOMPRESSED
from cbm_torch._matrices.build import from_cells
from cbm_torch.distributed.build import shard
from cbm_torch.distributed.matrix import ShardedMatrix
from cbm_torch.distributed.ranks import Ranks
from cbm_torch.io import saved
from cbm_torch.matrix import CompressedMatrix


def write_shards(
    matrix: sp.csr_array, ids: np.ndarray, part_of: np.ndarray, parts: int, folder: Path
) -> None:
    order = np.argsort(part_of, kind="stable")
    # So that shards of different cuts, or graphs, cannot be mixed unnoticed.
    digest = xxhash.xxh3_64()
    for array in (part_of, matrix.indptr, matrix.indices, matrix.data):
        digest.update(np.ascontiguousarray(array).data)
    # A part may hold only whole numbers, which are weights all the same if others are not.
    weighted = not csr.holds_counts(matrix)
    folder.mkdir(exist_ok=True)
    ends = np.cumsum(np.bincount(part_of, minlength=parts))
    for part, nodes in enumerate(np.split(order, ends[:-1])):
        extras = {
            "nodes": nodes,
            "ids": ids[nodes],
            "cut": np.array([part, parts, digest.intdigest() >> 1]),
        }
        rows = from_cells(csr.to_csr(matrix[nodes][:, order]), UNCOMPRESSED, weighted=weighted)
        saved.write(CompressedMatrix(rows), _path(folder, part), extras)


def load_shard(
    folder: str | os.PathLike[str],
    method: str = "auto",
    *,
    local_columns: int | None = None,
    group: "dist.ProcessGroup | None" = None,
    subtract: bool | None = None,
    progress: bool | None = None,
    **options: int,
) -> tuple[ShardedMatrix, Tensor, np.ndarray]:
    """Opens this rank's file from `cbm-torch partition`. All ranks must call it.

    Args:
        folder: holds a shard for each rank.
        method, local_columns, group, subtract, progress, options: as in `shard`.

    Returns:
        The matrix; the indices of this rank's nodes in the whole graph, with which to pick its rows
        of the features; and their ids in the graph's file.

    >>> from cbm_torch.cli import main  # the `cbm-torch` command
    >>> np.savetxt("links.txt", [[10, 20], [20, 30]], fmt="%d")
    >>> main(["partition", "links.txt", "-n", "1", "-o", "shards"])  # doctest: +ELLIPSIS
    shards: 1 shards ...
    >>> import torch.distributed as dist
    >>> dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    >>> A, nodes, ids = cbm.distributed.load_shard("shards")
    >>> A.shape, nodes.tolist(), ids.tolist()
    ((3, 3), [0, 1, 2], [10, 20, 30])
    >>> dist.destroy_process_group()
    """
    ranks = Ranks(group)
    with ranks.together() as facts:
        path = _path(Path(folder), ranks.rank)
        rows, extras = saved.read(path)
        if "cut" not in extras:
            raise ValueError(f"{path} is no shard; make shards with `cbm-torch partition`")
        part, parts, facts["which cut their shards are from"] = extras["cut"].tolist()
        if (part, parts) != (ranks.rank, ranks.size):
            raise ValueError(f"rank {ranks.rank} of {ranks.size} was given shard {part} of {parts}")
    matrix = shard(
        rows,
        method,
        group=group,
        subtract=subtract,
        progress=progress,
        local_columns=local_columns,
        **options,
    )
    return matrix, torch.from_numpy(extras["nodes"]), extras["ids"]


def _path(folder: Path, part: int) -> Path:
    return folder / f"shard-{part}.safetensors"
