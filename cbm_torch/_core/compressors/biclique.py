"""Bicliques and a residual: one level of shared sums. The plan only adds.

From Francisco et al., "Graph Compression for Adjacency-Matrix Multiplication". As there, a square
matrix is mined as if every node had a self loop, so that cliques count; csrc/compress/loops.h
takes those loops out again.
"""

import numpy as np
import scipy.sparse as sp
import torch

from cbm_torch._compat.native import ops
from cbm_torch._core.compressors.none import none
from cbm_torch._core.compressors.virtual import share_sums
from cbm_torch._core.csr import with_diagonal
from cbm_torch._core.plan import Plan
from cbm_torch._core.rows import Rows


def biclique(rows: Rows, subtract: bool, *, min_gain: int = 1) -> Plan:
    """A biclique is kept only if it saves at least `min_gain` entries."""
    return _mine_both_ways(rows, min_gain)[0]


def _mine_both_ways(rows: Rows, min_gain: int) -> tuple[Plan, Plan]:
    """The better plan, and the plan of the bicliques that it was made from."""
    plain = _mined(rows, min_gain)
    matrix = rows.to_csr()
    if matrix.shape[0] != matrix.shape[1] or matrix.diagonal().all():
        return plain, plain
    spurious = torch.from_numpy(np.flatnonzero(matrix.diagonal() == 0).astype(np.int32))
    looped = _mined(Rows.of(with_diagonal(matrix, 1), rows.progress), min_gain)
    monitor = rows.progress.begin("taking out self loops")
    indptr, terms, parent = ops.without_loops(*looped.fields, spurious, monitor)
    # Without cliques the loops gain nothing, and they make equal rows differ.
    if len(terms) >= plain.entries:
        return plain, plain
    return Plan(indptr, terms, parent, rows.columns), looped


def _mined(rows: Rows, min_gain: int) -> Plan:
    return share_sums(rows, none(rows, False), min_gain, nested=False)


def find_bicliques(rows: Rows, min_gain: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """The rows and the columns of each biclique, the largest first."""
    plan = _mine_both_ways(rows, min_gain)[1]
    indptr, terms, _ = plan.arrays
    shape = plan.sums + plan.rows, plan.columns + plan.sums
    lists = sp.csr_array((np.ones(len(terms), bool), terms, indptr), shape=shape)
    users = lists[plan.sums :, plan.columns :].tocsc()
    sources = np.split(users.indices.astype(np.int64), users.indptr[1:])[:-1]
    targets = np.split(terms[: indptr[plan.sums]].astype(np.int64), indptr[1 : plan.sums + 1])[:-1]
    found = zip(sources, targets, strict=True)
    return sorted(found, key=lambda pair: -len(pair[0]) * len(pair[1]))
