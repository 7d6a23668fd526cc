"""Cuts a graph into parts of equal work that need few of each other's rows."""

from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cbm_torch._core import csr
from cbm_torch._core.compressors import cost
from cbm_torch.construct import compress


class Partition(NamedTuple):
    part_of: np.ndarray  # for each node
    method: str
    work: list[int]  # of each part, by the cost model
    boundary: int  # the rows of x that one product sends, over all ranks


def partition(matrix: sp.csr_array, parts: int, method: str = "auto") -> Partition:
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"only a square matrix can be partitioned, not one of shape {matrix.shape}"
        )
    has_metis = find_spec("pymetis") is not None
    if method == "metis" and not has_metis:
        raise ValueError("METIS needs the package pymetis: pip install pymetis")
    pattern = sp.csr_array(matrix != 0)
    # A row's work is what is left of it after compression.
    plan = compress(pattern).storage.structure.plan
    work = np.diff(plan.arrays[0][plan.sums :]) + int(cost.floor(1, 1))
    graph = csr.undirected(pattern)

    # The given order often follows the graph's structure, and is then hard to beat.
    candidates = [("plain", _in_order(np.arange(len(work)), work, parts))]
    if 1 < parts < len(work) and graph.nnz > 0:
        if method == "metis":
            candidates.clear()
        else:
            candidates.append(("plain", _in_order(reverse_cuthill_mckee(graph, True), work, parts)))
        if method != "plain" and has_metis:
            candidates.append(("metis", _metis(graph, work, parts)))
    found = [
        Partition(
            part_of,
            name,
            np.bincount(part_of, work, parts).astype(int).tolist(),
            _boundary(pattern, part_of, parts),
        )
        for name, part_of in candidates
    ]
    return min(found, key=lambda one: one.boundary)


def _in_order(order: np.ndarray, work: np.ndarray, parts: int) -> np.ndarray:
    part_of = np.empty(len(order), np.int64)
    part_of[order] = (np.cumsum(work[order]) - work[order]) * parts // max(1, work.sum())
    return part_of


def _metis(graph: sp.csr_array, work: np.ndarray, parts: int) -> np.ndarray:
    import pymetis

    kind = pymetis.zero_copy_dtype()
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(kind), graph.indices.astype(kind))
    return np.asarray(pymetis.part_graph(parts, adjacency, vweights=work.astype(kind))[1], np.int64)


def _boundary(pattern: sp.csr_array, part_of: np.ndarray, parts: int) -> int:
    reader = np.repeat(part_of, np.diff(pattern.indptr))
    remote = reader != part_of[pattern.indices]
    return len(np.unique(pattern.indices[remote].astype(np.int64) * parts + reader[remote]))
