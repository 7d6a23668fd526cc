"""Checks of the arguments that the algorithms share, and the loop that they iterate in."""

import math
import numbers
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from cbm_torch._core.csr import to_csr, to_numpy
from cbm_torch._matrices.base import ALONE, Holders
from cbm_torch._matrices.build import uncompressed
from cbm_torch._matrices.public import M, Matrix
from cbm_torch.matrix import CompressedMatrix, matrix_inside

Iterate = Tensor | tuple[Tensor, ...]
SciPyMatrix: TypeAlias = sp.sparray | sp.spmatrix
Links: TypeAlias = CompressedMatrix | SciPyMatrix
# Weights within this factor of 1 can be raised to the fourth power, as in a norm of AᵀA x.
_MODERATE = 1e50
_LARGEST_UNIT = 2.0**1022


class ConvergenceError(RuntimeError):
    """An iteration stopped short. `residual` says how far, and `last` is its last iterate.

    Attributes:
        residual: what was to fall below `tol`.
        last: in the form of the function's result, or None if the solver left none.

    >>> path = cbm.from_edge_index(torch.tensor([[0, 1], [1, 2]]))
    >>> try:
    ...     cbm.pagerank(path, max_iter=1)
    ... except cbm.ConvergenceError as error:
    ...     print(error.residual > 1e-10, error.last.shape)
    True torch.Size([3])
    """

    def __init__(
        self, message: str, residual: float = float("nan"), last: Iterate | None = None
    ) -> None:
        super().__init__(message)
        self.residual = residual
        self.last = last


def not_converged(name: str, residual: float, tol: float, last: Iterate) -> ConvergenceError:
    message = f"{name} did not converge: the residual is {residual:.3g}, above tol={tol:g}"
    return ConvergenceError(
        f"{message}. Raise max_iter or tol; `last` has the iterate.", residual, last
    )


def column_totals(x: Tensor) -> Tensor:
    """`x.sum(0)`. torch would share a single sum among threads, and so round it by their number."""
    if x.shape[1:].numel() != 1:
        return x.sum(0)
    return x.new_full(x.shape[1:], to_numpy(x, "x").sum())


def iterate(
    step: Callable[[Tensor], Tensor], x: Tensor, tol: float, max_iter: int, holders: Holders = ALONE
) -> tuple[Tensor, float]:
    """Steps until no column changes by more than `tol` in L1. Returns x and its last change."""
    residual = float("inf")
    for _ in range(max_iter):
        previous, x = x, step(x)
        residual = float(holders.total(column_totals(previous.sub_(x).abs_())).max())
        if residual <= tol:
            break
    return x, residual


def as_matrix(A: object, kind: type[M]) -> M:
    """A SciPy matrix is taken as it is, since one solve does not repay compression."""
    if sp.issparse(A):
        A = CompressedMatrix(uncompressed(to_csr(A)))
    if not isinstance(A, kind):
        advice = "see compress()" if matrix_inside(A) is None else "pass adj_t.matrix.T"
        kinds = "a CompressedMatrix or a SciPy sparse matrix"
        raise TypeError(f"A must be {kinds}, not {type(A).__name__}; {advice}")
    return A


def constant(A: M, square: bool = True) -> M:
    """The matrix with its scales in float64 and out of autograd's sight."""
    if square and A.shape[0] != A.shape[1]:
        raise ValueError(f"A must be square, not {A.shape[0]} × {A.shape[1]}")
    scales = [None if s is None else s.detach().double() for s in (A.storage.left, A.storage.right)]
    if not all(part.isfinite().all() for part in A.storage.real_parts()):
        raise ValueError("A's weights and scales must be finite")
    return type(A)(A.storage.with_scales(*scales))


def links(A: Links) -> CompressedMatrix:
    return as_weights(as_matrix(A, CompressedMatrix))


def as_weights(A: M) -> M:
    """A square matrix whose entries can be a walk's weights."""
    A = constant(A)
    if not is_nonnegative(A):
        raise ValueError(
            "A's weights and scales must not be negative, as they weigh the links of a walk"
        )
    return A


def moderated(A: CompressedMatrix) -> tuple[CompressedMatrix, float]:
    """A / unit, and the unit: a power of two under which squares neither overflow nor vanish."""
    if not A.storage.has_weights:
        return A, 1.0
    x = torch.from_numpy(np.random.default_rng(0).random(A.shape[1]))
    size = float(np.abs(to_numpy(A @ x, "A")).max(initial=0))
    if size == 0 or 1 / _MODERATE < size < _MODERATE:
        return A, 1.0
    # Both sides share the scaling, since the inverse of a tiny unit would overflow.
    root = 2.0 ** (math.frexp(size if size < _LARGEST_UNIT else _LARGEST_UNIT)[1] // 2)
    return A.scale(*(np.full(side, 1 / root) for side in A.shape)), root**2


def is_nonnegative(A: Matrix) -> bool:
    return not any((part < 0).any() for part in A.storage.real_parts())


def inverse(degrees: Tensor) -> Tensor:
    """1 / degrees, and 0 for 0. Raises ValueError where float64 cannot hold either."""
    check_degrees(degrees)
    inverted = torch.where(degrees > 0, degrees.reciprocal(), 0)
    if inverted.isinf().any():
        raise ValueError(
            "the weights of a node's links add up to too little to divide by in float64; "
            "drop the weights below 1e-308, or multiply all by a constant"
        )
    return inverted


def check_degrees(degrees: Tensor) -> None:
    if not degrees.isfinite().all():
        raise ValueError("the weights of a node's links add up to more than float64 holds")


def check_limits(tol: object, max_iter: object) -> None:
    if not (isinstance(tol, numbers.Real) and float(tol) > 0):
        raise ValueError(f"tol must be a positive number, not {tol!r}")
    check_count(max_iter, "max_iter", 1)


def check_count(value: object, name: str, least: int = 0) -> None:
    if not (isinstance(value, numbers.Integral) and int(value) >= least):
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}")


def check_damping(damping: object) -> None:
    if not (isinstance(damping, numbers.Real) and 0 <= float(damping) < 1):
        raise ValueError(f"damping must be at least 0 and below 1, not {damping!r}")


def check_method(method: object, *known: str) -> None:
    if method not in known:
        raise ValueError(f"method must be one of {', '.join(known)}, not {method!r}")
