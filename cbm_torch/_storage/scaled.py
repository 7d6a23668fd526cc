"""What the compressed matrix and its sharded kin share: diag(left) A diag(right), for counts A."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

import numpy as np
import torch
from torch import Tensor

M = TypeVar("M", bound="ScaledMatrix")
DTYPES = (torch.float32, torch.float64, torch.bfloat16, torch.float16)

# What to write in place of the members that a tensor or a SciPy matrix would have.
_REMEDIES = {
    name: remedy
    for names, remedy in [
        ("cpu cuda device", "it always lives on the CPU, so leave that out"),
        ("float double half bfloat16 astype dtype", "it suits x of every dtype, so leave that out"),
        ("clone copy detach coalesce contiguous", "it never changes, so leave that out"),
        ("to_dense todense toarray numpy", "call .to_scipy().toarray()"),
        ("indices values crow_indices col_indices tocsr tocoo data", "call .to_scipy() first"),
        ("matmul mm dot", "write A @ x"),
        ("transpose", "write A.T"),
        ("sum", "multiply by ones: A @ torch.ones(A.shape[1])"),
    ]
    for name in names.split()
}


class Holders:
    """The processes that hold a matrix's rows: here, just this one. `Ranks` is the other case."""

    def together(self) -> AbstractContextManager[dict[str, int]]:
        """If the block fails in one process, or the facts that it states differ, all raise."""
        return nullcontext({})

    def total(self, values: Tensor) -> Tensor:
        """The sum over the processes. It may overwrite `values`."""
        return values

    def largest(self, values: Tensor) -> Tensor:
        return values

    def any(self, holds: bool) -> bool:
        return holds


ALONE = Holders()


class ScaledMatrix(ABC):
    """Layers and PageRank ask nothing more of a matrix than this."""

    _left: Tensor | None
    _right: Tensor | None
    _holders = ALONE
    __array_ufunc__ = None  # so that NumPy does not take it for an array of one object

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @property
    @abstractmethod
    def T(self: M) -> M: ...

    @property
    @abstractmethod
    def _sides(self) -> tuple[int, int]:
        """The numbers of rows and of columns that this process holds."""

    @abstractmethod
    def _with_scales(self: M, left: Tensor | None, right: Tensor | None) -> M: ...

    @abstractmethod
    def _with_diagonal(self: M, count: int) -> M: ...

    @abstractmethod
    def _row_sums(self) -> Tensor:
        """The number of entries in each row, whatever the scales."""

    @abstractmethod
    def _multiply(
        self, x: Tensor, reduce: str = "sum", backend: str = "auto", bias: Tensor | None = None
    ) -> Tensor: ...

    def __matmul__(self, x: Tensor) -> Tensor:
        return self._multiply(x)

    def __rmatmul__(self, x: Tensor) -> NoReturn:
        raise TypeError("a compressed matrix must be on the left; for x @ A, write (A.T @ x.T).T")

    def size(self, dim: int | None = None) -> torch.Size | int:
        """The shape, or one side of it, as for a tensor."""
        return torch.Size(self.shape) if dim is None else self.shape[dim]

    def t(self: M) -> M:
        """The transpose, `T`."""
        return self.T

    def to(self: M, *args: Any, **kwargs: Any) -> M:
        """The matrix itself, which suits features of every dtype. Another device is an error."""
        device = torch.empty(0, device="cpu").to(*args, **kwargs).device
        if device.type != "cpu":
            raise ValueError(
                f"a compressed matrix lives on the CPU; on {device}, use a torch sparse tensor "
                "or edge_index"
            )
        return self

    if not TYPE_CHECKING:  # or every misspelt member would pass the type checker

        def __getattr__(self, name: str) -> NoReturn:
            advice = f"; {_REMEDIES[name]}" if name in _REMEDIES else ""
            raise AttributeError(f"a {type(self).__name__} has no attribute {name!r}{advice}")

    def scale(self: M, left: Any = None, right: Any = None) -> M:
        """diag(left) A diag(right), sharing this matrix's plan. The scales may require gradients.

        Args:
            left: a vector with one number for each row.
            right: a vector with one number for each column.
        """
        rows, columns = self._sides
        return self._with_scales(
            _times(self._left, checked_scale(left, "left", rows, "row")),
            _times(self._right, checked_scale(right, "right", columns, "column")),
        )

    def _unscaled(self: M) -> M:
        return self._with_scales(None, None)

    @property
    def _is_scaled(self) -> bool:
        return self._left is not None or self._right is not None

    def _scaled_anywhere(self) -> bool:
        """Processes must take the same branch, though only some may have scaled their part."""
        return self._holders.any(self._is_scaled)

    def _weighted_row_sums(self) -> Tensor:
        if not self._scaled_anywhere():
            return self._row_sums()
        (left, right), pattern = self._scale_vectors(), self._unscaled()
        # Counting is exact, so a row whose weights are all zero keeps no trace of rounding.
        has_weight = pattern @ (right != 0).double() > 0
        return torch.where(has_weight, left, 0) * (pattern @ right)

    def _mean_scale(self) -> Tensor | None:
        """The left scale under which each row's sum is its mean."""
        return _times(self._left, self._row_sums().clamp(min=1).reciprocal())

    def _scale_vectors(self) -> tuple[Tensor, Tensor]:
        """In float64, with ones for a scale that is absent."""

        def filled(scale: Tensor | None, size: int) -> Tensor:
            return torch.ones(size, dtype=torch.float64) if scale is None else scale.double()

        return filled(self._left, self._sides[0]), filled(self._right, self._sides[1])


def check_operand(x: Tensor, shape: tuple[int, int]) -> None:
    if not isinstance(x, Tensor):
        raise TypeError(f"x must be a torch.Tensor, not {type(x).__name__}")
    if (x.layout != torch.strided or x.is_nested) and not (
        x.is_sparse and x.dim() == x.sparse_dim() == 1
    ):
        raise TypeError("x must be dense, or a sparse COO vector; call .to_dense() on it")
    if x.dtype not in DTYPES:
        raise TypeError(f"x must be float32, float64, bfloat16 or float16, not {x.dtype}")
    if not x.is_cpu:
        raise ValueError(f"x must be on the CPU, not on {x.device}")
    if x.dim() == 0 or x.shape[-2 if x.dim() > 1 else 0] != shape[1]:
        raise ValueError(
            f"x must have shape [{shape[1]}] or [..., {shape[1]}, width] to multiply a "
            f"{shape[0]} × {shape[1]} matrix, not {list(x.shape)}"
        )


def checked_scale(scale: Any, name: str, size: int, side: str) -> Tensor | None:
    if scale is None:
        return None
    if isinstance(scale, (np.ndarray, list, tuple)):
        scale = torch.from_numpy(np.array(scale))
    if not isinstance(scale, Tensor) or scale.is_complex() or scale.layout != torch.strided:
        raise TypeError(f"{name} must be a dense vector of real numbers")
    if not scale.is_cpu:
        raise ValueError(f"{name} must be on the CPU, not on {scale.device}")
    if scale.shape != (size,):
        raise ValueError(
            f"{name} must have shape [{size}], a number for each {side}, not {list(scale.shape)}"
        )
    return scale if scale.is_floating_point() else scale.double()


def _times(a: Tensor | None, b: Tensor | None) -> Tensor | None:
    if a is None or b is None:
        return b if a is None else a
    return a.double() * b
