"""Splits a weighted matrix into what can be compressed, its counts, and scales."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from cbm_torch._compat.modes import lasting_tensors
from cbm_torch._compat.native import ops
from cbm_torch._core.csr import holds_counts
from cbm_torch._core.rows import Rows

# Weights count as left[i] · right[j] if they are this many roundings away from it, or fewer.
_ROUNDINGS = 8
# Subtracting a large term loses the small ones beside it, so uneven scales get an add-only plan.
_EVEN_SPREAD = 256
# Any weights on a forest can be factored, but with scales that may overflow.
_MAX_SPREAD = 1e12


class WeightsError(ValueError):
    """The weights are neither counts nor products of scales."""


class Factors(NamedTuple):
    """diag(left) counts diag(right)."""

    counts: sp.csr_array
    left: Tensor | None = None
    right: Tensor | None = None
    uneven: bool = False


def factor(matrix: sp.csr_array) -> Factors | None:
    """Whole positive numbers are counts. Other values must be of the form left[i] · right[j]."""
    values = matrix.data
    if (values == 1).all():
        return Factors(_with_values(matrix, np.ones(len(values), np.int8)))
    if holds_counts(matrix):
        return Factors(_with_values(matrix, values.astype(np.int64)))
    return _rank_one(matrix, _with_values(matrix, np.ones(len(values), np.int8)))


def factor_edges(counts: sp.csr_array, edges: np.ndarray, weights: np.ndarray) -> Factors | None:
    """Scales that give each edge (row, column) its weight. Edges still count as they did."""
    if weights.shape != edges[0].shape or weights.dtype.kind != "f":
        return None
    if weights.itemsize < 4:
        weights = weights.astype(np.float32)
    summed = sp.coo_array((weights, tuple(edges)), shape=counts.shape).tocsr()
    summed.data /= counts.data
    if counts.nnz < len(weights):
        # The copies of a repeated edge share one cell, and so one weight.
        slack = _ROUNDINGS * np.finfo(weights.dtype).eps
        if not np.allclose(summed[edges[0], edges[1]], weights, rtol=slack, atol=0):
            return None
    return _rank_one(summed, counts)


def is_uneven(scale: Tensor | None) -> bool:
    if scale is None or not scale.any():
        return False
    sizes = scale.detach()[scale != 0].abs()
    return bool(sizes.max() > _EVEN_SPREAD * sizes.min())


def _with_values(matrix: sp.csr_array, values: np.ndarray) -> sp.csr_array:
    return sp.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)


def _rank_one(matrix: sp.csr_array, counts: sp.csr_array) -> Factors | None:
    precision = np.float32 if matrix.dtype == np.float32 else np.float64
    tolerance = _ROUNDINGS * float(np.finfo(precision).eps)
    with lasting_tensors():
        values = torch.from_numpy(matrix.data.astype(np.float64))
        left, right, spread = ops.rank_one(*Rows.of(matrix).fields, values, tolerance)
    return Factors(counts, left, right, spread > _EVEN_SPREAD) if spread <= _MAX_SPREAD else None
