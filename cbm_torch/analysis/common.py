"""Checks of the arguments that the algorithms share, and the loop that they iterate in."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbm_torch.matrix import CompressedMatrix
from cbm_torch.scaled import M


class ConvergenceError(RuntimeError):
    """An iteration stopped short. `residual` says how far, and `last` is its last iterate."""

    def __init__(self, message: str, residual: float = float("nan"), last: Any = None) -> None:
        super().__init__(message)
        self.residual = residual
        self.last = last


def not_converged(name: str, residual: float, tol: float, last: Any) -> ConvergenceError:
    message = f"{name} did not converge: the residual is {residual:.3g}, above tol={tol:g}"
    return ConvergenceError(
        f"{message}. Raise max_iter or tol; `last` has the iterate.", residual, last
    )


def iterate(
    step: Callable[[Tensor], Tensor], x: Tensor, tol: float, max_iter: int
) -> tuple[Tensor, float]:
    """Steps until no column changes by more than `tol` in L1. Returns x and its last change."""
    residual = float("inf")
    for _ in range(max_iter):
        previous, x = x, step(x)
        residual = float(previous.sub_(x).abs_().sum(0).max())
        if residual <= tol:
            break
    return x, residual


def constant(A: Any, square: bool = True) -> CompressedMatrix:
    """The matrix with its scales in float64 and out of autograd's sight."""
    if not isinstance(A, CompressedMatrix):
        raise TypeError(f"A must be a CompressedMatrix, not {type(A).__name__}; see compress()")
    if square and A.shape[0] != A.shape[1]:
        raise ValueError(f"A must be square, not {A.shape[0]} × {A.shape[1]}")
    scales = [None if s is None else s.detach().double() for s in (A._left, A._right)]
    if not all(s is None or s.isfinite().all() for s in scales):
        raise ValueError("A's scales must be finite")
    return A._unscaled().scale(*scales)


def links(A: Any) -> CompressedMatrix:
    """A square matrix whose entries can be a walk's weights."""
    return check_weights(constant(A))


def check_weights(A: M) -> M:
    if any(s is not None and (s < 0).any() for s in (A._left, A._right)):
        raise ValueError("A's scales must not be negative, as they weigh the links of a walk")
    return A


def inverse(values: Tensor) -> Tensor:
    """1 / values, and 0 for 0."""
    return torch.where(values > 0, values.reciprocal(), 0)


def check_limits(tol: Any, max_iter: Any) -> None:
    if not (isinstance(tol, numbers.Real) and float(tol) > 0):
        raise ValueError(f"tol must be a positive number, not {tol!r}")
    check_count(max_iter, "max_iter", 1)


def check_count(value: Any, name: str, least: int = 0) -> None:
    if not (isinstance(value, numbers.Integral) and int(value) >= least):
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}")


def check_damping(damping: Any) -> None:
    if not (isinstance(damping, numbers.Real) and 0 <= float(damping) < 1):
        raise ValueError(f"damping must be at least 0 and below 1, not {damping!r}")


def check_method(method: Any, *known: str) -> None:
    if method not in known:
        raise ValueError(f"method must be one of {', '.join(known)}, not {method!r}")


def distribution(weights: Any, nodes: int, name: str) -> Tensor:
    """A new float64 tensor of shape [nodes] or [nodes, k], each column of which adds up to 1."""
    if weights is None:
        return torch.full((nodes,), 1 / max(nodes, 1), dtype=torch.float64)
    if isinstance(weights, Mapping):
        ids, values = sparse_distribution(weights, nodes, name)
        return torch.zeros(nodes, dtype=torch.float64).index_add_(0, ids, values)
    values = as_float64(weights, name)
    if values.dim() not in (1, 2) or len(values) != nodes:
        raise ValueError(
            f"{name} must have shape [{nodes}] or [{nodes}, k], not {list(values.shape)}"
        )
    return _normalised(values, name).contiguous() if values.numel() else values


def sparse_distribution(
    weights: Mapping[int, float], nodes: int, name: str
) -> tuple[Tensor, Tensor]:
    for node in weights:
        if isinstance(node, bool) or not (
            isinstance(node, numbers.Integral) and 0 <= int(node) < nodes
        ):
            raise ValueError(f"{name} names node {node!r}, which is not from 0 to {nodes - 1}")
    values = _normalised(as_float64(list(weights.values()), name), name)
    return torch.tensor([int(node) for node in weights], dtype=torch.long), values


def as_float64(values: Any, name: str) -> Tensor:
    try:
        if isinstance(values, Tensor):
            return values.detach().to_dense().to("cpu", torch.float64)
        return torch.from_numpy(np.array(values, np.float64))
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a tensor or an array of numbers") from None


def _normalised(values: Tensor, name: str) -> Tensor:
    if not (values.isfinite() & (values >= 0)).all():
        raise ValueError(f"{name} must be finite and not negative")
    if not values.any(0).all():
        raise ValueError(f"{name} is all zero; give at least one node some weight")
    values = values / values.amax(0)  # so that the sum cannot overflow
    return values / values.sum(0)
