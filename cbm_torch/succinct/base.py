"""What the succinct structures share: conversions, and checks of indices."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from cbm_torch._core import csr
from cbm_torch.construct import compress
from cbm_torch.matrix import CompressedMatrix


class OutOfRangeError(IndexError, ValueError):
    pass


class SuccinctMatrix(ABC):
    shape: tuple[int, int]
    __array_ufunc__ = None  # so that NumPy does not take it for an array of one object
    __iter__ = None  # or Python would try to iterate by indexing

    @classmethod
    @abstractmethod
    def from_scipy(cls, matrix: Any, **options: Any) -> Any: ...

    @abstractmethod
    def _to_coo(self) -> sp.coo_array: ...

    @classmethod
    def from_edge_index(cls, edge_index: Any, num_nodes: Any = None, **options: Any) -> Any:
        """Cell [i, j] stands for the edges i → j. The options are those of `from_scipy`."""
        edges, shape = csr.check_edges(edge_index, num_nodes)
        ones = np.ones(edges.shape[1], np.int64)
        return cls.from_scipy(sp.coo_array((ones, (edges[0], edges[1])), shape=shape), **options)

    @classmethod
    def from_compressed(cls, matrix: CompressedMatrix, **options: Any) -> Any:
        if not isinstance(matrix, CompressedMatrix):
            raise TypeError(f"matrix must be a CompressedMatrix, not {type(matrix).__name__}")
        return cls.from_scipy(matrix.to_scipy(), **options)

    def to_scipy(self) -> sp.csr_array:
        return self._to_coo().tocsr()

    def to_edge_index(self) -> Tensor:
        """A parallel edge appears as often as it occurs."""
        coo = self._to_coo()
        return csr.to_edge_index(coo.row, coo.col, coo.data)

    def to_compressed(self, method: str = "auto", **options: Any) -> CompressedMatrix:
        return compress(self.to_scipy(), method, **options)

    def _cells(self, key: Any) -> list[np.ndarray]:
        if not (isinstance(key, tuple) and len(key) == 2):
            raise TypeError("index with a row and a column: [i, j]")
        return broadcast(
            indices(key[0], self.shape[0], "row"), indices(key[1], self.shape[1], "column")
        )


def indices(values: Any, end: int, name: str) -> np.ndarray:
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


def broadcast(*arrays: Any) -> list[np.ndarray]:
    try:
        return [array.copy() for array in np.broadcast_arrays(*arrays)]
    except ValueError:
        shapes = ", ".join(str(np.shape(array)) for array in arrays)
        raise ValueError(f"the indices must have one shape, not {shapes}") from None
