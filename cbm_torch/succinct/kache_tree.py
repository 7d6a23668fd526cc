"""The kache-tree. csrc/succinct/kache_tree.h describes the structure and its costs."""

import itertools
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from cbm_torch._compat.native import ops
from cbm_torch._core import csr
from cbm_torch._core.format_version import FIRST_VERSION, check_version
from cbm_torch._core.progress import interruptible
from cbm_torch._core.types import MatrixLike
from cbm_torch._matrices.state import State
from cbm_torch.succinct.base import Indices, SuccinctMatrix, broadcast, indices

_UNION, _INTERSECTION, _DIFFERENCE, _PRODUCT = range(4)


class _Storage(NamedTuple):
    """A tree as the native operators take it."""

    words: Tensor
    excess: Tensor  # the index
    nodes: int
    height: int


def height_for(shape: tuple[int, int]) -> int:
    return max(3, (max(*shape, 1) - 1).bit_length())


class KacheTree(SuccinctMatrix):
    """A Boolean matrix in a few bits an entry, with queries and algebra on that form.

    `a | b` is the Boolean sum, `a & b` the intersection, `a - b` the difference, and `a @ b` the
    Boolean product. A tree never changes.

    Make one with `from_scipy`, `from_edge_index` or `from_compressed`.

    Attributes:
        shape: (rows, columns).
        nnz: the number of true cells.

    >>> path = cbm.KacheTree.from_edge_index(torch.tensor([[0, 1], [1, 2]]))
    >>> path[0, 2], (path @ path)[0, 2], path.closure().row(0).tolist()
    (False, True, [1, 2])
    """

    def __init__(self, shape: tuple[int, int], parts: tuple[Tensor, Tensor, int, int]) -> None:
        self.shape = shape
        self._words, self._index, self._nodes, self.nnz = parts

    @classmethod
    def from_scipy(cls, matrix: MatrixLike) -> "KacheTree":
        """Every entry that is not zero is true. It takes any matrix that `compress` does.

        >>> cbm.KacheTree.from_scipy(np.array([[0, 7, 0], [1, 0, 0]])).nnz
        2
        """
        coo = csr.to_coo(matrix)
        rows, columns = (torch.from_numpy(array.astype(np.int32)) for array in (coo.row, coo.col))
        parts = interruptible(ops.kache_build, coo.nnz, rows, columns, height_for(coo.shape))
        return cls(coo.shape, parts)

    @property
    def nbytes(self) -> int:
        """The signatures and their index."""
        return self._words.nbytes + self._index.nbytes

    def __getitem__(self, key: tuple[Indices, Indices]) -> bool | Tensor:
        """A cell, as a bool. Arrays of rows and columns give a tensor of them."""
        rows, columns = self._cells(key)
        ends, _ = self._find(rows, rows + 1, columns, columns + 1)
        found = (ends.diff() > 0).view(rows.shape)
        return found if rows.ndim else bool(found)

    def row(self, i: Indices) -> Tensor | list[Tensor]:
        """The columns of row i's entries, ascending. An array of rows gives a list of those.

        >>> path = cbm.KacheTree.from_edge_index(torch.tensor([[0, 1], [1, 2]]))
        >>> path.row(1)
        tensor([2])
        """
        i = indices(i, self.shape[0], "row")
        return self._lists(1, i, i + 1, 0, self.shape[1])

    def column(self, j: Indices) -> Tensor | list[Tensor]:
        """The rows of column j's entries, ascending. An array of columns gives a list of those.

        >>> path = cbm.KacheTree.from_edge_index(torch.tensor([[0, 1], [1, 2]]))
        >>> path.column([1, 2])
        [tensor([0]), tensor([1])]
        """
        j = indices(j, self.shape[1], "column")
        return self._lists(0, 0, self.shape[0], j, j + 1)

    def range(
        self, top: Indices, bottom: Indices, left: Indices, right: Indices
    ) -> Tensor | list[Tensor]:
        """The entries in [top:bottom, left:right], as an edge_index. Arrays give a list.

        Each result has shape [2, entries], and is in Z order.

        >>> path = cbm.KacheTree.from_edge_index(torch.tensor([[0, 1], [1, 2]]))
        >>> path.range(0, 2, 2, 3).tolist()
        [[1], [2]]
        """
        rows = (indices(end, self.shape[0] + 1, "row bound") for end in (top, bottom))
        columns = (indices(end, self.shape[1] + 1, "column bound") for end in (left, right))
        return self._lists(slice(None), *rows, *columns)

    def __or__(self, other: "KacheTree") -> "KacheTree":
        return self._combine(other, _UNION)

    def __and__(self, other: "KacheTree") -> "KacheTree":
        return self._combine(other, _INTERSECTION)

    def __sub__(self, other: "KacheTree") -> "KacheTree":
        return self._combine(other, _DIFFERENCE)

    def __matmul__(self, other: "KacheTree") -> "KacheTree":
        return self._combine(other, _PRODUCT)

    @property
    def T(self) -> "KacheTree":
        """The transpose, as a new tree.

        >>> path = cbm.KacheTree.from_edge_index(torch.tensor([[0, 1], [1, 2]]))
        >>> path.T[1, 0]
        True
        """
        parts = interruptible(ops.kache_transpose, self._nodes, *self.storage)
        return KacheTree(self.shape[::-1], parts)

    def closure(self) -> "KacheTree":
        """The pairs joined by a path of one edge or more.

        >>> path = cbm.KacheTree.from_edge_index(torch.tensor([[0, 1], [1, 2]]))
        >>> path.closure().row(0)
        tensor([1, 2])
        """
        if self.shape[0] != self.shape[1]:
            raise ValueError(f"a closure needs a square matrix, not shape {self.shape}")
        paths = self
        while (longer := paths | paths @ paths).nnz > paths.nnz:
            paths = longer
        return paths

    def __eq__(self, other: object) -> bool:
        # Each matrix has only one tree.
        return (
            isinstance(other, KacheTree)
            and self.shape == other.shape
            and torch.equal(self._words, other.storage.words)
        )

    def __hash__(self) -> int:
        return hash((self.shape, self.nnz, self._nodes))

    def __repr__(self) -> str:
        return f"KacheTree(shape={self.shape}, nnz={self.nnz}, nbytes={self.nbytes})"

    def __getstate__(self) -> State:
        return {
            "version": FIRST_VERSION,
            "shape": list(self.shape),
            "nodes": self._nodes,
            "words": self._words,
        }

    def __setstate__(self, state: State) -> None:
        check_version(state["version"])
        self.shape = csr.check_shape(state["shape"])
        stored = state["words"], state["nodes"], height_for(self.shape), *self.shape
        self._words, self._index, self._nodes, self.nnz = interruptible(
            ops.kache_check, state["nodes"], *stored
        )

    @cached_property
    def storage(self) -> _Storage:
        """What stands behind the tree. It is no part of the public API."""
        return _Storage(self._words, self._index, self._nodes, height_for(self.shape))

    def _to_coo(self) -> sp.coo_array:
        _, cells = self._find(0, self.shape[0], 0, self.shape[1])
        return sp.coo_array((np.ones(self.nnz, bool), tuple(cells.numpy())), shape=self.shape)

    def _find(self, *bounds: np.ndarray | int) -> tuple[Tensor, Tensor]:
        """Where each rectangle's entries end, and all the entries as two rows."""
        ranges = np.stack(broadcast(*bounds), -1).astype(np.int64).reshape(-1, 4)
        sides = (ranges[:, 1::2] - ranges[:, ::2]).clip(0)
        work = int(np.minimum(sides.prod(1), self._nodes).sum()) + 256 * len(ranges)
        indptr, cells = interruptible(
            ops.kache_find, work, *self.storage, torch.from_numpy(ranges.ravel())
        )
        return indptr // 2, cells.view(-1, 2).T

    def _lists(self, part: int | slice, *bounds: np.ndarray | int) -> Tensor | list[Tensor]:
        ends, cells = self._find(*bounds)
        found = cells[part].long().contiguous()
        if not any(map(np.ndim, bounds)):
            return found
        return [found[..., start:end] for start, end in itertools.pairwise(ends.tolist())]

    def _combine(self, other: "KacheTree", operation: int) -> "KacheTree":
        if not isinstance(other, KacheTree):
            raise TypeError(
                f"a KacheTree combines only with another, not with {type(other).__name__}; "
                "to multiply features, use .to_compressed()"
            )
        multiplies = operation == _PRODUCT
        if self.shape[1] != other.shape[0] if multiplies else self.shape != other.shape:
            verb = "multiply" if multiplies else "combine"
            raise ValueError(f"cannot {verb} matrices of shapes {self.shape} and {other.shape}")
        shape = self.shape[0], other.shape[1]
        a, b = self.storage, other.storage
        work = a.nodes * b.nodes // 64 if multiplies else (a.nodes + b.nodes) // 16
        parts = interruptible(ops.kache_combine, work, *a, *b, operation, height_for(shape))
        return KacheTree(shape, parts)


torch.serialization.add_safe_globals([KacheTree])
