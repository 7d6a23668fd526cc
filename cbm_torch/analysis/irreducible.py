"""The rightmost eigenpairs of one strong component.

Even here a small residual proves little if the left and right vectors are nearly orthogonal. A
diagonal similarity that makes all row sums equal cures that for the Perron root, which is then that
sum. It comes from Noda, "Note on the computation of the maximal eigenvalue of a non-negative
irreducible matrix".
"""

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse import csgraph, linalg

from cbm_torch.analysis import common
from cbm_torch.analysis.eigensolver import EPSILON, Limits, Pairs, Problem, rightmost

# The cosine between the left and right Perron vectors below which the root is in doubt.
_LEAST_OVERLAP = 1e-3
# A block is cheap to factorise if it has this few nodes, or is little more than a cycle.
_FACTOR_SIZE, _FACTOR_DEGREE = 5000, 2


def component_pairs(
    block: sp.csr_array, operator: linalg.LinearOperator, radius: float, k: int, limits: Limits
) -> Pairs:
    """`operator` multiplies by `block`, and `radius` bounds its eigenvalues."""
    size = block.shape[0]
    if block.nnz == size:
        return _cycle(block, k)
    problem = Problem(operator, (block != block.T).nnz == 0, radius, block.data.min() > 0)
    if problem.symmetric or not problem.nonnegative:
        return rightmost(problem, k, limits)
    try:
        found = rightmost(problem, k, limits)
        left = rightmost(problem._replace(operator=linalg.aslinearoperator(block.T)), 1, limits)
        if abs(left.vectors[:, 0] @ found.vectors[:, 0]) >= _LEAST_OVERLAP:
            return found
    except common.ConvergenceError:
        if size > _FACTOR_SIZE and block.nnz > _FACTOR_DEGREE * size:
            raise
    balanced, logs, root = _balanced(block, limits)
    if k == 1:
        return Pairs(np.array([root]), _exponential(logs)[:, None])
    found = rightmost(Problem(linalg.aslinearoperator(balanced), False, root, True), k, limits)
    return Pairs(found.values, found.vectors * _exponential(logs)[:, None])


def _cycle(block: sp.csr_array, k: int) -> Pairs:
    """In closed form: the eigenvalues crowd on a circle, where ARPACK cannot tell them apart."""
    size = block.shape[0]
    path = csgraph.breadth_first_order(block, 0, return_predecessors=False)
    weights = block.data[path]
    logs = np.log(np.abs(weights))
    half_turns = np.arange((weights < 0).sum() % 2, size + 1, 2)
    inner = half_turns[(half_turns > 0) & (half_turns < size)]
    half_turns = np.concatenate([half_turns, -inner])
    angles = np.pi / size * half_turns[np.argsort(np.abs(half_turns), kind="stable")[:k]]
    # Along the path, x[next] = value · x / weight.
    moduli = _exponential(np.append(0, np.cumsum(logs.mean() - logs)[:-1]))
    signs = np.append(1, np.cumprod(np.sign(weights))[:-1])
    vectors = np.empty((size, len(angles)), complex)
    vectors[path] = (signs * moduli)[:, None] * np.exp(1j * np.outer(np.arange(size), angles))
    turns = np.where(np.isclose(angles, np.pi, rtol=4 * EPSILON, atol=0), -1, np.exp(1j * angles))
    return Pairs(np.exp(logs.mean()) * turns, vectors)


def _balanced(block: sp.csr_array, limits: Limits) -> tuple[sp.csr_array, np.ndarray, float]:
    """D⁻¹ block D with equal row sums, the logarithms of D, and that sum."""
    size = block.shape[0]
    balanced, logs = block.copy(), np.zeros(size)
    rows = np.repeat(np.arange(size), np.diff(block.indptr))
    for _ in range(limits.max_iter):
        sums = balanced.sum(1)
        # The Perron root lies between the least and the greatest row sum.
        spread = float(1 - sums.min() / sums.max())
        if spread <= max(limits.tol / 100, 256 * EPSILON):
            return balanced, logs, float(sums.mean())
        shifted = (1 + 64 * EPSILON) * sp.eye_array(size) - balanced / sums.max()
        # Without row exchanges, an M-matrix gives even the tiny entries to full accuracy.
        factors = linalg.splu(sp.csc_array(shifted), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
        step = np.abs(factors.solve(np.ones(size)))
        balanced.data *= step[block.indices] / step[rows]
        logs += np.log(step / step.max())
    last = torch.from_numpy(_exponential(logs))
    raise common.not_converged("Noda's iteration", spread, limits.tol, last)


def _exponential(logs: np.ndarray) -> np.ndarray:
    return np.exp(logs - logs.max())
