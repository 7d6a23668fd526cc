"""Shard files: a rank's rows of the renumbered matrix, saved with the nodes that they were."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
import xxhash
from torch import Tensor

from cbm_torch.construct import compress
from cbm_torch.distributed.build import shard
from cbm_torch.distributed.matrix import ShardedMatrix
from cbm_torch.distributed.ranks import Ranks
from cbm_torch.io import saved


def write_shards(
    matrix: sp.csr_array, ids: np.ndarray, part_of: np.ndarray, parts: int, folder: Path
) -> None:
    order = np.argsort(part_of, kind="stable")
    # So that shards of different cuts, or graphs, cannot be mixed unnoticed.
    digest = xxhash.xxh3_64()
    for array in (part_of, matrix.indptr, matrix.indices, matrix.data):
        digest.update(np.ascontiguousarray(array).data)
    folder.mkdir(exist_ok=True)
    ends = np.cumsum(np.bincount(part_of, minlength=parts))
    for part, nodes in enumerate(np.split(order, ends[:-1])):
        extras = {
            "nodes": nodes,
            "ids": ids[nodes],
            "cut": np.array([part, parts, digest.intdigest() >> 1]),
        }
        saved.write(compress(matrix[nodes][:, order], "none"), _path(folder, part), extras)


def load_shard(
    folder: str | os.PathLike[str], method: str = "auto", *, group: Any = None, **options: Any
) -> tuple[ShardedMatrix, Tensor, np.ndarray]:
    """Opens this rank's file from `cbm-torch partition`. All ranks must call it.

    Returns:
        The matrix; the indices of this rank's nodes in the whole graph, with which to pick its rows
        of the features; and their ids in the graph's file.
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
    matrix = shard(rows, method, group=group, **options)
    return matrix, torch.from_numpy(extras["nodes"]), extras["ids"]


def _path(folder: Path, part: int) -> Path:
    return folder / f"shard-{part}.safetensors"
