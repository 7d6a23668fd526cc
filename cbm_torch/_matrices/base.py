"""What every matrix is: diag(left) A diag(right). A subclass says how A is held and multiplied."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from cbm_torch._core.errors import InvalidTypeError, InvalidValueError
from cbm_torch._core.types import DTYPES, OptTensor, Shape, VectorLike

S = TypeVar("S", bound="Storage")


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


class Storage(ABC):
    """Layers and PageRank ask nothing more of a matrix than this. It never changes."""

    left: OptTensor
    right: OptTensor
    holders = ALONE
    weighted = False  # whether A holds real weights, not counts of entries

    @property
    @abstractmethod
    def shape(self) -> Shape: ...

    @property
    def sides(self) -> Shape:
        """The numbers of rows and of columns that this process holds."""
        return self.shape

    @property
    @abstractmethod
    def T(self: S) -> S: ...

    @abstractmethod
    def with_scales(self: S, left: OptTensor, right: OptTensor) -> S: ...

    def with_diagonal(self: S, count: int) -> S:
        """Of a square matrix of counts."""
        raise NotImplementedError

    def loop_weights(self) -> tuple[Tensor, Tensor]:
        """Of a square, weighted matrix, with its scales: each node's loops in all, and its last.

        The second is NaN for a node that has none.
        """
        raise NotImplementedError

    def adding(self: S) -> S:
        """Of a weighted matrix: the same, by a plan that only adds."""
        return self

    @abstractmethod
    def row_sums(self) -> Tensor:
        """The number of entries in each row, whatever the scales."""

    @abstractmethod
    def multiply(
        self, x: Tensor, reduce: str = "sum", backend: str = "auto", bias: OptTensor = None
    ) -> Tensor: ...

    def __matmul__(self, x: Tensor) -> Tensor:
        return self.multiply(x)

    def scale(self: S, left: VectorLike | None = None, right: VectorLike | None = None) -> S:
        rows, columns = self.sides
        return self.with_scales(
            _times(self.left, checked_scale(left, "left", rows, "row")),
            _times(self.right, checked_scale(right, "right", columns, "column")),
        )

    def unscaled(self: S) -> S:
        return self.with_scales(None, None)

    @property
    def is_scaled(self) -> bool:
        return self.left is not None or self.right is not None

    @property
    def has_weights(self) -> bool:
        return self.weighted or self.is_scaled

    def real_parts(self) -> list[Tensor]:
        """The scales and weights held here. Each entry is a product of some of their numbers."""
        return [scale for scale in (self.left, self.right) if scale is not None]

    def scaled_anywhere(self) -> bool:
        """Processes must take the same branch, though only some may have scaled their part."""
        return self.holders.any(self.is_scaled)

    def weighted_row_sums(self) -> Tensor:
        # torch.compile cannot trace `@` on a storage, so this calls `multiply`.
        if not (self.weighted or self.scaled_anywhere()):
            return self.row_sums()
        if self.weighted:
            # Only adding, a row whose weights are all zero keeps no trace of rounding.
            return self.adding().multiply(torch.ones(self.sides[1], dtype=torch.float64))
        (left, right), pattern = self.scale_vectors(), self.unscaled()
        # Counting is exact, so here such a row is found without a second plan.
        has_weight = pattern.multiply((right != 0).double()) > 0
        return torch.where(has_weight, left, 0) * pattern.multiply(right)

    def mean_scale(self) -> Tensor | None:
        """The left scale under which each row's sum is its mean."""
        return _times(self.left, self.row_sums().clamp(min=1).reciprocal())

    def scale_vectors(self) -> tuple[Tensor, Tensor]:
        """In float64, with ones for a scale that is absent."""

        def filled(scale: Tensor | None, size: int) -> Tensor:
            return torch.ones(size, dtype=torch.float64) if scale is None else scale.double()

        return filled(self.left, self.sides[0]), filled(self.right, self.sides[1])


def check_operand(x: Tensor, shape: Shape) -> None:
    if not isinstance(x, Tensor):
        raise TypeError(f"x must be a torch.Tensor, not {type(x).__name__}")
    if (x.layout != torch.strided or x.is_nested) and not (
        x.is_sparse and x.dim() == x.sparse_dim() == 1
    ):
        raise TypeError("x must be dense, or a sparse COO vector; call .to_dense() on it")
    if x.dtype not in DTYPES:
        raise InvalidTypeError(f"x must be float32, float64, bfloat16 or float16, not {x.dtype}")
    if not x.is_cpu:
        raise InvalidValueError(f"x must be on the CPU, not on {x.device}")
    if x.dim() == 0 or x.shape[-2 if x.dim() > 1 else 0] != shape[1]:
        raise InvalidValueError(
            f"x must have shape [{shape[1]}] or [..., {shape[1]}, width] to multiply a "
            f"{shape[0]} × {shape[1]} matrix, not {list(x.shape)}"
        )


def checked_scale(scale: VectorLike | None, name: str, size: int, side: str) -> Tensor | None:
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
