"""The statistics of a compressed matrix, as a value."""

from dataclasses import dataclass

import numpy as np

from cbm_torch._compat.native import ops
from cbm_torch._core.compressors.cost import expected_gain
from cbm_torch._core.plan import NO_PARENT, Plan


@dataclass(frozen=True)
class Report:
    """Attributes:
        method: the method that made the plan; for "auto", the one that it chose.
        nnz: the entries before compression.
        entries: the terms of the plan.
        shared_sums: how many sums the plan computes for rows to share.
        depth: the most parents and shared sums between a row and an input.
        nbytes: the matrix's size in bytes.
        subtracts: whether any term is subtracted.
        expected_gain: over the same kernel on the uncompressed matrix, by the cost model.

    >>> report = cbm.compress(torch.ones(100, 100), "cbm").report()
    >>> report.nnz, report.entries
    (10000, 100)
    """

    method: str
    nnz: int
    entries: int
    shared_sums: int
    depth: int
    nbytes: int
    subtracts: bool
    expected_gain: float


def describe(plan: Plan, method: str, nnz: int, nbytes: int) -> Report:
    if method == "auto" and plan.sums:
        method = "hybrid" if plan.subtracts or _extends_a_parent(plan) else "virtual"
    elif method == "auto":
        method = "cbm" if plan.links else "none"
    depth = ops.depth(*plan.fields)
    gain = expected_gain(plan, nnz)
    return Report(method, nnz, plan.entries, plan.sums, depth, nbytes, plan.subtracts, gain)


def _extends_a_parent(plan: Plan) -> bool:
    """Whether a row is more than a copy of its parent, which is all that "virtual" allows."""
    indptr, _, parent = plan.arrays
    return bool(np.diff(indptr[plan.sums :])[parent != NO_PARENT].any())
