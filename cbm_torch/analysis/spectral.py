"""Eigenvectors and singular vectors, by SciPy's solvers on the compressed product.

Every vector has length 1, and its first entry of the largest modulus is real and positive.
"""

import warnings

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse import linalg
from torch import Tensor

from cbm_torch.analysis import common
from cbm_torch.analysis.condensation import Condensation
from cbm_torch.analysis.eigensolver import EPSILON, Limits, Problem, rightmost, symmetric_radius
from cbm_torch.matrix import CompressedMatrix

# A block with a few vectors to spare converges even where the wanted eigenvalues have close rivals.
_SPARE_VECTORS = 3
# Moduli this close count as equal, so that rounding does not choose a vector's sign.
_TIE = 1e-6


def eigenvectors(
    A: common.Links, k: int = 1, tol: float = 1e-10, *, max_iter: int = 1000
) -> tuple[Tensor, Tensor]:
    """The k eigenvalues with the largest real parts, largest first, and their vectors as columns.

    They are float64 if A is symmetric, and complex128 otherwise. Each vector has length 1, and its
    first entry of the largest modulus is positive. Unless a weight or scale is negative, the first
    vector has no negative entry.

    Args:
        A: a square matrix.
        k: how many to find.
        tol: bounds each residual, relative to the norm of A.
        max_iter: after this many steps, ConvergenceError is raised.

    Returns:
        Values of shape [k], and vectors of shape [nodes, k].

    >>> cbm.eigenvectors(cbm.compress(torch.ones(4, 4)))[1].T
    tensor([[0.5000, 0.5000, 0.5000, 0.5000]], dtype=torch.float64)
    """
    A, unit = _checked(A, k, tol, max_iter, square=True)
    operator, limits = A.to_linear_operator(), Limits(float(tol), max_iter)
    if _is_symmetric(A):
        norm = symmetric_radius(operator)
        values, vectors = rightmost(
            Problem(operator, True, norm, common.is_nonnegative(A)), k, limits
        )
        if common.is_nonnegative(A):
            vectors = _with_perron_first(vectors)
    else:
        components, norm = Condensation(A, k, limits), _largest_row_sum(A)
        if norm and not (components.has_cycle or _is_tiny(A, k) or _has_unscaled_cycle(A)):
            raise ValueError("A has no cycle, so its eigenvalues are all 0; see singular_vectors")
        values, vectors = components.rightmost()
        vectors = vectors / np.abs(vectors).max(0)
        vectors /= np.linalg.norm(vectors, axis=0)
    vectors = vectors * _phases(vectors)
    found = _tensor(unit * values), _tensor(vectors)
    _check_residuals("The eigensolver", operator @ vectors - vectors * values, norm, tol, found)
    return found


def singular_vectors(
    A: common.Links, k: int = 1, tol: float = 1e-10, *, max_iter: int = 1000
) -> tuple[Tensor, Tensor, Tensor]:
    """(U, s, V) for the k largest singular values, largest first: A V = U diag(s). Any shape.

    The columns of V are signed like eigenvectors. Unless a weight or scale is negative, the first
    columns of U and V have no negative entry.

    Args:
        A: of shape [rows, columns].
        k: how many to find.
        tol: bounds each residual of AᵀA, relative to its norm.
        max_iter: after this many steps, ConvergenceError is raised.

    Returns:
        U of shape [rows, k], s of shape [k] and V of shape [columns, k], in float64.

    >>> cbm.singular_vectors(cbm.compress(torch.ones(4, 9)))[1].round(decimals=6)
    tensor([6.], dtype=torch.float64)
    """
    A, unit = _checked(A, k, tol, max_iter, square=False)
    is_wide = A.shape[0] < A.shape[1]
    tall = (A.T if is_wide else A).to_linear_operator()
    gram = tall.T @ tall
    problem = Problem(gram, True, symmetric_radius(gram), common.is_nonnegative(A))
    if _is_tiny(A, k):
        basis = np.eye(min(A.shape))
    else:
        basis = np.linalg.qr(rightmost(problem, k, Limits(float(tol), max_iter)).vectors)[0]
    left, values, rotation = np.linalg.svd(tall @ basis, full_matrices=False)
    left, values, right = left[:, :k], values[:k], basis @ rotation[:k].T
    if problem.nonnegative:
        sign = 1 if np.abs(right[:, 0]) @ right[:, 0] >= 0 else -1
        left, right = _with_perron_first(left, sign), _with_perron_first(right, sign)
    errors = tall.T @ (left * values) - right * values**2
    if is_wide:
        left, right = right, left
    signs = _phases(right)
    found = _tensor(left * signs), _tensor(unit * values), _tensor(right * signs)
    _check_residuals("The singular value solver", errors, problem.radius, tol, found)
    return found


