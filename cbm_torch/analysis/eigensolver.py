"""The rightmost eigenpairs of one operator, by LAPACK if it is small and otherwise by ARPACK.

ARPACK has two blind spots. It starts in the operator's range, and so skips an eigenvalue of 0: a
shift cures that. And one Krylov space holds one vector of each eigenspace, so it skips copies of a
repeated eigenvalue: they are sought in the complement of what has been found (Schur deflation, as
in Saad, "Numerical Methods for Large Eigenvalue Problems").
"""

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import orth
from scipy.sparse import linalg

from cbm_torch.analysis import common

EPSILON = float(np.finfo(np.float64).eps)
DENSE_SIZE = 300
# Up to here a dense solver takes seconds, which is better than giving up.
_RESCUE_SIZE = 2000
_KRYLOV_SIZE = 40
# Older releases of SciPy take no seed for the vectors that ARPACK restarts from.
_SEED = {"rng": 0} if "rng" in inspect.signature(linalg.eigs).parameters else {}


class Pairs(NamedTuple):
    """Eigenvalues, and their vectors as columns."""

    values: np.ndarray
    vectors: np.ndarray

    def rightmost(self, k: int) -> "Pairs":
        order = np.lexsort((-self.values.imag, -self.values.real))[:k]
        return Pairs(self.values[order], self.vectors[:, order])


class Limits(NamedTuple):
    tol: float
    max_iter: int


class Problem(NamedTuple):
    operator: linalg.LinearOperator
    symmetric: bool
    radius: float  # no eigenvalue's modulus is more than half as large again
    nonnegative: bool


def rightmost(problem: Problem, k: int, limits: Limits) -> Pairs:
    """The k pairs with the largest real parts, or all if there are fewer."""
    size = problem.operator.shape[0]
    if problem.radius == 0:
        return Pairs(np.zeros(min(k, size)), np.eye(size, min(k, size)))
    if size > max(DENSE_SIZE, 5 * (k + 3)):
        # After this many restarts, the dense solver would have been as quick.
        patience = size // 8
        if size > _RESCUE_SIZE or limits.max_iter < patience:
            return _iterative(problem, k, limits)
        with suppress(common.ConvergenceError):
            return _iterative(problem, k, limits._replace(max_iter=patience))
    return _dense(problem.operator @ np.eye(size), problem.symmetric).rightmost(k)


def symmetric_radius(operator: linalg.LinearOperator) -> float:
    """The 2-norm of a symmetric operator, a little short, by power steps."""
    x, norm = np.random.default_rng(0).random(operator.shape[0]), 1.0
    x /= np.linalg.norm(x)
    for _ in range(24):
        x = operator @ (x / norm)
        largest = np.abs(x).max()
        if largest == 0:
            return 0.0
        norm = float(largest * np.linalg.norm(x / largest))
    return norm


def _dense(matrix: np.ndarray, symmetric: bool) -> Pairs:
    return Pairs(*np.linalg.eigh(matrix)) if symmetric else Pairs(*np.linalg.eig(matrix))


def _iterative(problem: Problem, k: int, limits: Limits) -> Pairs:
    operator, rng = problem.operator / problem.radius, np.random.default_rng(0)
    size = operator.shape[0]

    def shifted(x: np.ndarray) -> np.ndarray:
        return operator @ x + 2 * x

    def solve(multiply: Callable[[np.ndarray], np.ndarray], count: int, tol: float) -> Pairs:
        start = rng.random(size)
        values, vectors = _arpack(multiply, start, problem.symmetric, count, tol, limits)
        return Pairs(values - 2, vectors).rightmost(count)

    def outside(x: np.ndarray) -> np.ndarray:
        x = shifted(x - basis @ (basis.T @ x))
        return x - basis @ (basis.T @ x)

    # A positive start cannot miss the Perron root. After the shift, ARPACK's tolerance is relative
    # to the radius, so the eigenvalues further in need a finer one.
    only_perron = k == 1 and problem.nonnegative
    fine = max(limits.tol * (1e-2 if only_perron else 1e-4), EPSILON)
    found = solve(shifted, k, fine)
    basis = _real_basis(found.vectors)
    for _ in range(0 if only_perron else 2 * k):
        last = found.values[-1].real
        # The next eigenvalue may lie in a cluster, so it is resolved only as far as it matters.
        for tol in (*(rough for rough in (1e-4, 1e-6, 1e-9) if rough > fine), fine):
            rival = solve(outside, 1, tol)
            if rival.values[0].real + 30 * tol < last:
                break
        if rival.values[0].real <= last + 30 * fine:
            break
        basis = np.linalg.qr(np.hstack([basis, _real_basis(rival.vectors)]))[0]
        values, vectors = _dense(basis.T @ (operator @ basis), problem.symmetric)
        found = Pairs(values, basis @ vectors).rightmost(k)
    return Pairs(problem.radius * found.values, found.vectors)


def _real_basis(vectors: np.ndarray) -> np.ndarray:
    return orth(np.hstack([vectors.real, vectors.imag]), rcond=1e-10)


def _arpack(
    multiply: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    symmetric: bool,
    k: int,
    tol: float,
    limits: Limits,
) -> Pairs:
    last = start.copy()  # ARPACK keeps no iterate when it fails, so note what it last multiplied

    def watched(x: np.ndarray) -> np.ndarray:
        last[:] = x.ravel()
        return multiply(x.ravel())

    size = len(start)
    operator = linalg.LinearOperator((size, size), watched, dtype=np.float64)
    solver, which = (linalg.eigsh, "LA") if symmetric else (linalg.eigs, "LR")
    options = {"which": which, "v0": start, "tol": tol, "maxiter": limits.max_iter, **_SEED}
    try:
        values, vectors = solver(operator, k, ncv=min(size, _KRYLOV_SIZE + 3 * k), **options)
    except linalg.ArpackError as error:
        last /= np.linalg.norm(last)
        image = multiply(last)
        residual = float(np.linalg.norm(image - (last @ image) * last))
        raise common.not_converged("ARPACK", residual, limits.tol, torch.tensor(last)) from error
    # Of a conjugate pair that k cuts in two, the upper half is wanted.
    lone = (values.imag < 0) & ~np.isin(values.conj(), values)
    return Pairs(np.where(lone, values.conj(), values), np.where(lone, vectors.conj(), vectors))
