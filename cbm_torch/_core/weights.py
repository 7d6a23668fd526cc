"""Splits a weighted matrix into counts, which can be compressed, scales, and a diagonal."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from cbm_torch._compat.modes import outside_autograd
from cbm_torch._compat.native import ops
from cbm_torch._core.csr import holds_counts, with_diagonal
from cbm_torch._core.rows import Rows

# Weights count as left[i] · right[j] if they are this many roundings away from it, or fewer.
_ROUNDINGS = 8
# Subtracting a large term loses the small ones beside it, so uneven scales get an add-only plan.
_EVEN_SPREAD = 256
# Any weights on a forest can be factored, but with scales that may overflow.
_MAX_SPREAD = 1e12
# A diagonal weight up to this multiple of its scales becomes a count. Cliques need their loops.
_MOST_LOOPS = 4


class Factors(NamedTuple):
    """diag(left) (counts + diag(loops)) diag(right)."""

    counts: sp.csr_array
    left: Tensor | None = None
    right: Tensor | None = None
    uneven: bool = False
    loops: Tensor | None = None
    weighted: bool = False  # whether a count is part of one entry's weight, not so many entries


def factor(matrix: sp.csr_array, thorough: bool = True) -> Factors | None:
    """None if the weights have no structure that compression could use.

    Whole positive numbers are counts. Otherwise it looks for left[i] · right[j], and if it is to be
    thorough, for whole multiples of that beside any diagonal.
    """
    values = matrix.data
    if (values == 1).all():
        return Factors(_pattern(matrix))
    if holds_counts(matrix):
        return Factors(_with_values(matrix, values.astype(np.int64)))
    if (found := _rank_one(matrix, _pattern(matrix))) or not thorough:
        return found
    diagonal = matrix.diagonal() if matrix.shape[0] == matrix.shape[1] else np.zeros(0)
    if not diagonal.any():
        return _multiples(matrix)
    links = matrix - sp.diags_array(diagonal, dtype=diagonal.dtype)
    found = factor(links)
    return found and _with_loops(found, diagonal, _tolerance(matrix))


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


def symmetrized(factors: Factors) -> Factors:
    """For a symmetric matrix of symmetric counts, whose scales rounding has left a little apart."""
    if factors.left is None or factors.right is None:
        return factors
    with outside_autograd():
        # Each weight becomes the geometric mean of itself and its mirror image.
        sizes = (factors.left * factors.right).abs().sqrt()
        left, right = sizes.copysign(factors.left), sizes.copysign(factors.right)
    return factors._replace(left=left, right=right)


def has_few_repeats(counts: np.ndarray) -> bool:
    """Beyond that, a weight for each entry is quicker than counts."""
    return bool(counts.sum(dtype=np.float64) <= 2 * len(counts))


def is_uneven(scale: Tensor | None) -> bool:
    if scale is None or not scale.any():
        return False
    sizes = scale.detach()[scale != 0].abs()
    return bool(sizes.max() > _EVEN_SPREAD * sizes.min())


def _with_values(matrix: sp.csr_array, values: np.ndarray) -> sp.csr_array:
    return sp.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)


def _pattern(matrix: sp.csr_array) -> sp.csr_array:
    return _with_values(matrix, np.ones(len(matrix.data), np.int8))


def _tolerance(matrix: sp.csr_array) -> float:
    return _ROUNDINGS * float(np.finfo(np.float32 if matrix.dtype == np.float32 else float).eps)


def _multiples(matrix: sp.csr_array) -> Factors | None:
    with outside_autograd():
        values = torch.from_numpy(matrix.data.astype(np.float64))
        counts = ops.guess_counts(*Rows.of(matrix).fields, values).numpy()
    if not (len(counts) and has_few_repeats(counts)):
        return None
    shares = _with_values(matrix, values.numpy() / counts)
    found = _rank_one(shares, _with_values(matrix, counts), _tolerance(matrix))
    return found and found._replace(weighted=True)


def _with_loops(links: Factors, diagonal: np.ndarray, tolerance: float) -> Factors:
    loops = diagonal.astype(np.float64)
    if links.left is not None and links.right is not None:
        loops /= (links.left * links.right).numpy()
    whole = np.clip(loops.round(), 1, _MOST_LOOPS)
    is_count = np.abs(loops - whole) <= tolerance * whole
    counts = with_diagonal(links.counts, np.where(is_count, whole, 0).astype(np.int64))
    with outside_autograd():
        rest = torch.from_numpy(np.where(is_count, 0, loops))
    return links._replace(counts=counts, loops=rest if rest.any() else None, weighted=True)


def _rank_one(matrix: sp.csr_array, counts: sp.csr_array, tolerance: float = 0) -> Factors | None:
    tolerance = tolerance or _tolerance(matrix)
    with outside_autograd():
        values = torch.from_numpy(matrix.data.astype(np.float64))
        left, right, spread = ops.rank_one(*Rows.of(matrix).fields, values, tolerance)
    return Factors(counts, left, right, spread > _EVEN_SPREAD) if spread <= _MAX_SPREAD else None
