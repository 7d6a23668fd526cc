"""What the succinct structures share: conversions, and checks of indices."""

from abc import ABC, abstractmethod
from typing import TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from torch import Tensor

from cbm_torch._core import csr
from cbm_torch._core.types import EdgeList, MatrixLike, NodeCount
from cbm_torch.construct import compress
from cbm_torch.matrix import CompressedMatrix

S = TypeVar("S", bound="SuccinctMatrix")
Indices = Tensor | ArrayLike  # an integer, or an array of them


class OutOfRangeError(IndexError, ValueError):
    pass


class SuccinctMatrix(ABC):
    shape: tuple[int, int]
    __array_ufunc__ = None  # so that NumPy does not take it for an array of one object
    __iter__ = None  # or Python would try to iterate by indexing

    @classmethod
    @abstractmethod
    def from_scipy(cls: type[S], matrix: MatrixLike) -> S: ...

    @abstractmethod
    def _to_coo(self) -> sp.coo_array: ...

    @classmethod
    def from_edge_index(
        cls: type[S], edge_index: EdgeList, num_nodes: NodeCount = None, **options: object
    ) -> S:
        """Cell [i, j] stands for the edges i → j.

        Args:
            edge_index, num_nodes: as in `cbm_torch.from_edge_index`.
            options: those of `from_scipy`.

        >>> cbm.PackedMultigraph.from_edge_index(torch.tensor([[0, 0], [1, 1]]))[0, 1]
        2
        """
        edges, shape = csr.check_edges(edge_index, num_nodes)
        ones = np.ones(edges.shape[1], np.int64)
        return cls.from_scipy(sp.coo_array((ones, (edges[0], edges[1])), shape=shape), **options)

    @classmethod
    def from_compressed(cls: type[S], matrix: CompressedMatrix, **options: object) -> S:
        """The entries of a compressed matrix, in its shape. The options are `from_scipy`'s.

        >>> cbm.KacheTree.from_compressed(cbm.compress(torch.eye(3))).nnz
        3
        """
        if not isinstance(matrix, CompressedMatrix):
            raise TypeError(f"matrix must be a CompressedMatrix, not {type(matrix).__name__}")
        return cls.from_scipy(matrix.to_scipy(), **options)

    def to_scipy(self) -> sp.csr_array:
        """The matrix as SciPy CSR, of the same shape.

        >>> cbm.KacheTree.from_scipy(np.eye(2)).to_scipy().toarray().tolist()
        [[True, False], [False, True]]
        """
        return self._to_coo().tocsr()

    def to_edge_index(self) -> Tensor:
        """Sources and targets, of shape [2, edges]. A parallel edge appears as often as it occurs.

        >>> cbm.KacheTree.from_scipy(np.eye(2)).to_edge_index().tolist()
        [[0, 1], [0, 1]]
        """
        coo = self._to_coo()
        return csr.to_edge_index(coo.row, coo.col, coo.data)

    def to_compressed(
        self,
        method: str = "auto",
        *,
        subtract: bool | None = None,
        progress: bool | None = None,
        **options: int,
    ) -> CompressedMatrix:
        """A `CompressedMatrix` of the same shape. The arguments are those of `compress`.

        >>> cbm.KacheTree.from_scipy(np.eye(2)).to_compressed() @ torch.ones(2)
        tensor([1., 1.])
        """
        return compress(self.to_scipy(), method, subtract=subtract, progress=progress, **options)

    def _cells(self, key: object) -> list[np.ndarray]:
        if not (isinstance(key, tuple) and len(key) == 2):
            raise TypeError("index with a row and a column: [i, j]")
        return broadcast(
            indices(key[0], self.shape[0], "row"), indices(key[1], self.shape[1], "column")
        )


def indices(values: Indices, end: int, name: str) -> np.ndarray:
    """Integers from 0 up to, but without, `end`."""
    array = csr.to_numpy(values, name) if isinstance(values, Tensor) else np.asarray(values)
    if array.size and array.dtype.kind not in "iu":
        if not isinstance(values, int) or isinstance(values, bool):
            raise TypeError(f"{name} must be an integer or an array of them, not {values!r:.40}")
        raise OutOfRangeError(f"{name} {values} is out of range: it must be from 0 to {end - 1}")
    for value in (array.min(), array.max()) if array.size else ():
        if not 0 <= value < end:
            raise OutOfRangeError(f"{name} {value} is out of range: it must be from 0 to {end - 1}")
    return array.astype(np.int64)


def broadcast(*arrays: np.ndarray | int) -> list[np.ndarray]:
    try:
        return [array.copy() for array in np.broadcast_arrays(*arrays)]
    except ValueError:
        shapes = ", ".join(str(np.shape(array)) for array in arrays)
        raise ValueError(f"the indices must have one shape, not {shapes}") from None