def laplacian_eigenvectors(
    A: common.Links, k: int = 2, tol: float = 1e-8, *, max_iter: int = 5000
) -> tuple[Tensor, Tensor]:
    """The k smallest eigenvalues of D - A, smallest first, and their vectors as columns.

    D holds the row sums of A on its diagonal.

    Args:
        A: a symmetric matrix.
        k: how many to find.
        tol: bounds each residual, relative to the largest degree.
        max_iter: after this many steps, ConvergenceError is raised.

    Returns:
        Values of shape [k], and vectors of shape [nodes, k], in float64.

    >>> values, vectors = cbm.laplacian_eigenvectors(cbm.compress(torch.ones(3, 3)))
    >>> round(values[1].item(), 6), vectors.shape
    (3.0, torch.Size([3, 2]))
    """
    A, unit = _checked(A, k, tol, max_iter, square=True)
    if not _is_symmetric(A):
        raise ValueError("A must be symmetric to have a Laplacian; compress matrix + matrix.T")
    degrees = common.links(A).storage.weighted_row_sums().numpy()
    if _is_tiny(A, k):
        values, vectors = np.linalg.eigh(np.diag(degrees) - _dense(A))
        return _tensor(unit * values[:k]), _tensor((vectors * _phases(vectors))[:, :k])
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
    found = _tensor(unit * values), _tensor(vectors * _phases(vectors))
    if not residual <= tol:
        raise common.not_converged("LOBPCG", residual, tol, found)
    return found


def _phases(vectors: np.ndarray) -> np.ndarray:
    """For each column, the factor that makes its first entry of the largest modulus positive."""
    moduli = np.abs(vectors)
    first = (moduli >= (1 - _TIE) * moduli.max(0)).argmax(0)
    leading = vectors[first, np.arange(vectors.shape[1])]
    return leading.conj() / np.abs(leading)


def _with_perron_first(vectors: np.ndarray, sign: int = 0) -> np.ndarray:
    """Rotates orthonormal columns so that the first, times `sign`, becomes its own modulus.

    For a symmetric matrix without negative entries, that is a top eigenvector too. It differs by
    more than a sign where the top eigenvalue is repeated, and a solver has mixed its vectors.
    """
    perron, others = np.abs(vectors[:, 0]), vectors[:, 1:]
    first = vectors[:, 0] * (sign or (1 if perron @ vectors[:, 0] >= 0 else -1))
    # A pair for the singular value 0 has unrelated signs, and may cancel here.
    turned = (perron @ others) / max(1 + perron @ first, EPSILON)
    return np.column_stack([perron, others - np.outer(perron + first, turned)])


def _check_residuals(
    name: str, errors: np.ndarray, norm: float, tol: float, found: tuple[Tensor, ...]
) -> None:
    residual = float(np.linalg.norm(errors / (norm or 1), axis=0).max())
    rounding = 64 * EPSILON * len(errors) ** 0.5
    if not residual <= max(tol, rounding):
        raise common.not_converged(name, residual, tol, found)


def _checked(
    A: common.Links, k: int, tol: float, max_iter: int, square: bool
) -> tuple[CompressedMatrix, float]:
    """The matrix to solve, and the unit of its values."""
    A = common.constant(common.as_matrix(A, CompressedMatrix), square)
    common.check_limits(tol, max_iter)
    common.check_count(k, "k", 1)
    if k > min(A.shape):
        raise ValueError(f"k must be at most {min(A.shape)}, the matrix's size, not {k}")
    return common.moderated(A)


def _is_symmetric(A: CompressedMatrix) -> bool:
    if not (A.storage.weighted or (A.storage.structure.symmetric and A.storage.is_scaled)):
        return A.storage.structure.symmetric
    # A symmetric matrix may have factors that are not, so a random vector decides.
    x = torch.from_numpy(np.random.default_rng(0).random(A.shape[0]))
    there, back = A @ x, A.T @ x
    return bool((there - back).norm() <= 1e-12 * there.norm())


def _is_tiny(A: CompressedMatrix, k: int) -> bool:
    """Iterative solvers need room for several times k vectors."""
    return min(A.shape) <= 5 * (k + _SPARE_VECTORS)


def _largest_row_sum(A: CompressedMatrix) -> float:
    if A.storage.weighted:
        return float(abs(A.to_scipy()).sum(1).max())
    left, right = A.storage.scale_vectors()
    return float(A.storage.with_scales(left.abs(), right.abs()).weighted_row_sums().max())


def _has_unscaled_cycle(A: CompressedMatrix) -> bool:
    unscaled = CompressedMatrix(A.storage.unscaled())
    return A.storage.is_scaled and Condensation(unscaled, 1, Limits(1, 1)).has_cycle


def _dense(A: CompressedMatrix) -> np.ndarray:
    return (A @ torch.eye(A.shape[1], dtype=torch.float64)).numpy()


def _tensor(array: np.ndarray) -> Tensor:
    return torch.from_numpy(np.array(array, order="C"))
