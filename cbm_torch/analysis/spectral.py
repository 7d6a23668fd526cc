"""Eigenvectors and singular vectors, by SciPy's solvers on the compressed product."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse import linalg
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from cbm_torch.analysis import common
from cbm_torch.analysis.virtual_graph import VirtualGraph
from cbm_torch.matrix import CompressedMatrix

# A block with a few vectors to spare converges even where the wanted eigenvalues have close rivals.
_SPARE_VECTORS = 3


def eigenvectors(
    A: CompressedMatrix, k: int = 1, tol: float = 1e-10, *, max_iter: int = 1000
) -> tuple[Tensor, Tensor]:
    """The k eigenvalues with the largest real parts, largest first, and their vectors as columns.

    They are float64 if A is symmetric, and complex128 otherwise.
    """
    A = _checked(A, k, tol, max_iter, square=True)
    symmetric = _is_symmetric(A)
    if _is_tiny(A, k):
        values, vectors = (np.linalg.eigh if symmetric else np.linalg.eig)(_dense(A))
    elif _is_zero(A):
        values, vectors = np.zeros(k), np.eye(A.shape[0], k)
    elif not symmetric and _has_no_cycle(A):
        raise ValueError("A has no cycle, so its eigenvalues are all 0; see singular_vectors")
    else:
        solver, which = (linalg.eigsh, "LA") if symmetric else (linalg.eigs, "LR")
        values, vectors = _arpack(solver, A.to_linear_operator(), k, tol, max_iter, which=which)
    order, dtype = np.argsort(-values.real, kind="stable")[:k], float if symmetric else complex
    return _tensor(values[order].astype(dtype)), _tensor(vectors[:, order].astype(dtype))


def singular_vectors(
    A: CompressedMatrix, k: int = 1, tol: float = 1e-10, *, max_iter: int = 1000
) -> tuple[Tensor, Tensor, Tensor]:
    """(U, s, V) for the k largest singular values, largest first: A V = U diag(s). Any shape."""
    A = _checked(A, k, tol, max_iter, square=False)
    if A.shape[0] < A.shape[1]:
        return singular_vectors(A.T, k, tol, max_iter=max_iter)[::-1]
    operator = A.to_linear_operator()
    if _is_tiny(A, k):
        basis = np.eye(A.shape[1])
    elif _is_zero(A):
        basis = np.eye(A.shape[1], k)
    else:
        basis = np.linalg.qr(_arpack(linalg.eigsh, operator.T @ operator, k, tol, max_iter)[1])[0]
    left, values, rotation = np.linalg.svd(operator @ basis, full_matrices=False)
    return _tensor(left[:, :k]), _tensor(values[:k]), _tensor(basis @ rotation[:k].T)


def laplacian_eigenvectors(
    A: CompressedMatrix, k: int = 2, tol: float = 1e-8, *, max_iter: int = 5000
) -> tuple[Tensor, Tensor]:
    """The k smallest eigenvalues of D - A, smallest first, and their vectors as columns.

    A must be symmetric. `tol` bounds each residual, relative to the largest degree.
    """
    A = _checked(A, k, tol, max_iter, square=True)
    if not _is_symmetric(A):
        raise ValueError("A must be symmetric to have a Laplacian; compress matrix + matrix.T")
    degrees = common.links(A)._weighted_row_sums().numpy()
    if _is_tiny(A, k):
        values, vectors = np.linalg.eigh(np.diag(degrees) - _dense(A))
        return _tensor(values[:k]), _tensor(vectors[:, :k])
    laplacian = linalg.aslinearoperator(sp.diags_array(degrees)) - A.to_linear_operator()
    size = degrees.max() or 1.0
    jacobi = sp.diags_array(size / np.where(degrees > 0, degrees, size))
    # Unlike Lanczos, a block method finds every copy of the 0 that each component contributes.
    block = np.random.default_rng(0).standard_normal((len(degrees), k + _SPARE_VECTORS))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it warns of the spare vectors too; the check is below
        values, vectors = linalg.lobpcg(
            laplacian / size, block, M=jacobi, tol=tol / 2, maxiter=max_iter, largest=False
        )
    order = np.argsort(values)[:k]
    values, vectors = size * values[order], vectors[:, order]
    residual = np.linalg.norm(laplacian @ vectors - vectors * values, axis=0).max() / size
    found = _tensor(values), _tensor(vectors)
    if not residual <= tol:
        raise common.not_converged("LOBPCG", residual, tol, found)
    return found


def _arpack(
    solver: Callable[..., Any], operator: Any, k: int, tol: float, max_iter: int, **options: Any
) -> Any:
    start = np.random.default_rng(0).random(operator.shape[0])
    last = start.copy()  # ARPACK keeps no iterate when it fails, so note what it last multiplied

    def multiply(x: np.ndarray) -> np.ndarray:
        last[:] = x.ravel()
        return operator @ x

    watched = linalg.LinearOperator(operator.shape, multiply, dtype=np.float64)
    try:
        return solver(watched, k, v0=start, tol=tol, maxiter=max_iter, **options)
    except linalg.ArpackError as error:
        last /= np.linalg.norm(last)
        image = operator @ last
        residual = float(np.linalg.norm(image - (last @ image) * last))
        raise common.not_converged("ARPACK", residual, tol, _tensor(last)) from error


def _checked(A: Any, k: int, tol: float, max_iter: int, square: bool) -> CompressedMatrix:
    A = common.constant(A, square)
    common.check_limits(tol, max_iter)
    common.check_count(k, "k", 1)
    if k > min(A.shape):
        raise ValueError(f"k must be at most {min(A.shape)}, the matrix's size, not {k}")
    return A


def _is_symmetric(A: CompressedMatrix) -> bool:
    if not (A._structure.symmetric and A._is_scaled):
        return A._structure.symmetric
    # Scales may differ by a factor in each component, so a random vector decides.
    x = torch.from_numpy(np.random.default_rng(0).random(A.shape[0]))
    there, back = A @ x, A.T @ x
    return bool((there - back).norm() <= 1e-12 * there.norm())


def _is_tiny(A: CompressedMatrix, k: int) -> bool:
    """Iterative solvers need room for several times k vectors."""
    return min(A.shape) <= 5 * (k + _SPARE_VECTORS)


def _is_zero(A: CompressedMatrix) -> bool:
    return not (A @ torch.from_numpy(np.random.default_rng(0).random(A.shape[1]))).any()


def _has_no_cycle(A: CompressedMatrix) -> bool:
    """ARPACK would find values near such a matrix's spectrum that are far from being in it."""
    graph = VirtualGraph(A).edges
    return (
        connected_components(graph, connection="strong")[0] == graph.shape[0]
        and not graph.diagonal().any()
    )


def _dense(A: CompressedMatrix) -> np.ndarray:
    return (A @ torch.eye(A.shape[1], dtype=torch.float64)).numpy()


def _tensor(array: np.ndarray) -> Tensor:
    return torch.from_numpy(np.array(array, order="C"))
